"""Four published fronts with nonlinear constraints: `pareto_front` beside pymoo's NSGA-II.

BNH, SRN, TNK and OSY are written here in torch. Every answer is judged on pymoo's own statement of
the problem, against a front found by a grid search.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial

import moocore
import numpy as np
import torch
from matplotlib.figure import Figure
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from torch import Tensor

from benchmarks._report import markdown_table
from torch_ampd import pareto_front

POINTS, SEEDS, GENERATIONS = 40, 3, 250
STARTS = 1, 16
# With this many points a side, the grid holds the whole numbers, at which OSY's corners lie.
GRID = 1201
ROUNDING = 1e-12
REFERENCE = 1.1

# Each function returns the objectives, and the constraints as values that must be at least 0.
Formulas = tuple[list[Tensor], list[Tensor]]


def bnh(x: Tensor) -> Formulas:
    a, b = x.unbind()
    rules = [25 - (a - 5) ** 2 - b**2, (a - 8) ** 2 + (b + 3) ** 2 - 7.7]
    return [4 * x @ x, (x - 5) @ (x - 5)], rules


def srn(x: Tensor) -> Formulas:
    a, b = x.unbind()
    return [2 + (a - 2) ** 2 + (b - 1) ** 2, 9 * a - (b - 1) ** 2], [225 - x @ x, 3 * b - a - 10]


def tnk(x: Tensor) -> Formulas:
    a, b = x.unbind()
    return [a, b], [x @ x - 1 - 0.1 * (16 * a.atan2(b)).cos(), 0.5 - (x - 0.5) @ (x - 0.5)]


def osy(x: Tensor) -> Formulas:
    a, b, c, d, e, f = x.unbind()
    spread = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    lines = [a + b - 2, 6 - a - b, 2 + a - b, 2 - a + 3 * b]
    return [-spread, x @ x], [*lines, 4 - (c - 3) ** 2 - d, (e - 3) ** 2 + f - 4]


PROBLEMS = {"BNH": bnh, "SRN": srn, "TNK": tnk, "OSY": osy}


def ours(name: str, seed: int, starts: int) -> tuple[np.ndarray, dict[str, float]]:
    """The points, from starts drawn evenly in the bounds, with what the solver reports."""
    problem, formulas = get_problem(name), PROBLEMS[name]
    front = pareto_front(
        lambda x: formulas(x)[0],
        np.random.default_rng(seed).uniform(problem.xl, problem.xu, (starts, problem.n_var)),
        POINTS,
        bounds=(problem.xl, problem.xu),
        constraints={"type": "ineq", "fun": lambda x: torch.stack(formulas(x)[1])},
    )
    counts = {"evaluations": front.total_evaluations, "unconverged": int((~front.converged).sum())}
    return front.x.numpy(), counts


def nsga2(name: str, seed: int) -> tuple[np.ndarray, dict[str, float]]:
    result = minimize(get_problem(name), NSGA2(POINTS), ("n_gen", GENERATIONS), seed=seed)
    return result.X, {"evaluations": result.algorithm.evaluator.n_eval}


def grid_front(problem: Problem) -> np.ndarray:
    """The nondominated values on a grid.

    In all four problems, objectives are sums over successive pairs of variables, and each
    constraint is on one pair. So each pair has a grid of its own, and their fronts are added.
    """
    samples = np.random.default_rng(0).uniform(problem.xl, problem.xu, (10_000, problem.n_var))
    values, excess = problem.evaluate(samples)
    feasible = excess.max(1).argmin()
    front = origin = values[feasible, None]
    for i in range(0, problem.n_var, 2):
        axes = np.linspace(problem.xl[i : i + 2], problem.xu[i : i + 2], GRID).T
        x = np.tile(samples[feasible], (GRID**2, 1))
        x[:, i : i + 2] = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        values, excess = problem.evaluate(x)
        changes = moocore.filter_dominated(values[excess.max(1) <= ROUNDING]) - origin
        front = moocore.filter_dominated((front[:, None] + changes).reshape(-1, 2))
    return front


def judge(problem: Problem, x: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The points x against the values `truth`, with each objective scaled by its true range."""
    values, excess = problem.evaluate(x)
    found, true = ((f - truth.min(0)) / np.ptp(truth, axis=0) for f in (values, truth))
    volumes = [moocore.hypervolume(f, ref=REFERENCE) for f in (found, true)]
    # How much better, in both objectives at once, some true point is than some found one.
    behind = (found[:, None] - true).min(2).max()
    return {
        "violation": max(0.0, float(excess.max())),
        "behind (%)": max(0.0, 100 * float(behind)),
        "hypervolume (%)": 100 * volumes[0] / volumes[1],
    }


def compare() -> tuple[str, dict, Figure]:
    """The table, every run's figures, and a plot of the first seed."""
    methods: dict[str, Callable] = {
        f"pareto_front, {k} start{'s' * (k > 1)}": partial(ours, starts=k) for k in STARTS
    } | {"NSGA-II": nsga2}
    figure = Figure(figsize=(3.2 * len(PROBLEMS), 2.6 * len(methods)), layout="constrained")
    axes = figure.subplots(len(methods), len(PROBLEMS), sharex="col", sharey="col")
    raw, rows = {}, []
    for name, column in zip(PROBLEMS, axes.T, strict=True):
        print(f"Running {name}", flush=True)
        problem = get_problem(name)
        truth = grid_front(problem)
        for (label, method), ax in zip(methods.items(), column, strict=True):
            runs = raw[f"{name}, {label}"] = []
            for seed in range(SEEDS):
                began = time.perf_counter()
                x, counts = method(name, seed)
                seconds = time.perf_counter() - began
                runs.append(judge(problem, x, truth) | counts | {"seconds": seconds})
                if seed == 0:
                    ax.plot(*truth.T, ".", color="silver", markersize=2)
                    ax.plot(*problem.evaluate(x)[0].T, "o", markersize=3.5)
            ax.set_title(f"{name}: {label}", fontsize=10)
            rows.append([name, label, *_summary(runs)])
    figure.supxlabel("first objective")
    figure.supylabel("second objective")
    header = ["problem", "method", "violation", "behind (%)", "hypervolume (%)", "unconverged"]
    return markdown_table([*header, "evaluations", "seconds"], rows), raw, figure


def _summary(runs: list[dict[str, float]]) -> list[object]:
    """The worst of the seeds for quality, and their median for cost."""
    seen = {key: [run[key] for run in runs] for key in runs[0]}
    volumes = seen["hypervolume (%)"]
    return [
        max(seen["violation"]),
        f"{max(seen['behind (%)']):.2f}",
        f"{min(volumes):.1f} to {max(volumes):.1f}",
        max(seen.get("unconverged", ["-"])),
        statistics.median_low(seen["evaluations"]),
        statistics.median(seen["seconds"]),
    ]
