"""The ends of the front: each objective's minimiser, with ties broken in favour of the others.

Each end has a partner, which minimises all the other objectives. Solving for an end again from
its partner removes whatever the start left in the directions that its objective ignores. Beyond
two objectives, the partners also show how large each objective gets on the front.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.problem import Sample
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.front.archive import normalised
from torch_ampd._solvers.front.search import RUGGED_ITERATIONS, Scale, Search
from torch_ampd._solvers.goal import Goal
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import choose, dot, select

#: With one of these an objective has no known minimum, so there is no front to spread points on.
FAILURES = Status.UNBOUNDED, Status.NOT_FINITE, Status.BAD_START, Status.INFEASIBLE

# The other objectives' weight in successive solves. A large one settles the directions in which
# an objective is flat, and the later solves, which see no slope there, leave them settled.
_TIE_BREAKS = 1.0, 1e-2, 1e-4
# The solves before the last only steer, so they get a fixed relative tolerance and a cap.
_STEERING_TOL = 1e-6
_STEERING_ITERATIONS = 1000
# Far from the front, slopes and ranges mislead. A search repeats while they shrink by this factor.
_SHRINKAGE = 100.0
_REPEATS = 8
# A second solve that is worse than the first by this share of a range has fallen into a worse
# basin.
_LOST = 1e-2
# Values are quadratic near a minimum, so steering resolves about this share of their ranges.
_RESOLUTION = 1e-9
# A value may be off by this many units of rounding, because of the sums inside it.
_ROUNDING = 16


class Ends(NamedTuple):
    """The m ends, any partners after them, and the front's scale.

    Without a scale there is one point, which minimises all the objectives or shows why one of
    them has no minimum.
    """

    points: Finish
    scale: Scale | None


def find_ends(search: Search, starts: Finish) -> Ends:
    """Minimise each objective from every one of the evaluated `starts`, and refine the best."""
    usable = starts.status != Status.BAD_START
    if not usable.any():
        return Ends(select(starts, slice(1)), None)
    starts = select(starts, usable)
    m = starts.values.shape[1]
    goals = _goals(starts.values)
    ends, scale = _rough_ends(search, starts, goals)
    single = _single_point(search, ends)
    if single is not None:
        return Ends(single, None)
    scale = _extent(search, ends, scale)
    for _ in range(_REPEATS):
        ends = _break_ties(search, ends, goals, scale)
        single = _single_point(search, ends, _RESOLUTION * scale.ranges)
        if single is not None:
            return Ends(single, None)
        previous, scale = scale, _extent(search, ends, scale)
        if (previous.ranges < _SHRINKAGE * scale.ranges).any():
            return Ends(ends, scale)
    return Ends(_polish(search, ends.x[:1], m), None)  # The front shrinks without end.


def ends_from_archive(search: Search) -> Ends:
    """Refine the archive's best point for each goal, in the basin where it lies."""
    x, values = search.archive.points()
    ranges = values.amax(0) - values.amin(0)
    goals = _goals(values)
    best = (normalised(values) @ goals.clamp(min=_TIE_BREAKS[-1]).T).argmin(0)
    starts = search.run(x[best], Goal(), search.tol, 0)
    if not (search.archive.feasible and ranges.all()):
        return find_ends(search, starts)
    scale = Scale(ranges, float(_distances(x[best]).max()) or 1.0)
    ends = _break_ties(search, starts, goals, scale, _TIE_BREAKS[-1:])
    single = None if _failed(ends).any() else _single_point(search, ends)
    return Ends(ends, scale) if single is None else Ends(single, None)


def _goals(values: Tensor) -> Tensor:
    """The objectives' weights, one row for each end and then one for each partner."""
    goals = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    return torch.cat([goals, 1 - goals]) if len(goals) > 2 else goals


def _break_ties(
    search: Search,
    ends: Finish,
    goals: Tensor,
    scale: Scale,
    weights: Sequence[float] = _TIE_BREAKS,
) -> Finish:
    """Solve for the ends again with each of `weights` on the other objectives, then with none."""
    refined = ends
    for weight in weights:
        refined = _steer(search, refined.x, goals.clamp(min=weight), scale)
    best = _unless_lost(search, refined, ends, goals, scale)
    return search.certify(best.x, Goal(goals[:, None]), scale)


