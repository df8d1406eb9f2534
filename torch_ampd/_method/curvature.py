"""What an accepted move teaches: a pair for the metric, and each objective's scale L_j."""

import torch
from torch import Tensor

from torch_ampd._method.metric import RANGE, Pair
from torch_ampd._method.model import LocalModel, Step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._utils.batch import dot
from torch_ampd._utils.hull import combine

# The first step only probes the curvature, so it is this small share of the start's length.
_FIRST_STEP = 0.1
# A pair that cannot be trusted is made to show at most this share of the curvature that the metric
# expected (Powell's damping).
_DAMPED = 0.2
# A pair cannot be trusted if the cosine of s and y, in the metric, is below this.
_LEAST_COSINE = 0.01
# Where there is no curvature to limit it, the next step is at most this many times as long as the
# last step.
_GROWTH = 1e4
# Such a step is also at most this many times as long as the point.
_REACH = 10.0
# Before the constraints cut it back, a step may be this many times as long as the point. Cutting it
# back loses digits in proportion.
_REACH_OFF_FACE = 1e5
# After a step that was cut short on negative curvature, the next is at most this many times as
# long. Ground that falls ever faster up to a wall would otherwise make each step longer, only to be
# cut back again.
_AFTER_CUT = 10.0
# A value above `_HUGE`, whose |g| · |x| is `_STEEP` times larger still, is that of an exponential
# or a high power. Its curvature changes so fast that only `_STEEP_PAIRS` pairs are worth keeping.
_HUGE = 1e16
_STEEP = 20.0
_STEEP_PAIRS = 6
# One move shows the curvature in one direction only, so L_j keeps at least this share of its value.
_FALL = 0.5
# A linear objective has no curvature to set L_j by. Its L_j falls until its slope is this many
# times the weighted mean of all the slopes.
_STEEPEST = 1e3


def guess(here: Sample, m: int, units: Tensor | None) -> Tensor:
    """Scales L `(B, m)` that make the first step a short probe, whatever the objectives' units.

    `units` `(n,)` or `(B, n)` are those of the variables, if they are known.
    """
    x, G = here.point, here.gradients[:, :m]
    if units is not None:
        x, G = x / units, G * units[..., None, :]
    length = _FIRST_STEP * x.norm(dim=1, keepdim=True).clamp(min=1)
    slopes = G.norm(dim=2)
    return (slopes / length).clamp(*RANGE).where(slopes > 0, 1)


def pair(
    problem: Problem,
    model: LocalModel,
    step: Step,
    share: Tensor,
    new: Sample,
    L: Tensor,
    wall: Tensor,
) -> tuple[Pair, Tensor]:
    """The pair for the move s to `new`, and whether it shows more than rounding, `(B,)`.

    y is the change in the Lagrangian's gradient, moved toward B s as far as is needed to keep the
    metric positive and the next step within reach.

    Args:
        share: How much of `step` the move was, `(B, 1)`.
        L: The objectives' scales in `model`, `(B, m)`.
        wall: What the last rejected trial showed, `(B, n)`: see the function `wall`.
    """
    s = new.point - model.point
    rows = divided(new.gradients, L)
    y = combine(step.weights, rows - model.rows)
    Bs = share * step.push
    diagonal = model.metric.diagonal / model.stretch.square()
    Bs = Bs.where(dot(s, Bs)[:, None] > 0, diagonal * s)

    # y gets as much of the wall as it takes to show the wall's curvature along s.
    cut = (share < 1) & (dot(s, y) < 0)[:, None]
    wall = (step.push / _AFTER_CUT).where(cut, share * wall)
    y = y + wall * (1 - dot(s, y) / dot(s, wall)).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)[:, None]
    observed, expected = dot(s, y), dot(s, Bs)

    # `stride` is the move's length as a share of the point's, with entries weighted by slope.
    slopes = combine(step.weights.abs(), model.rows.abs())
    work = dot(slopes, s.abs())
    size = new.point.abs().maximum(s.abs())
    stride = (work / dot(slopes, size)).nan_to_num(1.0)
    in_reach = expected / share[:, 0] * (stride / _REACH).clamp(min=1 / _GROWTH)
    in_reach = in_reach.maximum(work * stride / _REACH_OFF_FACE).minimum(expected)
    aligned = _LEAST_COSINE * (expected * dot(y, model.solve(y[:, None])[:, 0]).abs()).sqrt()
    least_curvature = aligned.maximum(-observed).minimum(_DAMPED * expected).maximum(in_reach)
    damping = (least_curvature - observed) / (expected - observed)
    y = y.lerp(Bs, damping.where(observed < least_curvature, 0)[:, None])
    if problem.mu:
        known_curvature = problem.mu * (step.weights[:, : L.shape[1]] / L).sum(1)
        y = y + (known_curvature - dot(s, y) / dot(s, s)).clamp(min=0)[:, None] * s

    visible = (s.abs() > problem.eps * new.point.abs()).any(1)
    visible &= observed.abs().maximum(expected) > problem.eps * work
    visible &= (dot(s, y) > RANGE[0] ** 2) & dot(y, y).isfinite()
    return Pair(s, y, share * step.move, slopes), visible


