"""Whether to accept a trial point, and how far to go back if not.

The merit of objective j is f_j / L_j + Σ ρ_i violation_i, over the nonlinear rows i. With a
reference r there is one merit, with max_j (f_j − r_j) in the place of f_j.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.problem import Problem, Sample, Sides
from torch_ampd._utils.batch import dot

# Units of rounding allowed in a value, for the sums inside it.
_ROUNDING = 16
# A change of this many is real, whatever the terms.
_RESOLVED = 1000
# The share of the predicted fall that a step must deliver (Armijo's rule).
_SUFFICIENT = 1e-4
# The share of its lead over the current values that the ceiling keeps at each step.
_CEILING_MEMORY = 0.5
# A rejection shortens the step to at most this share. The first leaves at least a tenth, and
# later ones less, down to the last of these: overflow exaggerates how much too long it was.
_LONGEST = 0.5
_SHORTEST = 0.1, 1e-3
# After this many, each squares the first share: on a plateau a parabola only ever halves the step.
_PATIENT = 2
# A step that must raise the objectives to meet the rows is good if it leaves this much violation.
_RESTORED = 0.5
# With nonlinear rows, an objective's fall counts up to this many times its linear model's change.
_WINDFALL = 3.0
# A row is beside a pole if it ends a move this many times as steep as it was on average.
_POLE = 100.0
# A move is short if linear models miss by less than this share of what it could have changed.
_NEARLY_LINEAR = 0.1


class Merit(NamedTuple):
    """What weighs the objectives against the violations."""

    L: Tensor  # (B, m)
    penalties: Tensor  # (B, k): ρ.

    def of(self, levels: Tensor) -> Tensor:
        """The merits `(B, m)` of `levels`, or of their differences."""
        m = self.L.shape[1]
        return levels[:, :m] / self.L + self.cost(levels)

    def cost(self, levels: Tensor) -> Tensor:
        """The violations' part `(B, 1)`."""
        return dot(self.penalties, levels[:, self.L.shape[1] :])[:, None]


class Verdict(NamedTuple):
    """What the line search makes of a trial point."""

    accepted: Tensor  # (B,)
    ceiling: Tensor  # (B, m + k): the next, if so.
    factor: Tensor  # (B,): on the step, if not.
    culprit: Tensor  # (B,): the objective that asks for the shortest step.


def levels(values: Tensor, sides: Sides, reference: Tensor | None) -> Tensor:
    """What should fall `(B, m + k)`: each f_j or the largest f_j − r_j, and each violation."""
    objectives = values[:, : values.shape[1] - len(sides)]
    if reference is not None:
        objectives = (objectives - reference).amax(1, keepdim=True).expand_as(objectives)
    return torch.cat([objectives, sides.violations(values)], 1) if len(sides) else objectives


def rounding(problem: Problem, here: Sample, trial: Sample) -> Tensor:
    """The likely rounding of values `(B, m + k)`, which may be small differences of large terms.

    The terms are |f|, |g| · |x| and |x| · |H| |x|. The move gives a lower bound on the last, and no
    entry's size is ever multiplied by another's slope or curvature.
    """
    size = here.point.abs().maximum(trial.point.abs())
    stride = ((trial.point - here.point).abs() / size).nan_to_num(0.0).amax(1)[:, None, None]
    bend = ((trial.gradients - here.gradients).abs() / stride).nan_to_num(0.0, 0.0)
    bent = dot(bend, here.point.abs()[:, None])
    # Beside a pole the trial's gradient is vast, and must not excuse the rise that it confirms.
    real = dot(trial.gradients - here.gradients, (trial.point - here.point)[:, None]).abs()
    terms = here.terms + bent.where(real <= _RESOLVED * problem.eps * bent, 0)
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
    """The verdict on `trial`.

    The ceiling `(B, m + k)` is a running mean of past levels. A merit may rise, but not above that
    of the ceiling. `rejections` `(B,)` counts those since the last accepted point. The step
    had these `weights` `(B, m + k)`.
    """
    m, sides = merit.L.shape[1], problem.sides
    linear = here.values + dot(here.gradients, (trial.point - here.point)[:, None])
    old, new, hoped = (levels(v, sides, reference) for v in (here.values, trial.values, linear))
    noise = rounding(problem, here, trial)
    if reference is not None:
        noise[:, :m] = noise[:, :m].amax(1, keepdim=True)
    change = new - old
    if len(sides):  # Off the rows an objective may plunge, which must not pay for leaving them.
        change[:, :m].clamp_(
            min=-_WINDFALL * (hoped - old)[:, :m].abs() - merit.L * merit.cost(old)
        )
    rise, slope = merit.of(change), merit.of(hoped - old).clamp(max=0)
    too_high = ~(
        rise <= merit.of(ceiling - old).clamp(min=0) + _SUFFICIENT * slope + merit.of(noise)
    )
    accepted = ~too_high.any(1)
    if reference is not None:
        accepted |= _along_a_ridge(merit, here, trial, linear, weights[:, :m], change)
    if len(sides):
        before, after = merit.cost(old)[:, 0], merit.cost(new)[:, 0]
        accepted |= (hoped[:, :m] > old[:, :m]).all(1) & (after < _RESTORED * before)
        accepted &= ~_at_a_pole(here, trial, old[:, m:], new[:, m:])
    accepted &= trial.finite

    # The least point of the parabola through the two values, with the slope at the first.
    factor = (slope / (slope - rise) / 2).nan_to_num(0.0).where(too_high, 1)
    factor, culprit = factor.min(1)
    factor = factor.where(trial.finite, 0)
    # The edge of a function's domain is usually nearer than overflow makes a minimum seem.
    power = (rejections + trial.finite).clamp(min=1)
    shortest = (_SHORTEST[0] ** power.double()).clamp(min=_SHORTEST[1])
    lead = ceiling - new
    lead = lead if len(sides) else lead.clamp(min=0)
    longest = _LONGEST**2.0 ** (rejections - _PATIENT).clamp(min=0).double()
    factor = factor.minimum(longest).maximum(shortest)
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
    """Whether a violation `(B, k)` has shot up. A row that was slack has no penalty to say so."""
    k = before.shape[1]
    rise = (trial.values - here.values)[:, -k:].abs()
    slope = dot(trial.gradients[:, -k:], (trial.point - here.point)[:, None]).abs()
    return ((after - before > here.values[:, -k:].abs()) & (slope > _POLE * rise)).any(1)
