"""From a limit's values to its groups' multipliers. docs/limits.md has the idea and the equations.

A multiplier ξ weighs a group's normalised gradient, beside 1 for the tasks together, on average
over all steps. It is positive at the upper side and negative at the lower one. It is the *need*,
which would hold the value where it is, plus a push that closes the gap in a few steps.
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
# A gap counts as at most this many units. As far inside, a group has no need at all.
_MOST_PUSH = 3.0
# Outside its aim, a need grows no faster than this push would make it.
_BRAKE = 1 / 3
# A value's latest change counts in the need as if it went on for this many steps.
_RISE_STEPS = 8.0
# No multiplier is larger, so that a limit which cannot be met leaves the run finite.
_LARGEST = 1000.0
# Arrays `(2, groups)` have a row for the lower side and one for the upper side.
OUTWARD = np.array([[-1.0], [1.0]])


class Standing(NamedTuple):
    """Where the groups stand before a step."""

    aims: Vector  # `(2, groups)`
    excess: Vector  # How far the value is heading beyond each aim, `(2, groups)`.
    unit: Vector  # The excess that is worth as much weight as the tasks and the need together.
    reach: Vector  # How far a step on a group's gradient alone promises to move its entry.

    def aim(self, upper: Mask) -> Vector:
        """Each group's aim: the upper one where `upper` is set, and the lower one elsewhere."""
        return np.where(upper, self.aims[1], self.aims[0])