def _rough_ends(search: Search, starts: Finish, goals: Tensor) -> tuple[Finish, Scale]:
    """A rough minimiser of each weighted sum in `goals`, and a scale from their slopes."""
    count = len(starts.x)
    scale = _scale_of_slopes(search, starts, None)
    weights = goals.repeat_interleave(count, 0)
    minimisers = _steer(search, starts.x.repeat(len(goals), 1), weights, scale)
    costs = dot(weights * scale.factors, minimisers.values)
    best = costs.masked_fill(search.infeasible(minimisers), torch.inf).view(-1, count).argmin(1)
    ends = select(minimisers, best + count * torch.arange(len(goals), device=best.device))
    for _ in range(_REPEATS):
        if (_failed(ends) & ~search.infeasible(ends)).any() or search.infeasible(ends).all():
            break
        previous, scale = scale, _scale_of_slopes(search, ends, scale)
        from_partners = _steer(search, ends.x.roll(len(goals) // 2, 0), goals, scale)
        ends = _unless_lost(search, from_partners, ends, goals, scale)
        if (previous.ranges < _SHRINKAGE * scale.ranges).all():
            break
    return ends, scale


def _steer(search: Search, x0: Tensor, weights: Tensor, scale: Scale) -> Finish:
    """Roughly minimise the rescaled objectives' sum, with one row of `weights` for each start."""
    goal = Goal((weights * scale.factors)[:, None])
    tol = _STEERING_TOL * min(scale.diameter, 1.0)
    cap = RUGGED_ITERATIONS if search.rugged else _STEERING_ITERATIONS
    return search.run(x0, goal, tol, min(search.max_iter, cap))


def _unless_lost(search: Search, new: Finish, old: Finish, goals: Tensor, scale: Scale) -> Finish:
    """The `new` ends, except where they are infeasible or clearly worse than the `old` ones."""
    weights = goals * scale.factors
    ranges = old.values.amax(0) - old.values.amin(0)
    kept = dot(weights, new.values - old.values - _LOST * ranges) <= 0
    return choose((kept | search.infeasible(old)) & ~search.infeasible(new), new, old)


def _failed(ends: Finish) -> Tensor:
    return torch.isin(ends.status, ends.status.new_tensor(FAILURES))


def _single_point(search: Search, ends: Finish, slack: Tensor | float = 0.0) -> Finish | None:
    """An end that failed, or else one that is the best in every objective, give or take `slack`."""
    failed = _failed(ends)
    if failed.any():
        return select(select(ends, failed), slice(1))
    best = (ends.values <= ends.values.amin(0) + _noise(search, ends) + slack).all(1)
    return _polish(search, ends.x[best][:1], ends.values.shape[1]) if best.any() else None


def _polish(search: Search, x: Tensor, m: int) -> Finish:
    """Certify a point `(1, n)` that minimises all m objectives, and so their mean."""
    return search.run(x, Goal(x.new_full((1, 1, m), 1 / m)), search.tol, search.max_iter)


def _noise(search: Search, ends: Finish) -> Tensor:
    """The least difference `(m,)` in each objective that is more than rounding.

    A value may be a small difference of terms as large as |g| · |x| and curvature times ‖x‖².
    """
    x = ends.x[: ends.values.shape[1]]
    values, G = search.evaluate(x)
    rises = values - values.diagonal()
    curvature = (rises / _distances(x).square()).nan_to_num(0.0, 0.0, 0.0).amax(0)
    terms = Sample(x, values, G).terms.diagonal() + curvature * dot(x, x)
    return _ROUNDING * torch.finfo(search.dtype).eps * terms


def _distances(x: Tensor) -> Tensor:
    """The distances between all rows of x. A matrix product would lose the small ones."""
    return torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")


def _scale_of_slopes(search: Search, points: Finish, previous: Scale | None) -> Scale:
    """The scale that gives each objective a largest slope of 1 at `points`."""
    slopes = search.evaluate(points.x)[1].norm(dim=2).amax(0)
    return Scale(slopes.where(slopes > 0, 1 if previous is None else previous.ranges), 1.0)


def _extent(search: Search, ends: Finish, previous: Scale) -> Scale:
    """The scale of the ends. An objective that is level on them keeps its factor."""
    ranges = ends.values.amax(0) - ends.values.amin(0)
    diameter = float(_distances(ends.x).max())
    level = ranges <= _noise(search, ends)
    return Scale(ranges.where(~level, diameter / previous.factors), diameter)
