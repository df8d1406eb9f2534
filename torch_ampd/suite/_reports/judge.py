"""Measure what a method returned, in the same way for every method."""

from __future__ import annotations

import reprlib
from typing import Any

from torch import Tensor

from torch_ampd._method import problem as inner
from torch_ampd._method.adaptive import certify
from torch_ampd._method.implicit import best_multipliers
from torch_ampd._method.kkt import Residual, kkt_residual
from torch_ampd._utils.checks import exact, real_tensor
from torch_ampd.suite._methods.trial import Outcome, Trial
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.results import (
    Result,
    Summary,
    finite_or_none,
    mean_of_finished,
    median_of_all,
)


def residual_at(problem: Problem, x: Any, multipliers: Any, starts: int) -> Residual:
    """The KKT residual at points `(starts, n)`, with `multipliers` `(starts, r)` or the best ones.

    Under bounds or inequalities, `multipliers` is ignored: the objectives' weights and all the
    multipliers are those of a steepest-descent step.
    """
    x = _read("x", x, starts, problem.n)
    G = problem.jacobian(x)
    if not problem._region.affine:
        constraints = inner.Problem(problem._region, inner.Sides.none(x.device))
        return certify(constraints, inner.Sample(x, problem.values(x), G))
    if multipliers is None:
        return kkt_residual(problem._region, x, G, best_multipliers(problem._region, x, G)[1])
    return kkt_residual(problem._region, x, G, _read("multipliers", multipliers, starts, problem.r))


def _read(name: str, value: Any, *shape: int) -> Tensor:
    """A method's array as a float64 tensor of this shape. One number may stand for a vector."""
    tensor = exact(real_tensor(name, value)).cpu()
    is_number_for_vector = tensor.ndim == 0 and len(shape) == 1
    if tensor.shape != shape and not is_number_for_vector:
        raise ValueError(
            f"A method's {name} must have shape {shape}, one row for each start, "
            f"got {tuple(tensor.shape)}."
        )
    return tensor.expand(shape)


def _read_counts(name: str, value: Any, starts: int, minimum: int = 0) -> Tensor:
    """A method's count for each start, as integers `(starts,)`."""
    counts = _read(name, value, starts)
    bad = ~((counts >= minimum) & (counts % 1 == 0))
    if bad.any():
        raise ValueError(
            f"A method's {name} must be whole numbers >= {minimum}, got {counts[bad][0]:g}."
        )
    return counts.long()


def judge(trial: Trial, method: str, outcome: Outcome, starts: int, seconds: float) -> Result:
    """Check an outcome's shapes, recompute its residuals and summarise it."""
    if not isinstance(outcome, Outcome):
        raise TypeError(
            f"The method {method!r} must return Outcome(x=..., iterations=...), "
            f"got {reprlib.repr(outcome)}."
        )
    problem = trial.problem
    x = _read("x", outcome.x, starts, problem.n).clone()
    iterations = _read_counts("iterations", outcome.iterations, starts)
    values = problem.values(x)
    kkt = residual_at(problem, x, outcome.multipliers, starts).kkt
    converged = (kkt <= trial.tol) & values.isfinite().all(1) & (iterations <= trial.max_iter)

    evaluations = feasible = mean_to_feasible = median_to_feasible = None
    if outcome.evaluations is not None:
        counts = _read_counts("evaluations", outcome.evaluations, starts)
        evaluations = mean_of_finished(counts, converged)
    if outcome.iterations_to_feasible is not None:
        counts = _read_counts("iterations_to_feasible", outcome.iterations_to_feasible, starts, -1)
        feasible = int((counts >= 0).sum())
        mean_to_feasible = mean_of_finished(counts, counts >= 0)
        median_to_feasible = median_of_all(counts, counts >= 0)
    summary = Summary(
        problem=problem.name,
        method=method,
        n=problem.n,
        m=problem.m,
        r=problem.r,
        starts=starts,
        seed=trial.seed,
        tol=trial.tol,
        max_iter=trial.max_iter,
        converged=int(converged.sum()),
        mean_iterations=mean_of_finished(iterations, converged),
        median_iterations=median_of_all(iterations, converged),
        feasible=feasible,
        mean_iterations_to_feasible=mean_to_feasible,
        median_iterations_to_feasible=median_to_feasible,
        mean_evaluations=evaluations,
        worst_kkt=finite_or_none(kkt.max()),
        seconds=seconds,
    )
    return Result(
        summary=summary, x=x, values=values, kkt=kkt, converged=converged, iterations=iterations
    )
