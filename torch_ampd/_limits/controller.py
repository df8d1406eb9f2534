"""From a limit's values to its groups' multipliers. docs/method.md has the equations.

A multiplier ξ weighs a group's normalised gradient, beside 1 for the tasks together, on average
over all steps. It is positive at the upper side and negative at the lower one. It has two parts:

- The *need* is the weight that would keep the value where it is. It is learnt from step to step.
- The *push* closes the gap to the *aim*, a point just inside the side, in a few steps.

Gaps are measured in a *unit*: what those few steps can change, or the value's noise if that is
more. So nothing here depends on the value's own units, or on the optimizer's.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_ampd._limits.observations import Observations
from torch_ampd._limits.pace import Moment
from torch_ampd._limits.series import LAG, RATE, SIGNIFICANT, TOLERANCE, Series
from torch_ampd._utils.columns import TINY, Mask, Vector, clip

# A gap is to be closed in this many steps.
HORIZON = 5.0
# A gap counts as at most this many units, so that a far value does not take all the weight at once.
# A group that is as far inside its aim is slack, and its need is dropped.
_MOST_PUSH = 3.0
# Outside the aim, a need grows no faster than a gap of this many units would make it. See `_brake`.
_BRAKE = 1 / 3
# A value's latest change counts in the need as if it went on for this many steps, as momentum makes
# it do. See `_against_rise`.
_RISE_STEPS = 8.0
# The aim is inside the side by at most this share of one value's noise, or the first few values,
# whose mean is very unsure, would have to meet a far tighter limit than the user's.
_MOST_MARGIN = 1 / 3
# No multiplier is larger, so that a limit which cannot be met leaves the run finite.
_LARGEST = 1000.0
# The sign of the way out, at the lower side and at the upper one.
OUTWARD = np.array([[-1.0], [1.0]])


class Standing(NamedTuple):
    """Where the groups stand before a step."""

    aims: Vector  # `(2, groups)`, for the lower side and the upper one.
    excess: Vector  # `(2, groups)`: how far beyond each aim the value is heading. Negative inside.
    unit: Vector  # The excess whose push is as much weight as the tasks and the need together.
    reach: Vector  # How far a step on a group's gradient alone is predicted to move its entry.

    def aim(self, upper: Mask) -> Vector:
        """Each group's aim: the upper one where `upper` is set, and the lower one elsewhere."""
        return np.where(upper, self.aims[1], self.aims[0])


