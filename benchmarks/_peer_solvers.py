"""100 Pareto points of a suite problem, from each solver. Every function returns `(points, n)`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.optimize import minimize
from torch import Tensor, from_numpy

from torch_ampd import solve
from torch_ampd.suite import Problem
from torch_ampd.suite._problems.objectives import LogSumExp, SquaredDistances

GENERATIONS = 200
_SLSQP_ITERATIONS = 1000


def trade_offs(points: int, m: int) -> np.ndarray:
    """Uniform weights on the simplex, each followed by its nearest, so that warm starts pay."""
    left = list(np.random.default_rng(0).dirichlet(np.ones(m), points))
    path = [left.pop()]
    while left:
        path.append(left.pop(int(np.argmin(np.linalg.norm(left - path[-1], axis=1)))))
    return np.stack(path)


def _solve(problem: Problem, x0: Tensor, tol: float, **options: Any) -> np.ndarray:
    rows = {"A_eq": problem.A_eq, "b_eq": problem.b_eq}
    return solve(problem.objectives, x0, **rows, tol=tol, **options).x.numpy()


def solve_from_starts(problem: Problem, weights: np.ndarray, tol: float) -> np.ndarray:
    """`solve` from random starts, with gradients by autograd."""
    return _solve(problem, problem.sample_starts(len(weights)), tol)


def solve_weighted(problem: Problem, weights: np.ndarray, tol: float) -> np.ndarray:
    """`solve` on the peers' weighted sums, from SLSQP's first start."""
    return _solve(problem, problem.sample_starts(1)[0], tol, preference=weights)


def weighted_sum(objectives: Any) -> Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]:
    """w · F(x) and its gradient in NumPy, so that SciPy pays nothing for torch."""
    if isinstance(objectives, SquaredDistances):
        centres, scales = objectives.centres.numpy(), objectives.weights.numpy()

        def distances(x: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
            offsets = x - centres
            return w @ offsets**2 @ scales, 2 * scales * (w @ offsets)

        return distances
    assert isinstance(objectives, LogSumExp)
    slopes, shifts, ridge = objectives.slopes.numpy(), objectives.offsets.numpy(), objectives.ridge

    def log_sum_exp(x: np.ndarray, w: np.ndarray) -> tuple[float, np.ndarray]:
        exponents = slopes @ x - shifts
        largest = exponents.max(1, keepdims=True)
        terms = np.exp(exponents - largest)
        totals = terms.sum(1, keepdims=True)
        gradient = (w[:, None] * terms / totals).ravel() @ slopes.reshape(-1, len(x))
        return w @ (largest + np.log(totals))[:, 0] + ridge / 2 * x @ x, gradient + ridge * x

    return log_sum_exp


def slsqp(problem: Problem, weights: np.ndarray, tol: float) -> np.ndarray:
    """Analytic gradients and warm starts. Its tolerance is on the value, so it is tol squared."""
    function, b = weighted_sum(problem.objectives), problem.b_eq.numpy()
    rows = scipy.optimize.LinearConstraint(problem.A_eq.numpy(), b, b)
    options = {"ftol": tol**2, "maxiter": _SLSQP_ITERATIONS}
    points = [problem.sample_starts(1)[0].numpy()]
    for w in weights:
        found = scipy.optimize.minimize(
            function, points[-1], (w,), "SLSQP", jac=True, constraints=rows, options=options
        )
        points.append(found.x)
    return np.stack(points[1:])


def _expression(objectives: Any, x: cp.Variable, w: cp.Parameter) -> cp.Expression:
    """w · F(x) up to a constant, with the quadratic that the objectives share stated once."""
    if isinstance(objectives, SquaredDistances):
        centres, scales = objectives.centres.numpy(), objectives.weights.numpy()
        return cp.sum_squares(cp.multiply(np.sqrt(scales), x)) - 2 * w @ (centres * scales @ x)
    pairs = zip(objectives.slopes.numpy(), objectives.offsets.numpy(), strict=True)
    terms = cp.hstack([cp.log_sum_exp(slopes @ x - shifts) for slopes, shifts in pairs])
    return w @ terms + objectives.ridge / 2 * cp.sum_squares(x)


def cvxpy(problem: Problem, weights: np.ndarray, tol: float) -> np.ndarray:
    """Compiled once with the weights as a parameter; its own choice of solver and tolerances."""
    x, w = cp.Variable(problem.n), cp.Parameter(problem.m, nonneg=True)
    rows = [problem.A_eq.numpy() @ x == problem.b_eq.numpy()]
    program = cp.Problem(cp.Minimize(_expression(problem.objectives, x, w)), rows)
    points = []
    for w.value in weights:
        try:
            program.solve(warm_start=True)
            points.append(np.full(problem.n, np.nan) if x.value is None else x.value)
        except cp.SolverError:
            points.append(np.full(problem.n, np.nan))
    return np.stack(points)


def nsga2(problem: Problem, weights: np.ndarray, tol: float) -> np.ndarray:
    """Searches the null space of A, since a genetic method cannot meet equalities by itself."""
    A, b = problem.A_eq.numpy(), problem.b_eq.numpy()
    origin, basis = np.linalg.lstsq(A, b)[0], scipy.linalg.null_space(A)

    class Reduced(PymooProblem):
        def _evaluate(self, z: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = problem.values(from_numpy(origin + z @ basis.T)).numpy()

    low, high = problem.start_range
    reduced = Reduced(n_var=basis.shape[1], n_obj=problem.m, xl=low, xu=high)
    found = minimize(reduced, NSGA2(pop_size=len(weights)), ("n_gen", GENERATIONS), seed=0)
    return origin + found.pop.get("X") @ basis.T
