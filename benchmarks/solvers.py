"""`solve` against the paper's iteration counts, and against SLSQP, CVXPY and NSGA-II.

The peers get the paper's problems with n >= 100. All solvers run in one process, problem by
problem, and all are judged by the same KKT residual, with the best multipliers for each point.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from benchmarks import _peer_solvers as peers
from benchmarks._report import argument_parser, markdown_table, write_report
from torch_ampd import solve, suite
from torch_ampd.suite._reports.judge import residual_at
from torch_ampd.suite._reports.paper import FIRST_TABLE, PUBLISHED

BASELINE = "solve, random starts"
SOLVERS = {
    BASELINE: peers.solve_from_starts,
    "solve, weighted sums": peers.solve_weighted,
    "SciPy SLSQP": peers.slsqp,
    "CVXPY": peers.cvxpy,
    "pymoo NSGA-II": peers.nsga2,
}
LARGE = [name for name in PUBLISHED if name.startswith(("LTY1", "ZLT1"))]
# A quick solver is repeated, for a median, until it has used this many runs or seconds.
REPEATS, REPEAT_SECONDS = 5, 1.0


def timed(function: Callable[..., np.ndarray], *arguments: Any) -> tuple[float, np.ndarray]:
    """The median wall time, and the result."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        began = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def count_evaluations(points: int) -> list[dict[str, Any]]:
    """Jacobians that `solve` needs on the paper's first table, rejected trial points included."""
    rows = []
    for name in FIRST_TABLE:
        problem = suite.get_problem(name)
        x0, A, b = problem.sample_starts(points), problem.A_eq, problem.b_eq
        loose, tight = (solve(problem.objectives, x0, A_eq=A, b_eq=b, tol=t) for t in (1e-3, 1e-8))
        rows.append(
            {
                "problem": name,
                "published": PUBLISHED[name]["ampd-qp"][0],
                "mean_loose": float(loose.evaluations[loose.converged].double().mean()),
                "most_tight": int(tight.evaluations.max()),
                "failed": int((~loose.converged | ~tight.converged).sum()),
            }
        )
    return rows


def compare(names: Sequence[str], points: int, tol: float) -> list[dict[str, Any]]:
    """The time of each solver on each problem, and the residuals that it reached."""
    warm_up = suite.get_problem("JOS1")
    for solver in SOLVERS.values():  # Lazy imports are not part of any solver's time.
        solver(warm_up, peers.trade_offs(4, warm_up.m), tol)
    rows = []
    for name in tqdm(names, unit="problem", leave=False):
        problem = suite.get_problem(name)
        weights = peers.trade_offs(points, problem.m)
        for label, solver in SOLVERS.items():
            seconds, x = timed(solver, problem, weights, tol)
            kkt = residual_at(problem, x, None, points).kkt.nan_to_num(torch.inf, torch.inf)
            reached = {"median_kkt": float(kkt.median()), "worst_kkt": float(kkt.max())}
            rows.append({"problem": name, "solver": label, "seconds": seconds, **reached})
    return rows


def evaluation_table(rows: Sequence[dict[str, Any]]) -> str:
    header = ["problem", "paper's iterations", "mean evaluations to 1e-3", "ratio"]
    header += ["most evaluations to 1e-8", "unconverged starts"]
    ratios = [row["published"] / row["mean_loose"] for row in rows]
    body = [
        [r["problem"], r["published"], r["mean_loose"], round(ratio), r["most_tight"], r["failed"]]
        for r, ratio in zip(rows, ratios, strict=True)
    ]
    mean = statistics.geometric_mean(ratios)
    return f"{markdown_table(header, body)}\n\nGeometric mean of the ratios: {mean:.0f}."


def time_table(rows: Sequence[dict[str, Any]]) -> str:
    baseline = {row["problem"]: row["seconds"] for row in rows if row["solver"] == BASELINE}
    header = ["problem", "solver", "seconds", "time / solve's", "median KKT", "worst KKT"]
    body = [
        [
            row["problem"],
            row["solver"],
            row["seconds"],
            f"{row['seconds'] / baseline[row['problem']]:,.1f}",
            f"{row['median_kkt']:.0e}",
            f"{row['worst_kkt']:.0e}",
        ]
        for row in rows
    ]
    return markdown_table(header, body)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problem", action="append", choices=LARGE, help="default: all")
    parser.add_argument("--points", type=int, default=100, help="Pareto points from each solver")
    parser.add_argument("--tol", type=float, default=1e-6, help="KKT residual to aim for")
    args = parser.parse_args()
    counts = count_evaluations(args.points)
    times = compare(args.problem or LARGE, args.points, args.tol)
    note = (
        f"Asked of solve: KKT <= {args.tol:g}; of SLSQP: ftol = {args.tol**2:g}. NSGA-II runs "
        f"{peers.GENERATIONS} generations. Threads: {torch.get_num_threads()}."
    )
    sections = {
        f"Gradient evaluations from {args.points} starts": evaluation_table(counts),
        f"Time for {args.points} Pareto points": f"{time_table(times)}\n\n{note}",
    }
    write_report(args.out, "solvers", sections, {"evaluations": counts, "times": times})


if __name__ == "__main__":
    main()
