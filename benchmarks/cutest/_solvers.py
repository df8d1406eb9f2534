"""The solvers. Each gets the problem's own start, its analytic derivatives and the same cap."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

from benchmarks.cutest._problems import Counter
from torch_ampd import solve

MAX_ITERATIONS = 500
OURS = "solve"


class Answer(NamedTuple):
    """Where a solver ended, and whether it says that it converged."""

    x: np.ndarray
    claimed: bool
    message: str


class _Analytic(torch.autograd.Function):
    """A NumPy function with a known derivative, as a torch operation."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, fun: Callable, derivative: Callable) -> torch.Tensor:
        ctx.point, ctx.derivative = x.detach().numpy().copy(), derivative
        return torch.from_numpy(np.atleast_1d(fun(ctx.point)))

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return weights @ torch.from_numpy(np.atleast_2d(ctx.derivative(ctx.point))), None, None


def _in_torch(fun: Callable, derivative: Callable) -> Callable:
    return lambda x: _Analytic.apply(x, fun, derivative)


def _objective(problem: Any, counter: Counter) -> tuple[Callable, Callable]:
    return counter.watch(problem.fun), counter.watch(problem.grad, derivative=True)


def _nonlinear(problem: Any, counter: Counter) -> list[tuple[Callable, Callable, float]]:
    """Each kind of nonlinear constraint present: function, Jacobian, lower side. The upper is 0."""
    kinds = (
        (problem.m_nonlinear_eq, problem.ceq, problem.jceq, 0.0),
        (problem.m_nonlinear_ub, problem.cub, problem.jcub, -np.inf),
    )
    return [
        (counter.watch(fun), counter.watch(jacobian, derivative=True), lower)
        for count, fun, jacobian, lower in kinds
        if count
    ]


def run_ours(problem: Any, counter: Counter) -> Answer:
    """`solve` with its default tolerance."""
    keywords: dict[str, Any] = {"bounds": (problem.xl, problem.xu)}
    if len(problem.beq):
        keywords |= {"A_eq": problem.aeq, "b_eq": problem.beq}
    if len(problem.bub):
        keywords |= {"A_ub": problem.aub, "b_ub": problem.bub}
    if nonlinear := _nonlinear(problem, counter):
        keywords["constraints"] = [
            scipy.optimize.NonlinearConstraint(_in_torch(fun, jacobian), lower, 0.0)
            for fun, jacobian, lower in nonlinear
        ]
    objective = _in_torch(*_objective(problem, counter))
    result = solve(objective, problem.x0, max_iter=MAX_ITERATIONS, **keywords)
    return Answer(result.x.numpy(), bool(result.converged), result.message)


def run_slsqp(problem: Any, counter: Counter, ftol: float) -> Answer:
    """SciPy's SLSQP."""
    linear = (problem.aeq, problem.beq, problem.beq), (problem.aub, -np.inf, problem.bub)
    constraints = [scipy.optimize.LinearConstraint(*rows) for rows in linear if len(rows[0])]
    constraints += [
        scipy.optimize.NonlinearConstraint(fun, lower, 0.0, jac=jacobian)
        for fun, jacobian, lower in _nonlinear(problem, counter)
    ]
    fun, gradient = _objective(problem, counter)
    result = scipy.optimize.minimize(
        fun,
        problem.x0,
        jac=gradient,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.xl, problem.xu),
        constraints=constraints,
        options={"maxiter": MAX_ITERATIONS, "ftol": ftol},
    )
    return Answer(result.x, bool(result.success), result.message)


# SLSQP stops on the change in the objective, so no one ftol matches a KKT tolerance. Its default
# is the cheaper and the tight one the more accurate.
SOLVERS: dict[str, Callable[[Any, Counter], Answer]] = {
    OURS: run_ours,
    "SLSQP ftol=1e-6": functools.partial(run_slsqp, ftol=1e-6),
    "SLSQP ftol=1e-10": functools.partial(run_slsqp, ftol=1e-10),
}