def outdated(here: Sample, m: int, moves: Tensor) -> Tensor:
    """Whether `moves` `(B, pairs, n)` reach too far back, on ground as steep as an exponential.

    The result is `(B,)`. Such a member should begin again with an empty metric.
    """
    size = here.values[:, :m].abs()
    if not (size > _HUGE).any():
        return torch.zeros_like(size[:, 0], dtype=torch.bool)
    steep = dot(here.gradients[:, :m].abs(), here.point.abs()[:, None]) > _STEEP * size
    return (steep & (size > _HUGE)).any(1) & ((moves != 0).any(2).sum(1) >= _STEEP_PAIRS)


def too_stiff(problem: Problem, model: LocalModel, pair: Pair) -> Tensor:
    """A mask `(B, n)` of the entries that even their whole slope would hardly move."""
    step = pair.slopes * model.stretch.square() / model.metric.diagonal
    return (step > 0) & (step < problem.eps**0.5 * model.point.abs())


def wall(step: Step, share: Tensor, change: Tensor) -> Tensor:
    """The least B d `(B, n)` that would have stopped short of a rejected `share` `(B,)` of `step`.

    The result points along `change` `(B, n)`, the change in the gradient of the objective that
    rose. Such an objective may have no weight in the step, and the pairs would then never show its
    curvature. Nor would they show the edge of a function's domain.
    """
    change = change / change.abs().amax(1, keepdim=True)
    factor = dot(step.move, step.push) / dot(step.move, change) / share
    return (change * factor[:, None]).where((factor > 0)[:, None] & factor.isfinite()[:, None], 0)


def divided(gradients: Tensor, L: Tensor) -> Tensor:
    """The gradients `(B, m + k, n)` with those of the objectives divided by L `(B, m)`."""
    padding = 0, gradients.shape[1] - L.shape[1]
    return gradients / torch.nn.functional.pad(L, padding, value=1.0)[:, :, None]


def balance(
    L: Tensor, model: LocalModel, weights: Tensor, new: Sample, curvature: Tensor, first: Tensor
) -> Tensor:
    """The next scales L `(B, m)`, which give every f_j / L_j the same curvature along the move.

    Only their ratios change: the Lagrangian keeps its scale, so that old pairs stay valid.

    Args:
        weights: The step's multipliers, `(B, m + k)`.
        new: Where the move ended.
        curvature: The pair's ⟨s, y⟩, `(B,)`.
        first: Whether this is a member's first move, `(B,)`. After the first, L_j falls only
            gradually.
    """
    m = L.shape[1]
    old_rows = model.rows[:, :m]
    rows = divided(new.gradients[:, :m], L)
    weights = weights[:, :m]
    observed = dot(rows - old_rows, (new.point - model.point)[:, None]).abs() / curvature[:, None]
    slopes = (rows * (model.stretch / model.metric.diagonal.sqrt())[:, None]).norm(dim=2)
    floor = (slopes / dot(weights, slopes)[:, None] / _STEEPEST).nan_to_num(1.0)
    floor = floor.where(first[:, None], floor.clamp(min=_FALL)).clamp(1 / _GROWTH, 1)
    factors = observed.maximum(floor)
    return (L * factors / dot(weights, factors)[:, None]).clamp(RANGE[0] ** 2, RANGE[1] ** 2)
