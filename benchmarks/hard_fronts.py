"""Fronts with local traps: `pareto_front` from one start, beside NSGA-II or III on an equal budget.

The problems are pymoo's own code, so their gradients come from differences. Each is charged as one
evaluation for every objective and constraint, which is more than a backward pass takes.
"""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import moocore
import numpy as np
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from scipy.optimize import NonlinearConstraint
from torch import Tensor

from benchmarks._report import argument_parser, markdown_table, write_report
from torch_ampd import pareto_front

POINTS, REFERENCE, FEASIBLE, STEP = 100, 1.1, 1e-6, 1e-7
PROBLEMS: dict[str, dict[str, int]] = {
    **{f"zdt{i}": {} for i in (1, 2, 3, 4, 6)},
    **{f"dtlz{i}": {} for i in range(1, 8)},
    **{f"wfg{i}": {"n_var": 10, "n_obj": 2 + i % 2} for i in range(1, 10)},
    **{f"mw{i}": {} for i in range(1, 15)},
    **{name: {} for name in ("truss2d", "welded_beam", "carside", "kursawe", "c1dtlz1", "c2dtlz2")},
}
# These had no part in any choice.
HELD_OUT = [
    "zdt3", "dtlz1", "dtlz7", "wfg3", "wfg6", "wfg9", "mw3", "mw6", "mw9", "mw12", "truss2d",
    "kursawe", "c1dtlz1", "c2dtlz2",
]  # fmt: skip
# pymoo downloads the fronts of these. The best points of all runs, and of a long one, stand in.
UNKNOWN = [
    "dtlz5", "dtlz6", "dtlz7", "mw5", "mw7", "mw9", "mw10", "mw11", "mw13", "mw14", "welded_beam",
    "carside", "kursawe",
]  # fmt: skip
LONG_RUN = 100_000
# NSGA also runs for the 250 generations that are usual in the literature.
USUAL_RUN = 25_000
# The divisions of each objective that give about `POINTS` directions, and about ten times as many.
DIVISIONS = {2: (99, 999), 3: (12, 44)}


