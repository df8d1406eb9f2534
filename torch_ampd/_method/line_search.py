"""Whether to accept a trial point, and how far to go back if not.

The merit of objective j is f_j / L_j + Σ ρ_i violation_i, where L_j is the objective's scale and
ρ_i is the penalty of the nonlinear row i. With a reference r there is one merit, with
max_j (f_j − r_j) in the place of f_j.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.problem import Problem, Sample, Sides
from torch_ampd._utils.batch import dot

# A value may be off by this many units of rounding, because of the sums inside it.
_ROUNDING = 16
# A change of this many units of rounding is real, however large the terms that cancel in it.
_RESOLVED = 1000
# The share of the predicted fall that a step must deliver (Armijo's rule).
_SUFFICIENT = 1e-4
# At each step the ceiling keeps this share of its lead over the current levels. A merit may rise up
# to the ceiling, which lets full steps follow a curved valley.
_CEILING_MEMORY = 0.5
# A rejection leaves at most this share of the step.
_LONGEST = 0.5
# The first rejection leaves at least this share, as overflow exaggerates how much too long a step
# was. Each later rejection may cut by this factor more, down to `_SHORTEST_EVER`.
_SHORTEST = 0.1
_SHORTEST_EVER = 1e-3
# After this many rejections, each further one squares `_LONGEST`. On a plateau, interpolation would
# only ever halve the step.
_PATIENT = 2
# A step that must raise the objectives to meet the rows is accepted if it leaves less than this
# share of the violation.
_RESTORED = 0.5
# Off the nonlinear rows an objective may plunge, which must not pay for leaving them. So its fall
# counts only up to this many times the change of its linear model.
_WINDFALL = 3.0
# A row is beside a pole if it ends a move this many times as steep as it was on average.
_POLE = 100.0
# A move is short if linear models miss by less than this share of what it could have changed.
_NEARLY_LINEAR = 0.1


class Merit(NamedTuple):
    """What weighs the objectives against the violations."""

    L: Tensor  # (B, m): each objective's scale, by which it is divided.
    penalties: Tensor  # (B, k): ρ, the cost of each unit by which a nonlinear row is missed.

    def of(self, levels: Tensor) -> Tensor:
        """The merits `(B, m)` of `levels` `(B, m + k)`, or of a difference of levels."""
        m = self.L.shape[1]
        return levels[:, :m] / self.L + self.cost(levels)

    def cost(self, levels: Tensor) -> Tensor:
        """The part `(B, 1)` of every merit that is due to the violations."""
        return dot(self.penalties, levels[:, self.L.shape[1] :])[:, None]


class Verdict(NamedTuple):
    """What the line search makes of a trial point."""

    accepted: Tensor  # (B,)
    ceiling: Tensor  # (B, m + k): the next ceiling, if the point is accepted.
    factor: Tensor  # (B,): the factor that shortens the step, if the point is rejected.
    culprit: Tensor  # (B,): the objective that asks for the shortest step.


def levels(values: Tensor, sides: Sides, reference: Tensor | None) -> Tensor:
    """What should fall `(B, m + k)`: each f_j or the largest f_j − r_j, and each violation."""
    objectives = values[:, : values.shape[1] - len(sides)]
    if reference is not None:
        objectives = (objectives - reference).amax(1, keepdim=True).expand_as(objectives)
    return torch.cat([objectives, sides.violations(values)], 1) if len(sides) else objectives


def rounding(problem: Problem, here: Sample, trial: Sample) -> Tensor:
    """The likely rounding of values `(B, m + k)`, which may be small differences of large terms.

    The terms are |f|, |g| · |x| and |x| · |H| |x|, for the value f, its gradient g and its Hessian
    H. The move from `here` to `trial` gives a lower bound on the last. Products are taken entry by
    entry, so that a large variable excuses no error in a small one.
    """
    size = here.point.abs().maximum(trial.point.abs())
    stride = ((trial.point - here.point).abs() / size).nan_to_num(0.0).amax(1)[:, None, None]
    hessian_times_x = ((trial.gradients - here.gradients).abs() / stride).nan_to_num(0.0, 0.0)
    curvature_term = dot(hessian_times_x, here.point.abs()[:, None])
    # Beside a pole the trial's gradient is vast, and must not excuse the rise that it confirms.
    shown_change = dot(trial.gradients - here.gradients, (trial.point - here.point)[:, None]).abs()
    unresolved = shown_change <= _RESOLVED * problem.eps * curvature_term
    terms = here.terms + curvature_term.where(unresolved, 0)
    terms[:, terms.shape[1] - len(problem.sides) :] += problem.sides.side.abs()
    return _ROUNDING * problem.eps * terms


def judge(
    problem: Problem,
    merit: Merit,
    here: Sample,
    trial: Sample,
    ceiling: Tensor,
    rejections: Tensor,
    reference: Tensor | None,
    weights: Tensor,
) -> Verdict:
    """The verdict on `trial`, a point on the step from `here`.

    Args:
        ceiling: A running mean of past levels, `(B, m + k)`. A merit may rise, but not above the
            merit of the ceiling.
        rejections: The trials rejected since `here` was accepted, `(B,)`.
        reference: The point r `(B, m)`, if the goal is max_j (f_j − r_j).
        weights: The step's multipliers, `(B, m + k)`.
    """
    m = merit.L.shape[1]
    sides = problem.sides
    linear = here.values + dot(here.gradients, (trial.point - here.point)[:, None])
    old, new, predicted = (levels(v, sides, reference) for v in (here.values, trial.values, linear))
    noise = rounding(problem, here, trial)
    if reference is not None:
        noise[:, :m] = noise[:, :m].amax(1, keepdim=True)
    change = new - old
    if len(sides):
        largest_fall = _WINDFALL * (predicted - old)[:, :m].abs() + merit.L * merit.cost(old)
        change[:, :m].clamp_(min=-largest_fall)
    rise = merit.of(change)
    slope = merit.of(predicted - old).clamp(max=0)
    allowed_rise = merit.of(ceiling - old).clamp(min=0) + _SUFFICIENT * slope + merit.of(noise)
    too_high = ~(rise <= allowed_rise)  # Written so that NaN is too high.
    accepted = ~too_high.any(1)
    if reference is not None:
        accepted |= _along_a_ridge(merit, here, trial, linear, weights[:, :m], change)
    if len(sides):
        before, after = merit.cost(old)[:, 0], merit.cost(new)[:, 0]
        accepted |= (predicted[:, :m] > old[:, :m]).all(1) & (after < _RESTORED * before)
        accepted &= ~_at_a_pole(here, trial, old[:, m:], new[:, m:])
    accepted &= trial.finite

    # The next trial goes to the minimum of the parabola that fits both merits and the first slope.
    factor = (slope / (slope - rise) / 2).nan_to_num(0.0).where(too_high, 1)
    factor, culprit = factor.min(1)
    factor = factor.where(trial.finite, 0)
    # The edge of a function's domain is usually nearer than overflow makes a minimum seem.
    power = (rejections + trial.finite).clamp(min=1)
    shortest = (_SHORTEST ** power.double()).clamp(min=_SHORTEST_EVER)
    squarings = (rejections - _PATIENT).clamp(min=0).double()
    longest = _LONGEST ** (2.0**squarings)
    factor = factor.minimum(longest).maximum(shortest)

    lead = ceiling - new
    lead = lead if len(sides) else lead.clamp(min=0)
    return Verdict(accepted, new + _CEILING_MEMORY * lead, factor, culprit)


def _along_a_ridge(
    merit: Merit, here: Sample, trial: Sample, linear: Tensor, weights: Tensor, change: Tensor
) -> Tensor:
    """Whether a short move lowers the weighted sum, though it may raise the largest f_j − r_j.

    An f_j that has little weight would otherwise stop, by its curvature alone, every step along
    the ridge where it is level with the others (the Maratos effect). The next step puts it right.
    """
    m = weights.shape[1]
    span = here.gradients[:, :m].norm(dim=2) * (trial.point - here.point).norm(dim=1)[:, None]
    short = ((trial.values - linear)[:, :m] <= _NEARLY_LINEAR * span.amax(1, keepdim=True)).all(1)
    rise = dot(weights, (trial.values - here.values)[:, :m] / merit.L) + merit.cost(change)[:, 0]
    return short & (rise < 0)


def _at_a_pole(here: Sample, trial: Sample, before: Tensor, after: Tensor) -> Tensor:
    """Whether a violation has shot up from `before` to `after` `(B, k)`, as it does beside a pole.

    The merit cannot tell, since a row that was slack has no penalty.
    """
    k = before.shape[1]
    rise = (trial.values - here.values)[:, -k:].abs()
    slope = dot(trial.gradients[:, -k:], (trial.point - here.point)[:, None]).abs()
    return ((after - before > here.values[:, -k:].abs()) & (slope > _POLE * rise)).any(1)
