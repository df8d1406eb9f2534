"""Front quality and time: `pareto_front`, CVXPY sweeps and pymoo's NSGA-II.

The part "portfolio" is the mean-variance front of examples/portfolio.py. Its data needs
`pip install --no-deps skfolio`. Times include set-up, and are the best of the repeats.
The part "nonlinear" is BNH, SRN, TNK and OSY, which have nonlinear constraints.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import moocore
import numpy as np
import torch
from matplotlib.figure import Figure
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.optimize import minimize

from benchmarks._nonlinear_fronts import compare
from benchmarks._report import argument_parser, markdown_table, save_figure, write_report
from examples.portfolio import POSITION_CAP, SECTOR_CAP, Portfolio, load_returns
from torch_ampd import pareto_front

POINTS = 40
TRUE_POINTS = 2000
GENERATIONS = 250, 2500
# Hypervolume references, on objectives scaled to [0, 1]: the usual one, and the nadir point.
REFERENCES = 1.1, 1.0
BISECTIONS = 50


class Markowitz:
    """The portfolio's convex programs, compiled once and solved by Clarabel."""

    def __init__(self, portfolio: Portfolio) -> None:
        self.mean, self.w = portfolio.mean.numpy(), cp.Variable(len(portfolio.mean))
        self.floor, self.weights = cp.Parameter(), cp.Parameter(2, nonneg=True)
        w, variance = self.w, cp.quad_form(self.w, portfolio.covariance.numpy())
        sectors = portfolio.sectors.numpy()
        rules = [cp.sum(w) == 1, w >= 0, w <= POSITION_CAP, sectors @ w <= SECTOR_CAP]
        gain = self.mean @ w
        self._floored = cp.Problem(cp.Minimize(variance), [*rules, gain >= self.floor])
        total = self.weights[0] * variance - self.weights[1] * gain
        self._summed = cp.Problem(cp.Minimize(total), rules)
        self.safest = self._solve(cp.Problem(cp.Minimize(variance), rules))
        self.richest = self._solve(cp.Problem(cp.Maximize(gain), rules))

    def least_variance(self, gain: float) -> np.ndarray:
        self.floor.value = min(gain, self.mean @ self.richest)
        return self._solve(self._floored)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        self.weights.value = weights
        return self._solve(self._summed)

    def _solve(self, problem: cp.Problem) -> np.ndarray:
        problem.solve(solver=cp.CLARABEL)
        return self.w.value


def values(portfolio: Portfolio, w: np.ndarray) -> np.ndarray:
    variance = ((w @ portfolio.covariance.numpy()) * w).sum(1)
    return np.stack([variance, -w @ portfolio.mean.numpy()], axis=1)


def ours(portfolio: Portfolio) -> np.ndarray:
    start, rules = portfolio.equal_weights, portfolio.constraints
    return pareto_front(portfolio.mean_variance, start, POINTS, **rules).x.numpy()


def return_sweep(portfolio: Portfolio, points: int = POINTS) -> np.ndarray:
    model = Markowitz(portfolio)
    gains = np.linspace(model.mean @ model.safest, model.mean @ model.richest, points)
    return np.array([model.least_variance(gain) for gain in gains])


def weight_sweep(portfolio: Portfolio) -> np.ndarray:
    """Even weights on the objectives divided by their ranges."""
    model = Markowitz(portfolio)
    ranges = np.ptp(values(portfolio, np.array([model.safest, model.richest])), axis=0)
    shares = np.linspace(0, 1, POINTS)
    return np.array([model.weighted(np.array([1 - t, t]) / ranges) for t in shares])


def nsga2(portfolio: Portfolio, generations: int) -> np.ndarray:
    """NSGA-II, with offspring projected onto the budget and the position caps."""
    sectors = portfolio.sectors.numpy()

    class Task(Problem):
        def _evaluate(self, w: np.ndarray, out: dict, *_: object, **__: object) -> None:
            out["F"], out["G"] = values(portfolio, w), w @ sectors.T - SECTOR_CAP

    class Budget(Repair):
        def _do(self, problem: Problem, w: np.ndarray, **_: object) -> np.ndarray:
            shift = np.zeros((len(w), 1))
            for halvings in range(1, BISECTIONS):
                total = (w - shift).clip(0, POSITION_CAP).sum(1, keepdims=True)
                shift += np.sign(total - 1) / 2**halvings
            return (w - shift).clip(0, POSITION_CAP)

    task = Task(n_var=sectors.shape[1], n_obj=2, n_ieq_constr=len(sectors), xl=0, xu=POSITION_CAP)
    return minimize(task, NSGA2(POINTS, repair=Budget()), ("n_gen", generations), seed=0).X