@dataclass
class Controller:
    """The state of some of a limit's groups. Every vector has one number for each of them."""

    entries: Series  # The statistics of the groups' entries in the training batches.
    need: Vector  # The multiplier that would keep the value where it is.
    spacing: Vector  # The mean number of steps from one batch that has the group to the next.
    observed: Observations | None = None  # `None` until the user observes the limit.
    sampled: bool = False  # Whether these groups are one batch's, and stand for all the others.

    @staticmethod
    def empty(groups: int) -> "Controller":
        return Controller(Series.empty(groups), np.zeros(groups), np.ones(groups))

    def controlled(self, entry: Vector) -> Vector:
        """The value that goes with an entry: the entry itself, or what would be observed there."""
        return entry if self.observed is None else self.observed.predicted(entry)

    @property
    def value(self) -> Vector:
        """Each group's present value, from its smoothed entry."""
        return self.controlled(self.entries.smooth)

    def length(self, xi: Vector) -> float:
        """The usual norm of the gradient that these multipliers give, over the whole limit."""
        return math.sqrt(xi @ (xi * self.spacing ** (1 + self.sampled)))

    def standing(self, sides: Vector, scales: Vector, moment: Moment) -> Standing:
        """Where the groups stand, given their `sides` `(2, groups)` and their gradients' norms."""
        aims = self._aims(sides)
        reach = moment.reach(scales)
        coming = self.controlled(self.entries.coming()) if moment.momentum else self.value
        excess = OUTWARD * (coming - aims) * (self.entries.count > 0)
        return Standing(aims, excess, self._unit(self.entries.leverage(reach)), reach)

    def multipliers(self, standing: Standing) -> Vector:
        """ξ `(groups,)` for the coming step: the need plus the push, and 0 for a slack group."""
        push = (1 + np.abs(self.need)) * np.minimum(standing.excess / standing.unit, _MOST_PUSH)
        low, high = clip(OUTWARD * self.need + push, 0, _LARGEST)
        return high - low

    def update(self, entry: Vector, standing: Standing, xi: Vector, moment: Moment) -> None:
        """Learn from a step that had this `standing` and the multipliers ξ.

        `entry` `(groups,)` is the step's, with NaN for absent groups.
        """
        entries, pace = self.entries, moment.pace
        present = np.isfinite(entry)
        # Until its third step a value's noise is unknown, and so is the meaning of its changes.
        learns = present & (entries.count * self.spacing > 2) & (pace.rate > 0)
        before = self.value
        if pace.rate < pace.before:  # At a lower learning rate the value cannot move so fast.
            entries.fastest = entries.fastest * (pace.felt(pace.rate) / pace.felt(pace.before))
        entries.add(entry, present, self.spacing, standing.reach)
        upper = np.where(xi != 0, xi > 0, standing.excess[1] > standing.excess[0])
        rise = self._against_rise(before, self.value, upper, standing) * moment.momentum
        if (observed := self.observed) is not None:
            observed.age = observed.age + present * self.spacing
            # The first observation may be wild, so it teaches the need nothing.
            learns &= (observed.waiting == 0) | (observed.noise > 0)
            self.take_observations(present)
        # The need is learnt through its *level*, ± log(1 + |need|). So it moves by factors, and a
        # change and its opposite cancel exactly.
        level = np.copysign(np.log1p(np.abs(self.need)), self.need)
        level += learns * self._lesson(level, rise, upper, standing, xi)
        need = np.copysign(np.expm1(np.minimum(np.abs(level), math.log1p(_LARGEST))), level)
        # A need lasts only while the value is near the side that it pushes away from.
        near = standing.excess > -_MOST_PUSH * standing.unit
        low, high = np.maximum(OUTWARD * need, 0) * near
        self.need = high - low

    def rescale(self, chosen: Mask, before: Vector, after: Vector) -> None:
        """Adjust the `chosen` groups' needs as their scales change from `before` to `after`.

        That keeps the factor on the value, which is its price, as it was. The ratio is clipped,
        since a scale that jumps may have new units.
        """
        ratio = np.divide(after, before, np.ones_like(after), where=chosen & (before > 0))
        self.need = self.need * clip(ratio, 1 - RATE, 1 + RATE)

    def take_observations(self, present: Mask) -> None:
        """Take in the observations that are waiting for these groups."""
        entries, observed = self.entries, self.observed
        if observed is not None and (due := present & (observed.waiting > 0)).any():
            observed.take_in(due, entries.smooth, entries.noise + HORIZON * entries.speed)

    def _lesson(
        self, level: Vector, rise: Vector, upper: Mask, standing: Standing, xi: Vector
    ) -> Vector:
        """The change in each need's level, toward the weight that would keep the value at its aim.

        The change is linear in the latest value, with a divisor fixed before the batch, so skewed
        noise gives it no bias. `rise` comes from `_against_rise`, and `upper` says which groups are
        at their upper side.
        """
        gap = standing.excess.max(0) / standing.unit
        error = self.controlled(self.entries.last) - standing.aim(upper)
        change = error / standing.unit / np.maximum(np.abs(gap) / _MOST_PUSH, 1)
        # A group that had no weight cannot have had too much, so its level may fall only to 0.
        least = np.where(upper, np.maximum(change, -level), np.minimum(change, -level))
        change = np.where(xi != 0, change, least) / self._brake(gap) + rise
        # The need learns slowly from late news, as of a rare group or from observations. Otherwise
        # it would swing.
        delay = 2 * (self.spacing - 1) + (0 if self.observed is None else self.observed.spacing)
        return change * self.spacing / (LAG * self.entries.settled + delay)

    def _against_rise(
        self, before: Vector, after: Vector, upper: Mask, standing: Standing
    ) -> Vector:
        """The push that would have stopped the values' latest change, from `before` to `after`.

        Added to the need, it gives a value that is running toward its side the right weight by the
        time it is there. A rare group's value moves mostly for other reasons, and counts for less.
        """
        # A spike and the slower fall that undoes it must cancel, or rare events would be lost. So
        # the result is f(after) − f(before), for a function f that ignores the present speed.
        leverage = np.minimum(self.entries.leverage(standing.reach), standing.reach)
        outward = np.where(upper, 1, -1)
        rarity = np.sqrt(self.spacing)
        gaps = outward * (np.stack([before, after]) - standing.aim(upper)) / self._unit(leverage)
        braked = _BRAKE / rarity * np.arcsinh(gaps * rarity / _BRAKE)  # The integral of 1 / brake.
        start, end = np.where(gaps > 0, braked, np.maximum(gaps, -_MOST_PUSH))
        return _RISE_STEPS * outward * (end - start) / rarity

    def _brake(self, gap: Vector) -> Vector:
        """What to divide the need's growth by, for a `gap` in units. It is 1 inside the aim.

        More weight on a value that is already on its way is no faster, and is slow to shed
        afterwards.
        """
        return np.hypot(1, clip(gap, 0, _MOST_PUSH) * np.sqrt(self.spacing) / _BRAKE)

    def _unit(self, leverage: Vector) -> Vector:
        """The unit of a gap: what the horizon's steps can change, or the noise if that is more."""
        entries, observed = self.entries, self.observed
        noise = SIGNIFICANT * entries.noise * np.sqrt(self.spacing)
        unit = entries.settled * np.hypot(HORIZON * leverage, noise)
        if observed is not None:
            unit = np.hypot(observed.ratio * unit, SIGNIFICANT * observed.noise)
        return unit + TINY

    def _aims(self, sides: Vector) -> Vector:
        """The `sides` `(2, groups)`, moved inward by the values' sampling error.

        An error that is well within the tolerance is ignored, and no aim passes the sides' middle.
        """
        entries, observed = self.entries, self.observed
        margin = np.maximum(_margin(entries) - TOLERANCE / 2 * np.abs(sides), 0)
        if observed is not None:
            margin = np.where(observed.count > 0, _margin(observed), margin)
        return sides - OUTWARD * np.minimum(margin, (sides[1] - sides[0]) / 2)


def _margin(values: Series | Observations) -> Vector:
    """A few standard errors of the values' mean, up to `_MOST_MARGIN` of one value's noise."""
    return values.noise * np.minimum(SIGNIFICANT / np.sqrt(values.count + 1), _MOST_MARGIN)
