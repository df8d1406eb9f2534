"""The whole Pareto front of a function of one vector, under constraints."""

from typing import Any

import torch

from torch_ampd._core.batch import select
from torch_ampd._core.checks import exact, integer, number
from torch_ampd._method.problem import Problem
from torch_ampd._solvers.arguments import read_starts
from torch_ampd._solvers.constraints import read_problem
from torch_ampd._solvers.front.ends import FAILURES, find_ends
from torch_ampd._solvers.front.front_result import ParetoFront
from torch_ampd._solvers.front.search import Search
from torch_ampd._solvers.front.spread import spread
from torch_ampd._solvers.oracle import AutogradOracle, Objectives
from torch_ampd._solvers.result import describe, result_fields
from torch_ampd._solvers.stopping import Status

# Spreading the points takes time that grows as the square of their number.
_MOST_POINTS = 10_000


def pareto_front(
    objectives: Objectives,
    x0: Any,
    points: int = 100,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    tol: float = 1e-6,
    max_iter: int = 20_000,
) -> ParetoFront:
    """Find evenly spread Pareto-optimal points, from one end of the front to the other.

    The objectives may have any scales. If they do not conflict, all the points are the same, and
    the `message` says so. If one has no minimum, no point is `converged`.

    Args:
        objectives: Maps one tensor `(n,)` to the m values to minimise, as for `solve`.
        x0: Where to start looking for each objective's minimum, `(n,)`. For objectives with
            several local minima, give B starts `(B, n)`, of which the best are kept.
        points: How many points to return, at most 10,000.
        A_eq: With `b_eq`, the constraints `A_eq @ x == b_eq`. Dense or sparse, `(r, n)`.
        b_eq: The right-hand side `(r,)`.
        A_ub: With `b_ub`, the constraints `A_ub @ x <= b_ub`.
        b_ub: The right-hand side.
        bounds: `(lower, upper)`, or one of SciPy's spellings, as for `solve`.
        constraints: SciPy's linear and nonlinear constraints, as for `solve`.
        tol: The KKT residual to reach, on the objectives rescaled to the front's extent.
        max_iter: The cap on iterations for each point.

    Raises:
        ValueError: An argument has the wrong shape or value, or no point is feasible.
        TypeError: An argument, or the result of `objectives`, has the wrong type.
    """
    like = read_starts(x0)
    oracle, n = AutogradOracle(objectives, like, rejects=True), like.shape[-1]
    points, tol = integer("points", points), number("tol", tol)
    if points > _MOST_POINTS:
        raise ValueError(
            f"points must be at most {_MOST_POINTS:,}, got {points:,}. For more, give solve one "
            "row of preference for each."
        )
    max_iter = integer("max_iter", max_iter, minimum=0)
    rows = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
    region, nonlinear = read_problem(x0, **rows, bounds=bounds, constraints=constraints)
    oracle.constrain(nonlinear)
    search = Search(oracle, Problem(region, oracle.sides, like.dtype), tol, max_iter)
    found, scale = find_ends(search, exact(like).reshape(-1, n))
    if scale is None:
        message = describe(found, "points", tol, max_iter, oracle)
        if int(found.status) in FAILURES:
            message = f"No front was found, as minimising one objective failed. {message}"
        elif found.status == Status.CAPPED:
            message = f"Only one point was found. {message}"
        else:
            message = f"The front is a single point, which minimises every objective. {message}"
        order = torch.zeros(points, dtype=torch.long, device=found.x.device)
    else:
        found = spread(search, found, scale, points)
        message = describe(found, "points", tol, max_iter, oracle)
        order = found.values[:, 0].argsort(stable=True)
    fields = result_fields(select(found, order), oracle, like)
    return ParetoFront(**fields, message=message, total_evaluations=search.evaluations)
