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
    """Minimise one or several objectives of a vector, subject to bounds and constraints.

    With several objectives the result is Pareto-optimal: no other feasible point is better in all
    of them. If the problem is not convex, it is only Pareto-critical: no direction improves them
    all to first order. A run that cannot reach `tol` raises nothing. It returns the best feasible
    point that it saw, with `converged=False` and a `message` that gives the cause.

    Args:
        objectives: Maps one tensor `(n,)` to the m values to minimise: a tensor `(m,)`, a list or
            dict of scalar tensors, or one scalar. It must be smooth, deterministic and
            differentiable by autograd.
        x0: The start `(n,)`, or B starts `(B, n)` that are solved as one batch. A start need not be
            feasible. `objectives` receives its dtype and device, and lists become float64.
        A_eq: The matrix `(r, n)` of the constraints `A_eq @ x == b_eq`, dense or sparse.
        b_eq: Their right-hand side `(r,)`.
        A_ub: The matrix of the constraints `A_ub @ x <= b_ub`, dense or sparse.
        b_ub: Their right-hand side. An entry of infinity switches its row off.
        bounds: `(lower, upper)`, where each side is `None`, a number or `(n,)`. SciPy's `Bounds`,
            and its list of one `(low, high)` pair for each variable, work too. Bounds hold exactly
            wherever a function is called.
        constraints: One or a list of SciPy's `LinearConstraint`, `NonlinearConstraint` and
            `{"type", "fun"}` dicts, with functions written in torch. Linear ones hold wherever a
            function is called, and nonlinear ones at the solution.
        preference: Non-negative weights `(m,)` that choose one trade-off: the minimiser of the
            weighted sum of the objectives, in their own units. With `(B, m)`, B trade-offs are
            solved at once. Without a preference or a nonlinear constraint, no objective ends higher
            than it is at the feasible point nearest to the start.
        tol: The KKT residual to reach, in the units of the gradients. The run goes on until the
            residual is also small beside the gradients that it has seen.
        max_iter: The cap on iterations from each start.
        max_evaluations: The cap on evaluations from each start, at least 3. An evaluation is one
            call of `objectives`, with its gradients.
        callback: Called with x after each iteration. If its one parameter is named
            `intermediate_result`, it gets a record with `x`, `fun`, `kkt` and `evaluations`
            instead. Raising `StopIteration` ends the run.
        method: `"adaptive"` needs no constants. `"ampd-qp"` is Algorithm 1 of arXiv 2511.02751.
            That needs `L`, takes no constraints but linear equalities, and takes no `preference`,
            `callback` or `max_evaluations`.
        L: A Lipschitz constant of all the gradients. `"adaptive"` takes it only as a first
            estimate.
        mu: A strong convexity constant of all the objectives, or 0 if none is known.

    Returns:
        The point, its values and multipliers, and why the run stopped. With B starts or B
            preferences, each tensor has one row for each.

    Raises:
        ValueError: An argument has the wrong shape or value, or no point meets the bounds and the
            linear constraints.
        TypeError: An argument, or the result of `objectives`, has the wrong type.
    """
    like = read_starts(x0)
    oracle = AutogradOracle(objectives, like, rejects=method == "adaptive")
    starts = exact(like)
    tol = number("tol", tol)
    max_iter = integer("max_iter", max_iter, minimum=0)
    budget = math.inf
    if max_evaluations is not None:
        budget = integer("max_evaluations", max_evaluations, minimum=3)
    L = None if L is None else number("L", L, strict=True)
    mu = number("mu", mu)
    if method not in _METHODS:
        raise ValueError(f"method must be 'adaptive' or 'ampd-qp', got {method!r}.")
    require_mu_within(mu, L)

    batch, n = like.shape[:-1], like.shape[-1]
    goal = Goal()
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
        if goal.mix is not None:
            budget -= 1  # The run sees only the weighted sum, so the values cost one more call.
        listener = None if callback is None else Callback(callback, like, bool(batch))
        pursuit = Pursuit(oracle, problem, tol, max_iter, budget, final=True, listener=listener)
        finish = run(pursuit, starts, goal, L=L)
    else:
        _require_published(problem, L, preference, max_evaluations, callback)
        assert L is not None
        finish = _run_published(oracle, region, starts, L, mu, tol, max_iter)
    if goal.mix is not None:
        values = oracle(finish.x)[0][:, : goal.mix.shape[2]]
        evaluations = finish.evaluations + 1
        finish = finish._replace(values=values, weights=goal.mix[:, 0], evaluations=evaluations)
    message = describe(finish, "starts", tol, max_iter, oracle)
    fields = result_fields(finish if batch else select(finish, 0), oracle, like)
    return SolveResult(**fields, message=message)


def _require_published(problem: Problem, L: float | None, *extras: Any) -> None:
    """Refuse what Algorithm 1 cannot take. `extras` are arguments that must be `None`."""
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
    values = oracle(end.x)[0]
    kkt = end.residual.kkt
    status = torch.where(kkt <= tol, Status.CONVERGED, Status.CAPPED)
    status = status.masked_fill(~(kkt + values.sum(1)).isfinite(), Status.BLEW_UP)
    no_rows = x0[:, :0]
    return Finish(
        x=end.x,
        values=values,
        weights=end.weights,
        multipliers=end.xi,
        nu=no_rows,
        violations=no_rows,
        kkt=kkt,
        iterations=end.iterations,
        evaluations=end.evaluations + 1,
        status=status,
    )
