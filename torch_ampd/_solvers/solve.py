"""Pareto-optimal points of a function of one vector, under constraints."""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._method.problem import Problem
from torch_ampd._method.published import run_published
from torch_ampd._method.step import Iterate
from torch_ampd._solvers.arguments import read_preference, read_starts
from torch_ampd._solvers.callback import Callback
from torch_ampd._solvers.constraints import read_problem
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.goal import Goal, Pursuit
from torch_ampd._solvers.oracle import AutogradOracle, Objectives
from torch_ampd._solvers.result import SolveResult, describe, result_fields
from torch_ampd._solvers.run import run
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import select
from torch_ampd._utils.checks import exact, integer, number, require_mu_within

_METHODS = "adaptive", "ampd-qp"


def solve(
    objectives: Objectives,
    x0: Any,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    preference: Any = None,
    tol: float = 1e-6,
    max_iter: int = 20_000,
    max_evaluations: int | None = None,
    callback: Callable[..., Any] | None = None,
    method: Literal["adaptive", "ampd-qp"] = "adaptive",
    L: float | None = None,
    mu: float = 0.0,
) -> SolveResult:
    """Find a Pareto-optimal point from each start, subject to constraints and bounds.

    For objectives that are not convex, the point is Pareto-critical. A run that cannot reach
    `tol` raises nothing: it returns the best feasible point that it saw, `converged=False`, and a
    `message` with the cause.

    Args:
        objectives: Maps one tensor `(n,)` to the m values to minimise, as a tensor `(m,)` or a
            list of scalars. It must be smooth, deterministic and differentiable by autograd.
        x0: The start `(n,)`, or B starts `(B, n)`, which need not be feasible. Its dtype and
            device are those that `objectives` receives. Lists become float64.
        A_eq: With `b_eq`, the constraints `A_eq @ x == b_eq`. Dense or sparse, `(r, n)`.
        b_eq: The right-hand side `(r,)`.
        A_ub: With `b_ub`, the constraints `A_ub @ x <= b_ub`.
        b_ub: The right-hand side.
        bounds: `(lower, upper)`, each `None`, a number or `(n,)`; or SciPy's `Bounds`, or its list
            of one pair for each variable. They hold exactly wherever a function is called.
        constraints: One or several of SciPy's `LinearConstraint`, `NonlinearConstraint` and
            `{"type", "fun"}` dicts, with functions written in torch. Linear ones hold wherever a
            function is called, and nonlinear ones at the solution.
        preference: Weights `(m,)` that choose one trade-off: the minimiser of the weighted sum.
            With `(B, m)`, B trade-offs are solved at once. Without it, each start descends to a
            point at which no objective is higher than at the start's projection.
        tol: The KKT residual to reach, in the units of the gradients. The run goes on until
            the residual is also small beside the gradients that it has seen.
        max_iter: The cap on iterations from each start.
        max_evaluations: The cap on evaluations from each start, at least 3.
        callback: Called after each iteration, with x. If its one parameter is named
            `intermediate_result`, it gets a record with `x`, `fun`, `kkt` and `evaluations`.
            Raising `StopIteration` ends the run.
        method: `"adaptive"` needs no constants. `"ampd-qp"` is Algorithm 1 of arXiv 2511.02751,
            which needs `L` and takes only equalities.
        L: A Lipschitz constant of all the gradients. For `"adaptive"`, only a first estimate.
        mu: A strong convexity constant of all the objectives, or 0.

    Raises:
        ValueError: An argument has the wrong shape or value, or no point is feasible.
        TypeError: An argument, or the result of `objectives`, has the wrong type.
    """
    like = read_starts(x0)
    oracle, starts = AutogradOracle(objectives, like, rejects=method == "adaptive"), exact(like)
    tol, max_iter = number("tol", tol), integer("max_iter", max_iter, minimum=0)
    budget = (
        math.inf
        if max_evaluations is None
        else integer("max_evaluations", max_evaluations, minimum=3)
    )
    L, mu = None if L is None else number("L", L, strict=True), number("mu", mu)
    if method not in _METHODS:
        raise ValueError(f"method must be 'adaptive' or 'ampd-qp', got {method!r}.")
    require_mu_within(mu, L)
    n, batch, goal = like.shape[-1], like.shape[:-1], Goal()
    if preference is not None:
        weights = read_preference(preference, starts)
        batch = torch.broadcast_shapes(batch, weights.shape[:-1])
        goal = Goal(mix=weights.expand(batch.numel(), -1)[:, None])
        oracle.expect(weights.shape[-1], "preference")
    starts = starts.expand(batch.numel(), n)
    rows = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
    region, nonlinear = read_problem(x0, **rows, bounds=bounds, constraints=constraints)
    oracle.constrain(nonlinear)
    problem = Problem(region, oracle.sides, like.dtype, mu)

    if method == "adaptive":
        budget -= goal.mix is not None  # For the objectives' own values, at the end.
        listener = None if callback is None else Callback(callback, like, bool(batch))
        pursuit = Pursuit(oracle, problem, tol, max_iter, budget, True, listener)
        finish = run(pursuit, starts, goal, L=L)
    else:
        _require_published(problem, L, preference, max_evaluations, callback)
        assert L is not None
        finish = _run_published(oracle, region, starts, L, mu, tol, max_iter)
    if goal.mix is not None:
        values, count = oracle(finish.x)[0][:, : goal.mix.shape[2]], finish.evaluations + 1
        finish = finish._replace(values=values, weights=goal.mix[:, 0], evaluations=count)
    message = describe(finish, "starts", tol, max_iter, oracle)
    fields = result_fields(finish if batch else select(finish, 0), oracle, like)
    return SolveResult(**fields, message=message)


def _require_published(problem: Problem, L: float | None, *extras: Any) -> None:
    if L is None:
        raise ValueError(
            "method='ampd-qp' needs L, a Lipschitz constant of the gradients, got L=None. "
            "Pass one, or use method='adaptive', which needs none."
        )
    if not problem.region.affine or len(problem.sides) or any(x is not None for x in extras):
        raise ValueError(
            "method='ampd-qp' is the published algorithm, which takes no bounds, inequalities, "
            "nonlinear constraints or preference, and no callback or max_evaluations. "
            "Use method='adaptive'."
        )


def _run_published(
    oracle: AutogradOracle,
    region: Region,
    x0: Tensor,
    L: float,
    mu: float,
    tol: float,
    max_iter: int,
) -> Finish:
    """Algorithm 1 from v₀ = x₀, ξ₀ = 0 and γ₀ = θ₀ = 1, as `AMPDQP` starts."""
    one = torch.ones_like(x0[:, 0])
    state = Iterate(x0, x0, x0.new_zeros(len(x0), region.rows), one, one)
    end = run_published(
        lambda x: oracle(x)[1], region, state, L=L, mu=mu, tol=tol, max_iter=max_iter
    )
    values, kkt = oracle(end.x)[0], end.residual.kkt
    status = torch.where(kkt <= tol, Status.CONVERGED, Status.CAPPED)
    status = status.masked_fill(~(kkt + values.sum(1)).isfinite(), Status.BLEW_UP)
    count, none = end.evaluations + 1, x0[:, :0]
    return Finish(
        end.x, values, end.weights, end.xi, none, none, kkt, end.iterations, count, status
    )
