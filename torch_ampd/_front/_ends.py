"""The ends of the front: each objective's minimiser, with ties broken in favour of the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._batch import choose, select
from torch_ampd._curvature import Sample, value_rounding
from torch_ampd._front._search import Scale, Search
from torch_ampd._solve._run import Finish, Goal, Status

# The other objectives' weight in successive solves. A large one settles the directions in which
# an objective is flat, and the later solves, which see no slope there, leave them settled.
_TIE_BREAKS = 1e-2, 1e-4
# Each weight is repeated, at most this often, while some range shrinks by this factor.
_REPEATS = 4
_SHRINKAGE = 10.0
# The solves before the last only steer, so they get a fixed tolerance and a low cap.
_STEERING_TOL = 1e-8
_STEERING_ITERATIONS = 200
# A tie-break that costs more than this share of a range has left the minimiser's basin.
_LOST = 1e-2
FAILURES = Status.UNBOUNDED, Status.NOT_FINITE, Status.BAD_START


class Ends(NamedTuple):
    """One point for each objective, and the front's scale. Without a scale there is one point:
    it minimises all the objectives, or it shows why one of them has no minimum."""

    points: Finish
    scale: Scale | None


def find_ends(search: Search, x0: Tensor) -> Ends:
    """Minimise each objective from every start `(B, n)`, and refine the best."""
    first = search.run(x0, Goal(), search.tol, 0)
    usable = first.status != Status.BAD_START
    if not usable.any():
        return Ends(select(first, slice(1)), None)
    first = select(first, usable)
    slopes = search.evaluate(first.x)[1].norm(dim=2).amax(0)
    scale = Scale(slopes.masked_fill(slopes == 0, 1), 1.0)
    count, m = first.values.shape
    own = torch.eye(m, dtype=x0.dtype, device=x0.device)

    found = _steer(search, first.x.repeat(m, 1), own.repeat_interleave(count, 0), scale)
    reached = found.values.view(m, count, m).diagonal(dim1=0, dim2=2)
    ends = minima = select(found, reached.argmin(0) + count * own.argmax(1))
    stages = [weight for weight in _TIE_BREAKS for _ in range(_REPEATS)]
    while True:
        if (failure := _failure(ends)) is not None:
            return Ends(failure, None)
        noise = _noise(search, first, ends)
        best = (ends.values <= ends.values.amin(0) + noise).all(1)
        if best.any():
            return Ends(search.run(ends.x[best][:1], Goal(), search.tol, search.max_iter), None)
        previous, scale = scale, _scale(ends, noise, scale)
        if ends is not minima:
            weight = stages.pop(0)
            if (previous.ranges < _SHRINKAGE * scale.ranges).all():
                stages = [later for later in stages if later != weight]
        if not stages:
            break
        ends = _steer(search, ends.x, own + stages[0] * (1 - own), scale)

    lost = ends.values.diagonal() > minima.values.diagonal() + _LOST * scale.ranges
    ends = search.certify(choose(lost, minima.x, ends.x), Goal(own[:, None]), scale)
    failure = _failure(ends)
    return Ends(ends, _scale(ends, noise, scale)) if failure is None else Ends(failure, None)


def _steer(search: Search, x0: Tensor, weights: Tensor, scale: Scale) -> Finish:
    goal = Goal((weights * scale.factors)[:, None])
    tol = _STEERING_TOL * min(scale.diameter, 1.0)
    return search.run(x0, goal, tol, min(search.max_iter, _STEERING_ITERATIONS))


def _failure(ends: Finish) -> Finish | None:
    failed = torch.isin(ends.status, ends.status.new_tensor(FAILURES))
    return select(select(ends, failed), slice(1)) if failed.any() else None


def _noise(search: Search, first: Finish, ends: Finish) -> Tensor:
    """The least difference in each objective that is more than rounding."""
    drop = (first.values[0] - ends.values.diagonal()).abs()
    curvature = (drop / (first.x[0] - ends.x).square().sum(1)).nan_to_num(0.0, 0.0)
    sample = Sample(ends.x, *search.evaluate(ends.x))
    rounding = value_rounding(sample, curvature, search.dtype).diagonal()
    # Near a minimum of 0 at the origin nothing rounds, so the way there sets the scale.
    return rounding + torch.finfo(search.dtype).eps ** 1.5 * drop


def _scale(ends: Finish, noise: Tensor, previous: Scale) -> Scale:
    """The extent of the ends. An objective that is level on them keeps its factor."""
    ranges = ends.values.amax(0) - ends.values.amin(0)
    diameter = max(float((ends.x - x).norm(dim=1).max()) for x in ends.x) or previous.diameter
    return Scale(ranges.where(ranges > noise, diameter / previous.factors), diameter)
