"""What an accepted move teaches: a pair for the metric, and each objective's scale L_j."""

import torch
from torch import Tensor

from torch_ampd._method.metric import RANGE, Pair
from torch_ampd._method.model import Model, Step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._utils.batch import dot
from torch_ampd._utils.hull import combine

# The first step is this share of the start's length.
_FIRST_STEP = 0.1
# Powell's damping: a pair that cannot be trusted shows this share of the curvature expected.
_DAMPED = 0.2
# It cannot be trusted if the cosine of s and y, in the metric, is below this.
_LEAST_COSINE = 0.01
# Where there is no curvature, the next step is at most this many times as long as the last, and
# as the point.
_GROWTH = 1e4
_REACH = 10.0
# The latter limit before the constraints hold it back, which loses digits in proportion.
_REACH_OFF_FACE = 1e5
# After a step that was cut short on negative curvature, the next is this many times as long.
_AFTER_CUT = 10.0
# A value this large, which a relative move would change this many times over, is that of an
# exponential or a high power. Its curvature then holds for only this many moves.
_HUGE = 1e16
_STEEP = 20.0
_STEEP_PAIRS = 6
# One move shows the curvature in one direction only, so L_j keeps this share of its value.
_FALL = 0.5
# A linear objective has no L_j. It falls until the slope is this many times those of the others.
_STEEPEST = 1e3


def guess(here: Sample, m: int, units: Tensor | None) -> Tensor:
    """An L `(B, m)` that makes the first step a short probe, whatever the objectives' scales."""
    x, G = here.point, here.gradients[:, :m]
    if units is not None:
        x, G = x / units, G * units[..., None, :]
    length, slopes = _FIRST_STEP * x.norm(dim=1, keepdim=True).clamp(min=1), G.norm(dim=2)
    return (slopes / length).clamp(*RANGE).where(slopes > 0, 1)


def pair(
    problem: Problem, model: Model, step: Step, share: Tensor, new: Sample, L: Tensor, wall: Tensor
) -> tuple[Pair, Tensor]:
    """The pair for the move s to `new`, and whether it shows more than rounding.

    The move was `share` `(B, 1)` of `step`. y is the change in the Lagrangian's gradient, moved
    toward B s as far as is needed to keep the metric positive and the next step within reach.
    """
    s, rows = new.point - model.point, divided(new.gradients, L)
    y, Bs = combine(step.weights, rows - model.rows), share * step.push
    diagonal = model.metric.diagonal / model.stretch.square()
    Bs = Bs.where(dot(s, Bs)[:, None] > 0, diagonal * s)
    # Ground that falls ever faster up to a wall would make each step longer, to be cut back again.
    cut = (share < 1) & (dot(s, y) < 0)[:, None]
    wall = (step.push / _AFTER_CUT).where(cut, share * wall)
    y = y + wall * (1 - dot(s, y) / dot(s, wall)).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)[:, None]
    seen, expected = dot(s, y), dot(s, Bs)

    slopes = combine(step.weights.abs(), model.rows.abs())
    work, size = dot(slopes, s.abs()), new.point.abs().maximum(s.abs())
    stride = (work / dot(slopes, size)).nan_to_num(1.0)
    in_reach = expected / share[:, 0] * (stride / _REACH).clamp(min=1 / _GROWTH)
    in_reach = in_reach.maximum(work * stride / _REACH_OFF_FACE).minimum(expected)
    aligned = _LEAST_COSINE * (expected * dot(y, model.solve(y[:, None])[:, 0]).abs()).sqrt()
    least = aligned.maximum(-seen).minimum(_DAMPED * expected).maximum(in_reach)
    y = y.lerp(Bs, ((least - seen) / (expected - seen)).where(seen < least, 0)[:, None])
    if problem.mu:
        convex = problem.mu * (step.weights[:, : L.shape[1]] / L).sum(1)
        y = y + (convex - dot(s, y) / dot(s, s)).clamp(min=0)[:, None] * s

    visible = (s.abs() > problem.eps * new.point.abs()).any(1)
    visible &= seen.abs().maximum(expected) > problem.eps * work
    visible &= (dot(s, y) > RANGE[0] ** 2) & dot(y, y).isfinite()
    return Pair(s, y, share * step.move, slopes), visible


def outdated(here: Sample, m: int, moves: Tensor) -> Tensor:
    """Whether `moves` `(B, pairs, n)` reach too far back, on ground as steep as an exponential."""
    size = here.values[:, :m].abs()
    if not (size > _HUGE).any():
        return size[:, 0] < 0
    steep = dot(here.gradients[:, :m].abs(), here.point.abs()[:, None]) > _STEEP * size
    return (steep & (size > _HUGE)).any(1) & ((moves != 0).any(2).sum(1) >= _STEEP_PAIRS)


def too_stiff(problem: Problem, model: Model, pair: Pair) -> Tensor:
    """The entries `(B, n)` that even their whole slope would hardly move."""
    step = pair.slopes * model.stretch.square() / model.metric.diagonal
    return (step > 0) & (step < problem.eps**0.5 * model.point.abs())


def wall(step: Step, share: Tensor, change: Tensor) -> Tensor:
    """The least B d `(B, n)` that would have stopped short of a rejected `share` of `step`.

    It points along `change`, that in the gradient of the objective which rose. Such an objective
    may have no weight in the step, and the pairs would then never show its curvature. Nor would
    they show the edge of a function's domain.
    """
    change = change / change.abs().amax(1, keepdim=True)
    factor = dot(step.move, step.push) / dot(step.move, change) / share
    return (change * factor[:, None]).where((factor > 0)[:, None] & factor.isfinite()[:, None], 0)


def divided(gradients: Tensor, L: Tensor) -> Tensor:
    """The gradients `(B, m + k, n)` with those of the objectives divided by L `(B, m)`."""
    padding = 0, gradients.shape[1] - L.shape[1]
    return gradients / torch.nn.functional.pad(L, padding, value=1.0)[:, :, None]


def balance(
    L: Tensor, model: Model, weights: Tensor, new: Sample, curvature: Tensor, first: Tensor
) -> Tensor:
    """The next L `(B, m)`, which gives each f_j / L_j the `curvature` ⟨s, y⟩ of the metric.

    Only ratios change: the Lagrangian keeps its scale, so that old pairs stay valid. L_j falls
    gradually, unless this is the `first` move `(B,)`.
    """
    m = L.shape[1]
    old, rows, weights = model.rows[:, :m], divided(new.gradients[:, :m], L), weights[:, :m]
    seen = dot(rows - old, (new.point - model.point)[:, None]).abs() / curvature[:, None]
    slopes = (rows * (model.stretch / model.metric.diagonal.sqrt())[:, None]).norm(dim=2)
    floor = (slopes / dot(weights, slopes)[:, None] / _STEEPEST).nan_to_num(1.0)
    floor = floor.where(first[:, None], floor.clamp(min=_FALL)).clamp(1 / _GROWTH, 1)
    factors = seen.maximum(floor)
    return (L * factors / dot(weights, factors)[:, None]).clamp(RANGE[0] ** 2, RANGE[1] ** 2)
