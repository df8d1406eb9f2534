"""Projection onto rows and a box together, by a semismooth Newton method on the dual.

For a dual y and a diagonal metric W, the primal point is v(y) = clip(z − W Aᵀy). The solution has
gap(y) = A v(y) − b − c (y − y₀) equal to zero on the equalities, and on the inequalities
y ≥ 0, gap ≤ 0 and y · gap = 0. Full Newton steps from a warm start usually find it at once.
Where they do not, a round with exact line searches, which cannot fail, brings them nearer.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region.matrices import ConstraintMatrix
from torch_ampd._utils.batch import choose, select

# The search aims for this error, relative to the size of the data, which is a few roundings.
_AIM = 8 * torch.finfo(torch.float64).eps
# It accepts this relative error, since degenerate rows amplify rounding.
_ACCEPT = 1e-10
# Multipliers this many times the size of the data are running off: the set is empty.
_DIVERGED = 1e9
# A full step this many times the error it corrects comes from a singular system: do not trust it.
_WILD = 1e5
# A damped step is at most this many times the data and the multipliers so far. Without a limit it
# would leap along a ray of equally good multipliers, and their size would cost all precision.
_GROWTH = 10.0
# The weight of the proximal term on the slacks, which makes y ≥ 0 a smooth condition.
_SLACK_WEIGHT = 1e-5
# That weight is cut to no less than this share, far below rounding, so its reciprocal stays finite.
_WEAKEST = 1e-100
# Full steps that have not succeeded after this many are likely to be cycling.
_FULL_STEPS = 6
# The damped steps of a round, and the rounds, are capped so that the search ends on an empty set.
_DAMPED_STEPS = 200
_ROUNDS = 4


class Problem(NamedTuple):
    """A batch of B projections, each of n entries onto r rows.

    Attributes:
        z: The points to project `(B, n)`.
        lower: The lower bounds `(B, n)`.
        upper: The upper bounds `(B, n)`.
        b: The rows' values `(B, r)`.
        inequality: Which rows `(B, r)` are inequalities.
        y0: The previous dual `(B, r)`, at which the search starts.
        c: The softness `(B, 1)`. At 0 the rows must hold exactly.
        metric: The diagonal of W, `(B, n)` or `(B, 1)`.
    """

    z: Tensor
    lower: Tensor
    upper: Tensor
    b: Tensor
    inequality: Tensor
    y0: Tensor
    c: Tensor
    metric: Tensor


class Point(NamedTuple):
    """A dual point for each problem, with what follows from it.

    Attributes:
        y: The dual `(B, r)`.
        unclipped: z − W Aᵀy `(B, n)`.
        v: The primal point `(B, n)`, which is `unclipped` clipped to the box.
        gap: gap(y) `(B, r)`, as the module's docstring defines it.
        free: Which entries `(B, n)` were not clipped.
        active: Which rows `(B, r)` are to hold with equality.
        size: The magnitude `(B, 1)` that rounding errors are relative to.
        error: The violation `(B,)` of the optimality conditions, relative to `size`.
    """

    y: Tensor
    unclipped: Tensor
    v: Tensor
    gap: Tensor
    free: Tensor
    active: Tensor
    size: Tensor
    error: Tensor


def project(
    rows: ConstraintMatrix, problem: Problem, near: Tensor | None = None
) -> tuple[Point, Tensor]:
    """The projections, and for each `(B,)` whether it was found.

    `near` holds points `(B, n)` that probably lie on the same bounds as the answers.
    """
    start = _evaluate(rows, problem, _admissible(problem, problem.y0))
    if near is not None and (start.error > _AIM).any():
        start = _better(start, _step_from_guess(rows, problem, start, near))
    best = _full_steps(rows, problem, start)
    y = start.y.clone()
    slack = start.gap.clamp(max=0)
    for attempt in range(_ROUNDS):
        going = best.error > (_ACCEPT if attempt else _AIM)
        if not going.any():
            break
        part = select(problem, going)
        y[going], slack[going] = _damped_round(rows, part, y[going], slack[going])
        improved = _full_steps(rows, part, _evaluate(rows, part, _admissible(part, y[going])))
        merged = best.y.index_put((going,), improved.y)
        best = _better(best, _evaluate(rows, problem, merged))
    return best, best.error <= _ACCEPT


def _admissible(problem: Problem, y: Tensor) -> Tensor:
    """The dual y with its negative entries on inequalities set to zero."""
    return y.where(~problem.inequality | (y > 0), 0)


def _evaluate(rows: ConstraintMatrix, problem: Problem, y: Tensor) -> Point:
    unclipped = torch.addcmul(problem.z, problem.metric, rows.adjoint(y), value=-1)
    v = unclipped.clamp(problem.lower, problem.upper)
    free = (problem.lower <= unclipped) & (unclipped <= problem.upper)
    free &= problem.lower < problem.upper
    gap = rows.times(v) - problem.b - problem.c * (y - problem.y0)
    active = ~problem.inequality | (y + _SLACK_WEIGHT * gap > 0)
    size = v.norm(dim=1, keepdim=True) + (problem.z * free).norm(dim=1, keepdim=True)
    size = size + (problem.b * active).norm(dim=1, keepdim=True) + torch.finfo(v.dtype).tiny
    error = (gap.where(active, y).abs() / size).amax(1)
    return Point(y, unclipped, v, gap, free, active, size, error)


def _better(first: Point, second: Point) -> Point:
    return choose(second.error < first.error, second, first)


def _step_from_guess(rows: ConstraintMatrix, problem: Problem, point: Point, near: Tensor) -> Point:
    """The Newton step on the bounds that `near` lies on.

    When z has moved far, that is a better guess than the bounds which the old dual implies.
    """
    free = (problem.lower < near) & (near < problem.upper)
    active = ~problem.inequality | (point.y > 0)
    gap = rows.times(point.unclipped.where(free, near)) - problem.b
    step = rows.solve(gap[:, None], free * problem.metric, active, problem.c)[:, 0]
    tame = step.abs().amax(1, keepdim=True) <= _WILD * gap.abs().amax(1, keepdim=True)
    return _evaluate(rows, problem, _admissible(problem, point.y + step.where(tame, 0)))


def _full_steps(rows: ConstraintMatrix, problem: Problem, point: Point) -> Point:
    """The best point that undamped Newton steps reach from `point`."""
    best = point
    going = point.error > _AIM
    for _ in range(_FULL_STEPS):
        going &= best.error > _AIM
        if not going.any():
            break
        mobility = point.free * problem.metric
        step = rows.solve(point.gap[:, None], mobility, point.active, problem.c)[:, 0]
        going &= step.abs().amax(1) <= _WILD * point.error * point.size[:, 0]
        y = _admissible(problem, point.y + step).where(point.active, 0)
        point = _evaluate(rows, problem, y.where(going[:, None], point.y))
        best = _better(best, point)
    return best


def _damped_round(
    rows: ConstraintMatrix, problem: Problem, y: Tensor, slack: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve the projection with A v − b = t ≤ 0 on the inequalities, and t drawn toward `slack`.

    Returns the dual y and the slacks t, both `(B, r)`.
    """
    ceiling = torch.zeros_like(slack)
    floor = ceiling.masked_fill(problem.inequality, -torch.inf)
    going = torch.ones_like(problem.c, dtype=torch.bool)
    # A looser row gets a smaller weight, or the rounding of its large slack would move v.
    first = _evaluate(rows, problem, y)
    extent = first.size + problem.z.abs().amax(1, keepdim=True)
    weight = _SLACK_WEIGHT * (extent / slack.abs()).clamp(_WEAKEST, 1)
    for _ in range(_DAMPED_STEPS):
        point = _evaluate(rows, problem, y)
        unclipped = slack + y / weight
        t = unclipped.clamp(floor, ceiling)
        gradient = point.gap - t
        # The rounding of a large slack must not count as an error, or it would hide other rows'.
        gradient = gradient.where(gradient.abs() > _AIM * -t, 0)
        error = gradient.abs().amax(1, keepdim=True)
        reach = y.abs().amax(1, keepdim=True)
        scale = point.size + problem.z.abs().amax(1, keepdim=True)
        going &= error > _AIM * (point.size + reach.minimum(_WILD * scale))
        going &= reach < _DIVERGED * scale
        if not going.any():
            break
        active = t == 0
        shift = problem.c + error / (_GROWTH * (scale + reach))
        step = rows.solve(gradient[:, None], point.free * problem.metric, active, shift)[:, 0]
        step = step.where(active, weight * gradient)
        push = -rows.adjoint(step)
        clipped = [
            (point.unclipped, problem.metric * push, problem.lower, problem.upper, push),
            (unclipped, step / weight, floor, ceiling, step),
        ]
        rise = (step * gradient).sum(1, keepdim=True)
        length = _line_search(rise, problem.c * step.square().sum(1, keepdim=True), clipped)
        moved = (y + length * step).where(going, y)
        going &= (moved != y).any(1, keepdim=True)
        y = moved
    return y, t


