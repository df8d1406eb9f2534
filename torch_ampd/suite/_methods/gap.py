"""The objective gap U(x) = sup over feasible z of min_j [f_j(x) − f_j(z)]."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_ampd._method import problem as inner
from torch_ampd._solvers.goal import Goal, Pursuit
from torch_ampd._solvers.run import run
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.checks import number, real_tensor
from torch_ampd.suite._problems.definition import Problem, check_problem

# The cap only ends an inner solve that fails. It is the same as the runner's.
_MAX_ITERATIONS = 20_000


def objective_gap(problem: Problem, x: Any, *, tol: float = 1e-9) -> Tensor:
    """The objective gap U of arXiv 2511.02751: how far all objectives can fall at once.

    A feasible x has U ≥ 0, with U = 0 exactly where x is weakly Pareto optimal. An infeasible x
    can have either sign. If an objective is not convex, the result is only a lower bound.

    Args:
        problem: The objectives and constraints.
        x: One point `(n,)` or a batch `(B, n)`.
        tol: The KKT residual to which the inner problem, min_z max_j [f_j(z) − f_j(x)], is solved,
            unless float64 allows no less.

    Returns:
        U, with x's batch shape. It is infinite where the objectives are unbounded below, and NaN,
            with a warning, where the inner problem could not be solved.
    """
    points = check_problem(problem)._points("x", x)
    problem._require_room(len(points), "the number of points")
    reference = problem.values(points)
    constraints = inner.Problem(problem._region, inner.Sides.none(points.device))
    pursuit = Pursuit(
        problem._values_and_jacobian, constraints, number("tol", tol), _MAX_ITERATIONS
    )
    finish = run(pursuit, points, Goal(reference=reference))
    unbounded = finish.status == Status.UNBOUNDED
    failed = (finish.status != Status.CONVERGED) & (finish.status != Status.STALLED) & ~unbounded
    if failed.any():
        warnings.warn(
            f"The objective gap is NaN at {int(failed.sum())} of {len(points)} points: its inner "
            f"problem met a non-finite value or did not reach tol={tol:g} in {_MAX_ITERATIONS:,} "
            "iterations. Raise tol.",
            RuntimeWarning,
            stacklevel=2,
        )
    gap = (reference - finish.values).amin(1).masked_fill(unbounded, torch.inf)
    return gap.masked_fill(failed, torch.nan).reshape(real_tensor("x", x).shape[:-1])