@dataclass
class Controller:
    """The state of some of a limit's groups. Vectors have an entry for each of those."""

    entries: Series
    need: Vector
    spacing: Vector  # The mean number of steps from one batch that has the group to the next.
    observed: Observations | None = None
    sampled: bool = False  # Whether these groups are one batch's, and stand for all the others.

    @staticmethod
    def empty(groups: int) -> "Controller":
        return Controller(Series.empty(groups), np.zeros(groups), np.ones(groups))

    def controlled(self, entry: Vector) -> Vector:
        """The value that is to be held, given its entry. Observations may say otherwise."""
        return entry if self.observed is None else self.observed.predicted(entry)

    @property
    def value(self) -> Vector:
        return self.controlled(self.entries.smooth)

    def length(self, xi: Vector) -> float:
        """The usual norm of the gradient that these multipliers give, over the whole limit."""
        return math.sqrt(xi @ (xi * self.spacing ** (1 + self.sampled)))

    def standing(self, sides: Vector, scales: Vector, moment: Moment) -> Standing:
        """`sides` are `(2, groups)`, and `scales` are the norms of the groups' gradients."""
        aims, reach = self._aims(sides), moment.reach(scales)
        coming = self.controlled(self.entries.coming()) if moment.momentum else self.value
        excess = OUTWARD * (coming - aims) * (self.entries.count > 0)
        return Standing(aims, excess, self._unit(self.entries.leverage(reach)), reach)

    def multipliers(self, standing: Standing) -> Vector:
        """ξ for the coming step."""
        push = (1 + np.abs(self.need)) * np.minimum(standing.excess / standing.unit, _MOST_PUSH)
        low, high = clip(OUTWARD * self.need + push, 0, _LARGEST)
        return high - low

    def update(self, entry: Vector, standing: Standing, xi: Vector, moment: Moment) -> None:
        """Take in the entry, with NaN for absent groups, of a step that had the multipliers ξ."""
        entries, present, pace = self.entries, np.isfinite(entry), moment.pace
        # Until its third step a value's noise is unknown, and so is the meaning of its changes.
        learns = present & (entries.count * self.spacing > 2) & (pace.rate > 0)
        before = self.value
        if pace.rate < pace.before:  # The value can no longer move so fast.
            entries.fastest = entries.fastest * (pace.felt(pace.rate) / pace.felt(pace.before))
        entries.add(entry, present, self.spacing, standing.reach)
        upper = np.where(xi != 0, xi > 0, standing.excess[1] > standing.excess[0])
        rise = self._against_rise(before, self.value, upper, standing) * moment.momentum
        if (observed := self.observed) is not None:
            observed.age = observed.age + present * self.spacing
            learns &= (observed.waiting == 0) | (observed.noise > 0)  # The first may be wild.
            self.take_observations(present)
        # A need moves by factors of 1 + |need|, so that a change and its opposite cancel exactly.
        level = np.copysign(np.log1p(np.abs(self.need)), self.need)
        level += learns * self._lesson(level, rise, upper, standing, xi)
        need = np.copysign(np.expm1(np.minimum(np.abs(level), math.log1p(_LARGEST))), level)
        near = standing.excess > -_MOST_PUSH * standing.unit
        low, high = np.maximum(OUTWARD * need, 0) * near
        self.need = high - low

    def rescale(self, chosen: Mask, before: Vector, after: Vector) -> None:
        """Keep the `chosen` groups' prices as they were, when the norms of their gradients drift.

        A norm that has jumped has not drifted: its units may be new.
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
        """The change in each level, toward the weight that would have held the value at its aim.

        It is linear in the latest value, with a divisor fixed before the batch, so skewed noise
        gives it no bias. `upper` says which side each group is at.
        """
        gap = standing.excess.max(0) / standing.unit
        error = self.controlled(self.entries.last) - standing.aim(upper)
        change = error / standing.unit / np.maximum(np.abs(gap) / _MOST_PUSH, 1)
        # A group with no weight cannot have had less.
        least = np.where(upper, np.maximum(change, -level), np.minimum(change, -level))
        change = np.where(xi != 0, change, least) / self._brake(gap) + rise
        # News that comes late, of a rare group or from observations, would set the need swinging.
        delay = 2 * (self.spacing - 1) + (0 if self.observed is None else self.observed.spacing)
        return change * self.spacing / (LAG * self.entries.settled + delay)

    def _against_rise(
        self, before: Vector, after: Vector, upper: Mask, standing: Standing
    ) -> Vector:
        """The push that would have stopped a value's latest change.

        It gives a value that is running toward its side the right weight by the time it is there.
        A rare group's value moves mostly for other reasons, and counts for less.
        """
        # A spike and the slower fall that undoes it must cancel, or rare events would be lost. So
        # this is a difference of heights, in a unit that does not depend on the present speed.
        leverage = np.minimum(self.entries.leverage(standing.reach), standing.reach)
        outward, rarity = np.where(upper, 1, -1), np.sqrt(self.spacing)
        gaps = outward * (np.stack([before, after]) - standing.aim(upper)) / self._unit(leverage)
        braked = _BRAKE / rarity * np.arcsinh(gaps * rarity / _BRAKE)  # The integral of 1 / brake.
        start, end = np.where(gaps > 0, braked, np.maximum(gaps, -_MOST_PUSH))
        return _RISE_STEPS * outward * (end - start) / rarity

    def _brake(self, gap: Vector) -> Vector:
        """More weight on a value that is already on its way is no faster, and slow to shed."""
        return np.hypot(1, clip(gap, 0, _MOST_PUSH) * np.sqrt(self.spacing) / _BRAKE)

    def _unit(self, leverage: Vector) -> Vector:
        """What the steps of the horizon can change, or the noise if that is more."""
        entries, observed = self.entries, self.observed
        noise = SIGNIFICANT * entries.noise * np.sqrt(self.spacing)
        unit = entries.settled * np.hypot(HORIZON * leverage, noise)
        if observed is not None:
            unit = np.hypot(observed.ratio * unit, SIGNIFICANT * observed.noise)
        return unit + TINY

    def _aims(self, sides: Vector) -> Vector:
        """The sides, moved inward by what the batches or the observations cannot resolve."""
        entries, observed = self.entries, self.observed
        margin = np.maximum(_margin(entries) - TOLERANCE / 2 * np.abs(sides), 0)
        if observed is not None:
            margin = np.where(observed.count > 0, _margin(observed), margin)
        return sides - OUTWARD * np.minimum(margin, (sides[1] - sides[0]) / 2)


def _margin(values: Series | Observations) -> Vector:
    """Some standard errors of the values' mean, and at most a third of one value's noise."""
    return values.noise * np.minimum(SIGNIFICANT / np.sqrt(values.count + 1), 1 / 3)