def _line_search(
    rise: Tensor, curvature: Tensor, clipped: list[tuple[Tensor, Tensor, Tensor, Tensor, Tensor]]
) -> Tensor:
    """The exact maximiser τ `(B, 1)` in [0, 1] of the dual along a step.

    The dual's slope is `rise` at τ = 0, and falls by τ · `curvature` and by what the `clipped`
    vectors add. Each of those is (start, rate, low, high, force): it moves as
    clip(start + τ rate, low, high), and lowers the slope by its movement times `force`.
    """

    def slope(length: Tensor) -> Tensor:
        total = rise - length * curvature
        for start, rate, low, high, force in clipped:
            moved = (start + length * rate).clamp(low, high) - start.clamp(low, high)
            total = total - (force * moved).sum(1, keepdim=True)
        return total

    kinks = [(side - start) / rate for start, rate, *box, _ in clipped for side in box]
    ends = [torch.zeros_like(rise), torch.ones_like(rise)]
    return _root(slope, torch.cat(kinks + ends, dim=1).nan_to_num(nan=0.0).clamp(0, 1))


def _root(function: Callable[[Tensor], Tensor], knots: Tensor) -> Tensor:
    """The root `(B, 1)` in [0, 1] of a decreasing function that is linear between the `knots`.

    The knots `(B, k)` include 0 and 1. Where there is no root, the nearer end is returned.
    """
    knots = knots.sort(dim=1).values
    low = (knots == 0).sum(1, keepdim=True) - 1
    high = (knots < 1).sum(1, keepdim=True)
    while (high - low > 1).any():
        middle = (low + high) // 2
        above = (function(knots.gather(1, middle)) > 0) | (middle == low)
        low, high = middle.where(above, low), high.where(above, middle)
    left, right = knots.gather(1, low), knots.gather(1, high)
    at_left, at_right = function(left).clamp(min=0), function(right).clamp(max=0)
    return left.lerp(right, (at_left / (at_left - at_right)).nan_to_num(nan=0.0))