def judge(portfolio: Portfolio, w: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """How the portfolios w compare with CVXPY's, and with the values `truth` of a dense front."""
    found, model = values(portfolio, w), Markowitz(portfolio)
    least = values(portfolio, np.array([model.least_variance(-loss) for loss in found[:, 1]]))
    scaled, true = ((f - truth.min(0)) / np.ptp(truth, axis=0) for f in (found, truth))
    gaps = np.linalg.norm(np.diff(scaled[scaled[:, 0].argsort()], axis=0), axis=1)
    volumes = {
        f"hypervolume to {r} (%)": 100
        * moocore.hypervolume(scaled, ref=r)
        / moocore.hypervolume(true, ref=r)
        for r in REFERENCES
    }
    return {
        "violation": portfolio.violation(torch.from_numpy(w)),
        "excess variance (%)": 100 * float((found[:, 0] / least[:, 0] - 1).max()),
        **volumes,
        "widest / mean gap": float(gaps.max() / gaps.mean()),
    }


def best_share(truth: np.ndarray, reference: float) -> float:
    """The most that any `POINTS` rows of `truth` hold of its hypervolume."""
    risk, loss = ((truth - truth.min(0)) / np.ptp(truth, axis=0)).T
    # Rows are in order of risk. gains[i, j] is what row j adds when row i is the last one taken.
    gains = (reference - risk) * (loss[:, None] - loss)
    gains[np.tril_indices(len(truth))] = -np.inf
    volumes = (reference - risk) * (reference - loss)
    for _ in range(POINTS - 1):
        volumes = (volumes[:, None] + gains).max(0)
    return volumes.max() / moocore.hypervolume(np.stack([risk, loss], axis=1), ref=reference)


def timed(method: Callable[[], np.ndarray], repeats: int) -> tuple[np.ndarray, float]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        w = method()
        seconds.append(time.perf_counter() - began)
    return w, min(seconds)


def report_portfolio(out: Path) -> None:
    portfolio = Portfolio(load_returns())
    truth = values(portfolio, return_sweep(portfolio, TRUE_POINTS))
    methods = {
        "pareto_front": (ours, 3),
        "CVXPY, even returns": (return_sweep, 3),
        "CVXPY, even weights": (weight_sweep, 3),
        **{f"NSGA-II, {g} generations": (partial(nsga2, generations=g), 1) for g in GENERATIONS},
    }
    figure, rows = Figure(figsize=(3.2 * len(methods), 3.4), layout="constrained"), {}
    axes = figure.subplots(1, len(methods), sharex=True, sharey=True)
    for ax, (name, (method, repeats)) in zip(axes, methods.items(), strict=True):
        print(f"Running {name}", flush=True)
        w, seconds = timed(partial(method, portfolio), repeats)
        rows[name] = judge(portfolio, w, truth) | {"seconds": seconds}
        ax.plot(*(truth * [1, -1]).T, color="grey", linewidth=1)
        ax.plot(*(values(portfolio, w) * [1, -1]).T, "o", markersize=3.5)
        ax.set(title=name, xlabel="variance")
    axes[0].set_ylabel("return")

    cells = [
        [name, *(f"{v:.2f}" if "hypervolume" in k else v for k, v in row.items())]
        for name, row in rows.items()
    ]
    table = markdown_table(["method", *rows["pareto_front"]], cells)
    limits = " and ".join(f"{best_share(truth, r):.2%} to {r}" for r in REFERENCES)
    table += f"\n\nThe best {POINTS} of the {TRUE_POINTS} true points reach {limits}."
    write_report(out, "fronts", {f"{POINTS} points of the mean-variance front": table}, rows)
    save_figure(out, "fronts", figure)


def report_nonlinear(out: Path) -> None:
    table, raw, figure = compare()
    write_report(out, "nonlinear-fronts", {"Fronts with nonlinear constraints": table}, raw)
    save_figure(out, "nonlinear-fronts", figure)


def main() -> None:
    parts = {"portfolio": report_portfolio, "nonlinear": report_nonlinear}
    parser = argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.out)


if __name__ == "__main__":
    main()
