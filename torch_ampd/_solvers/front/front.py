"""The whole Pareto front of a function of one vector, under constraints."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torch_ampd._method.problem import Problem
from torch_ampd._solvers.arguments import read_starts
from torch_ampd._solvers.callback import Callback
from torch_ampd._solvers.constraints import read_problem
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.front.ends import FAILURES, ends_from_archive, find_ends
from torch_ampd._solvers.front.explore import Explorer
from torch_ampd._solvers.front.front_result import ParetoFront
from torch_ampd._solvers.front.search import Search
from torch_ampd._solvers.front.spread import spread, spread_from_archive
from torch_ampd._solvers.front.supervision import Ended, Supervisor, salvage
from torch_ampd._solvers.goal import Goal
from torch_ampd._solvers.oracle import AutogradOracle, Objectives
from torch_ampd._solvers.result import describe, result_fields
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import select
from torch_ampd._utils.checks import exact, flag, integer, number

# Spreading the points takes time that grows as the square of their number.
_MOST_POINTS = 10_000
# Exploring ends after this share of `max_evaluations`, which leaves the rest to refine the points.
_EXPLORING = 0.6
_LOCAL = " The search was local: unless the problem is convex, better points may lie elsewhere."
_EXPLORED = (
    " The problem is not convex, so its bounds were explored. Better points or other pieces of the "
    "front may remain: compare with another seed."
)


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
    max_evaluations: int | None = None,
    seed: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool | None = None,
) -> ParetoFront:
    """Find evenly spread Pareto-optimal points, from one end of the front to the other.

    The objectives may have any scales. If they do not conflict, all the points are the same, and
    the `message` says so. If one has no minimum, no point is `converged`. If the problem turns out
    not to be convex, the search also looks for better basins, along the variables that have both a
    lower and an upper bound.

    Args:
        objectives: Maps one tensor `(n,)` to the m values to minimise, as for `solve`. It must be
            smooth, deterministic and differentiable by autograd.
        x0: The start `(n,)` of the search for each objective's minimum, which need not be feasible.
            With B starts `(B, n)`, the best results are kept. `objectives` receives its dtype and
            device, and lists become float64.
        points: How many points to return, at most 10,000.
        A_eq: The matrix `(r, n)` of the constraints `A_eq @ x == b_eq`, dense or sparse.
        b_eq: Their right-hand side `(r,)`.
        A_ub: The matrix of the constraints `A_ub @ x <= b_ub`, dense or sparse.
        b_ub: Their right-hand side.
        bounds: `(lower, upper)`, or one of SciPy's spellings, as for `solve`.
        constraints: SciPy's linear and nonlinear constraints, as for `solve`.
        tol: The KKT residual to reach, on the objectives rescaled to the front's extent.
        max_iter: The cap on iterations for each point.
        max_evaluations: A cap on `total_evaluations`, at least four for each point and each start.
            If it runs out, the best points so far are returned, and none is `converged`.
        seed: Chooses the random points of the search. Torch's own generator is not used.
        callback: As for `solve`, but called between batches of evaluations, with the best points so
            far. Their `kkt` is NaN. Raising `StopIteration` ends the search.
        progress: Whether to show a progress bar. Unset, a terminal shows it for a long run.

    Returns:
        The points, sorted by the first objective, with their values and KKT residuals.

    Raises:
        ValueError: An argument has the wrong shape or value, or no point meets the bounds and the
            linear constraints.
        TypeError: An argument, or the result of `objectives`, has the wrong type.
    """
    like = read_starts(x0)
    oracle = AutogradOracle(objectives, like, rejects=True)
    points = integer("points", points)
    tol = number("tol", tol)
    if points > _MOST_POINTS:
        raise ValueError(
            f"points must be at most {_MOST_POINTS:,}, got {points:,}. For more, give solve one "
            "row of preference for each."
        )
    max_iter = integer("max_iter", max_iter, minimum=0)
    seed = integer("seed", seed, minimum=0)
    starts = exact(like).reshape(-1, like.shape[-1])
    budget = math.inf
    if max_evaluations is not None:
        least_budget = 4 * (points + len(starts))
        budget = integer("max_evaluations", max_evaluations, minimum=least_budget)
        budget -= 2 * points  # `salvage` may need two evaluations of each point.
    listener = None if callback is None else Callback(callback, like, batched=True)
    progress = None if progress is None else flag("progress", progress)
    rows = {"A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
    region, nonlinear = read_problem(x0, **rows, bounds=bounds, constraints=constraints)
    oracle.constrain(nonlinear)

    search = Search(oracle, Problem(region, oracle.sides, like.dtype), tol, max_iter, points)
    supervisor = Supervisor(search, budget, listener, progress)
    search.before_evaluating = supervisor
    with supervisor.bar:
        try:
            front, prefix, suffix = _search(search, starts, points, seed, budget, supervisor.bar)
        except Ended as ended:
            front = salvage(search, points, ended.args[0], starts)
            prefix = suffix = ""
    message = prefix + describe(front, "points", tol, max_iter, oracle) + suffix
    # If the search found a single point, `expand` repeats it.
    order = front.values[:, 0].argsort(stable=True).expand(points)
    fields = result_fields(select(front, order), oracle, like)
    return ParetoFront(**fields, message=message, total_evaluations=search.evaluations)


def _search(
    search: Search, starts: Tensor, points: int, seed: int, budget: float, bar: tqdm
) -> tuple[Finish, str, str]:
    """Find the ends, explore if the problem is not convex, and spread points between the ends.

    Returns the front's points, or a single point, and the texts that go before and after the
    message's account of why they stopped.
    """
    bar.set_description_str("ends", refresh=False)
    # The user's starts are evaluated first, so that an error there is raised and not hidden.
    at_starts = search.run(starts, Goal(), search.tol, 0)
    explorer = Explorer(search, seed)
    search.rugged = explorer.finds_nonconvex(at_starts.x[:1])
    front, scale = find_ends(search, at_starts)
    bounded = not (front.status == Status.UNBOUNDED).any()
    search.rugged = bounded and (
        search.rugged or explorer.finds_nonconvex(front.x, corners=scale is None)
    )
    if scale is not None and not search.rugged:
        bar.set_description_str("spreading", refresh=False)
        front = spread(search, front, scale, points)
    search.rugged |= bounded and explorer.rests_on_nonconvex_row(front)
    scope = _EXPLORED if search.rugged else _LOCAL
    if search.rugged:
        bar.set_description_str("exploring", refresh=False)
        explorer.explore(points, _EXPLORING * budget)
        front, scale = ends_from_archive(search)
        if scale is not None:
            bar.set_description_str("spreading", refresh=False)
            front = spread_from_archive(search, front, scale, points)
    if scale is not None:
        return search.released(front), "", scope
    if int(front.status) in FAILURES:
        return front, "No front was found, as minimising one objective failed. ", ""
    if front.status == Status.CAPPED:
        return front, "Only one point was found. ", ""
    single = "The search found a single point, where each objective has a local minimum. "
    return search.released(front), single, scope
