"""`solve` against the paper's iteration counts, and against SLSQP, CVXPY and NSGA-II.

Evaluations are also counted on regressions with raw features, beside those of SLSQP.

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
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer, load_wine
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
# With one curvature in all feasible directions, a problem takes at most this many evaluations.
TRIVIAL = 4
DATA = {"wine": load_wine, "cancer": load_breast_cancer}
# Each is a function of the margins: the predictions times the labels, which are 1 and −1.
LOSSES = {
    "logistic": lambda margins: torch.nn.functional.softplus(-margins),
    "least squares": lambda margins: (margins - 1) ** 2,
}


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
    for name in [*FIRST_TABLE, "ill-conditioned"]:
        problem = suite.get_problem(name)
        x0, A, b = problem.sample_starts(points), problem.A_eq, problem.b_eq
        loose, tight = (solve(problem.objectives, x0, A_eq=A, b_eq=b, tol=t) for t in (1e-3, 1e-8))
        rows.append(
            {
                "problem": name,
                "published": PUBLISHED[name]["ampd-qp"][0] if name in PUBLISHED else None,
                "mean_loose": float(loose.evaluations[loose.converged].double().mean()),
                "most_tight": int(tight.evaluations.max()),
                "failed": int((~loose.converged | ~tight.converged).sum()),
            }
        )
    return rows


def regression(data: str, loss: str) -> dict[str, Any]:
    """Ridge regression of class 1 against the rest, on raw features and an intercept, from 0."""
    X, y = DATA[data](return_X_y=True)
    Z = torch.tensor(np.c_[X, np.ones(len(X))] * np.where(y == 1, 1, -1)[:, None])

    def objective(w: torch.Tensor) -> torch.Tensor:
        return LOSSES[loss](Z @ w).mean() + w[:-1] @ w[:-1] / (2 * len(Z))

    def with_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value = objective(w := torch.tensor(point, requires_grad=True))
        return value.item(), torch.autograd.grad(value, w)[0].numpy()

    x0, options = np.zeros(Z.shape[1]), {"ftol": 1e-12, "maxiter": 999}
    peer = minimize(with_gradient, x0, jac=True, method="SLSQP", options=options)
    result = solve(objective, x0)
    return {
        "problem": f"{loss}, {data}",
        "solve": int(result.evaluations),
        "SLSQP": peer.nfev,
        "SLSQP's gradients": peer.njev,
        "converged": bool(result.converged),
        "loss above SLSQP's": float(result.values) - peer.fun,
    }


def compare(names: Sequence[str], points: int, tol: float) -> list[dict[str, Any]]:
    """The time of each solver on each problem, and the residuals that it reached."""
    warm_up = suite.get_problem("JOS1")
    for solver in SOLVERS.values():  # Lazy imports are not part of any solver's time.
        solver(warm_up, peers.trade_offs(4, warm_up.m), tol)
    rows = []
    for name in tqdm(names, unit="problem", leave=False, disable=None):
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
    ratios = {r["problem"]: r["published"] / r["mean_loose"] for r in rows if r["published"]}
    body = [
        [
            r["problem"],
            r["published"] or "-",
            r["mean_loose"],
            round(ratios[r["problem"]]) if r["published"] else "-",
            r["most_tight"],
            r["failed"],
        ]
        for r in rows
    ]
    hard = [ratios[r["problem"]] for r in rows if r["published"] and r["most_tight"] > TRIVIAL]
    return (
        f"{markdown_table(header, body)}\n\nGeometric mean of the ratios on the {len(hard)} "
        f"problems that take over {TRIVIAL} evaluations: {statistics.geometric_mean(hard):.0f}."
    )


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
    fits = [regression(data, loss) for data in DATA for loss in LOSSES]
    times = compare(args.problem or LARGE, args.points, args.tol)
    note = (
        f"Asked of solve: KKT <= {args.tol:g}; of SLSQP: ftol = {args.tol**2:g}. NSGA-II runs "
        f"{peers.GENERATIONS} generations. Threads: {torch.get_num_threads()}."
    )
    sections = {
        f"Gradient evaluations from {args.points} starts": evaluation_table(counts),
        "Evaluations on raw features": markdown_table(list(fits[0]), [[*r.values()] for r in fits]),
        f"Time for {args.points} Pareto points": f"{time_table(times)}\n\n{note}",
    }
    write_report(
        args.out, "solvers", sections, {"evaluations": counts, "fits": fits, "times": times}
    )


if __name__ == "__main__":
    main()