def answers(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The objectives and then the constraints, at points `(..., n)`."""
    with np.errstate(all="ignore"):
        found = problem.evaluate(x.reshape(-1, x.shape[-1]).copy(), return_values_of=["F", "G"])
    return np.hstack(found).reshape(*x.shape[:-1], -1)


class Charged:
    """Some of a problem's answers as a function in torch, which counts its backward passes."""

    def __init__(self, problem: Problem, columns: slice) -> None:
        self.passes, charged = 0, self

        class Function(torch.autograd.Function):
            @staticmethod
            def forward(x: Tensor) -> Tensor:
                return torch.from_numpy(answers(problem, x.detach().numpy())[..., columns])

            @staticmethod
            def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
                ctx.x, ctx.jacobian = inputs[0].detach(), None

            @staticmethod
            def vmap(info: Any, dims: Any, x: Tensor) -> tuple[Tensor, int]:
                return Function.apply(x), 0

            @staticmethod
            def backward(ctx: Any, seed: Tensor) -> Tensor:
                if ctx.jacobian is None:
                    ctx.jacobian = _differences(problem, ctx.x.numpy())[..., columns]
                charged.passes += ctx.x[..., 0].numel()
                return (ctx.jacobian @ seed[..., None])[..., 0]

        self.function = Function.apply


def _differences(problem: Problem, x: np.ndarray) -> Tensor:
    """Central ones `(..., n, answers)`, and one-sided at a bound."""
    steps = np.diag(STEP * (problem.xu - problem.xl))
    low, high = ((x[..., None, :] + sign * steps).clip(problem.xl, problem.xu) for sign in (-1, 1))
    with np.errstate(all="ignore"):
        rises = np.subtract(*answers(problem, np.stack([high, low])))
        return torch.from_numpy(rises / (high - low).sum(-1, keepdims=True))


def ours(problem: Problem, seed: int) -> tuple[np.ndarray, int]:
    """The points, and the evaluations that they are charged."""
    objectives, rows = (
        Charged(problem, s) for s in (np.s_[: problem.n_obj], np.s_[problem.n_obj :])
    )
    front = pareto_front(
        objectives.function,
        np.random.default_rng(seed).uniform(problem.xl, problem.xu),
        POINTS,
        bounds=list(zip(problem.xl, problem.xu, strict=True)),
        constraints=NonlinearConstraint(rows.function, -np.inf, 0) if problem.n_constr else None,
        seed=seed,
    )
    return front.x.numpy(), front.total_evaluations + objectives.passes + rows.passes


def nsga(problem: Problem, seed: int, evaluations: int) -> np.ndarray:
    algorithm = NSGA2(POINTS) if problem.n_obj == 2 else NSGA3(_directions(problem, 0), POINTS)
    return minimize(problem, algorithm, ("n_evals", evaluations), seed=seed).pop.get("X")


def _directions(problem: Problem, fineness: int) -> np.ndarray:
    divisions = DIVISIONS[problem.n_obj][fineness]
    return get_reference_directions("das-dennis", problem.n_obj, n_partitions=divisions)


def feasible_values(problem: Problem, x: np.ndarray) -> np.ndarray:
    values, rows = np.split(answers(problem, x), [problem.n_obj], axis=1)
    return values[(rows <= FEASIBLE).all(1) & np.isfinite(values).all(1)]


def true_front(name: str, problem: Problem, found: list[np.ndarray]) -> np.ndarray:
    if name in UNKNOWN:
        known = feasible_values(problem, nsga(problem, 0, LONG_RUN))
        return moocore.filter_dominated(np.vstack([known, *found]))
    by_directions = name.startswith(("dtlz", "wfg")) or problem.n_obj > 2
    return (
        problem.pareto_front(_directions(problem, 1)) if by_directions else problem.pareto_front()
    )


def share(values: np.ndarray, truth: np.ndarray) -> float:
    """Of the true hypervolume, up to a tenth of each range beyond the true front's worst values."""
    low, ranges, corner = truth.min(0), np.ptp(truth, axis=0), [REFERENCE] * truth.shape[1]
    reached, whole = (
        moocore.hypervolume((v - low) / ranges, ref=corner) if len(v) else 0
        for v in (values, truth)
    )
    return reached / whole


def compare(name: str, seeds: int) -> dict[str, list[float]]:
    torch.set_num_threads(1)
    problem = get_problem(name, **PROBLEMS[name])
    points, costs = zip(*(ours(problem, seed) for seed in range(seeds)), strict=True)
    budgets = [*enumerate(costs), *enumerate([USUAL_RUN] * seeds)]
    peers = [nsga(problem, seed, budget) for seed, budget in budgets]
    found = [feasible_values(problem, x) for x in (*points, *peers)]
    truth = true_front(name, problem, found)
    ours, equal, usual = np.reshape([share(values, truth) for values in found], (3, -1)).tolist()
    return {"pareto_front": ours, "NSGA": equal, "NSGA, usual": usual, "budget": list(costs)}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(compare, args.problems, [args.seeds] * len(args.problems))
        results = dict(zip(args.problems, found, strict=True))
    means = {name: np.mean(list(by_method.values()), axis=1) for name, by_method in results.items()}
    labelled = {
        n + "†" * (n in UNKNOWN) + " (held out)" * (n in HELD_OUT): x for n, x in means.items()
    }
    for label, names in ("Mean", means), ("Mean, held out", means.keys() & HELD_OUT):
        if names:
            labelled[f"**{label}**"] = np.mean([means[name] for name in names], axis=0)
    rows = [
        [label, f"{cost:,.0f}", *(f"{of_method:.3f}" for of_method in shares)]
        for label, (*shares, cost) in labelled.items()
    ]
    header = ["Problem", "Budget", "`pareto_front`", "NSGA", f"NSGA, {USUAL_RUN:,} evaluations"]
    table = markdown_table(header, rows)
    write_report(args.out, "hard_fronts", {"Shares of the true hypervolume": table}, results)


if __name__ == "__main__":
    main()
