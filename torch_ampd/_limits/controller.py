"""From a limit's values to its multipliers, by a proportional-integral controller.

It needs no dual learning rate, since both of its ends are normalised: the violation by the value's
noise, and the limit's gradient by its running norm. docs/limits.md has the equations.
"""

import math
from dataclasses import dataclass

import numpy as np

from torch_ampd._limits.group_scales import Vector
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.running_value import STEPS, RunningValue, outside
from torch_ampd._limits.step_sizes import StepSizes

# The gains. Their ratio is the time in which a violation is meant to fall by a factor e.
_PROPORTIONAL, _INTEGRAL = 0.6, 0.03
# Both fall as this power of a decaying learning rate. At an equality they do not, since an error
# of either sign is a violation there, and the end of the run must undo any overshoot.
_DECAY_POWER = 0.25
# A scale that changes by more than this factor at once has not drifted: its units may be new.
_DRIFT = 1.25
# After about this many steps the integral starts to average the noise over longer times.
_YOUTH = 1000
# The most that one value moves the integral, and the most penalty that it gets.
_MOST_PUSH, _MOST_PENALTY = 0.9, 30.0
# Below the knee a multiplier grows by additions, and above it by factors.
_KNEE, _LARGEST = 0.2, 1000.0
# The aim is this many standard errors inside a side, and at most this share of one batch's noise.
_MARGIN, _MOST_MARGIN = 3.0, 0.25
# An error of this share of the side is tolerated, and needs no margin.
_TOLERATED = 0.025
# The penalty begins this many times the noise beyond the aim. Where it is urgent, it takes a
# value's swings for noise only after about this many steps.
_QUIET, _DOUBTING = 9.0, 4000
# The penalty on a violation that is as large as ten steps can change.
_PENALTY = 2.0
# Groups are rivals if their sum changes by less than this share of what they do, in a running sum.
_RIVALS, _RIVALRY_DECAY = 0.3, 0.95
# Rivals swing for about this many steps. An observation is then a chance point of a swing, so their
# penalty goes by the entry.
_SWINGING = 200
# Stands for an open side, so that no formula meets an infinity.
FAR = 1e100
# Arrays `(2, groups)` have a row for the lower side and one for the upper side.
_OUTWARD = np.array([[-1.0], [1.0]])


@dataclass
class Controller:
    """The state of some of a limit's groups. Vectors have an entry for each of those.

    A multiplier ξ weighs a group's normalised gradient, beside 1 for the tasks together, on
    average over all steps. It is positive at the upper side and negative at the lower one. The
    integral is its *level*, log(1 + |ξ| / knee) with the sign of ξ.

    In the methods, `sides` are `(2, groups)`, and `scales` are the norms of the groups' gradients.
    """

    groups: int  # Of the whole limit.
    value: RunningValue  # Of the entry.
    integral: Vector
    gap: Vector  # How far the value's mean lay outside the sides, as those were at the last step.
    observed: Observations | None = None
    sampled: bool = False  # Whether these groups are one batch's, and stand for all the others.
    # The usual size of the change of the groups' sum, and of their changes as a vector.
    changes: tuple[float, float] = (0.0, 0.0)

    @property
    def held(self) -> RunningValue:
        """The value that is to be held: the entry's, or the one predicted from observations."""
        return self.value if self.observed is None else self.observed.seen(self.value)

    def weights(
        self, sides: Vector, scales: Vector, sizes: StepSizes, entry: Vector | None = None
    ) -> Vector:
        """ξ for the coming step, whose `entry` may be known. It is 0 where there is no gradient."""
        value = self.held
        aims = self._aims(value, sides)
        excess, unit = self._excess(value, aims)
        gain = _PROPORTIONAL * _pace(sides, sizes)
        xi = self._xi(self._pushed(gain * np.arcsinh(excess / unit)))
        if sizes.latest and (self.sampled or self.integral.any()):
            xi += self._penalty(value, aims, STEPS * sizes.mean * scales, entry)
        return xi * (scales > 0)

    def update(
        self, entry: Vector, sides: Vector, scales: Vector, sizes: StepSizes, clock: int
    ) -> None:
        """Take in a step's entry, with NaN for absent groups."""
        value, observed, values = self.held, self.observed, entry
        # What built up against a side that was far off says nothing about a much looser one.
        kept = (self.gap <= value.noise) | (outside(value.mean, sides) > self.gap / 2)
        self.integral = self.integral * kept
        # A group that few steps have makes up for those between, until it has had time to settle.
        gain = np.minimum(_INTEGRAL / np.maximum(value.presence, 1 / FAR), _PROPORTIONAL)
        if observed is not None:
            observed.advance(np.where(np.isfinite(entry), self.value.tamed(entry), np.nan))
            value, values = self.held, observed.predicted(entry)
        aims = self._aims(value, sides)
        gain = gain if observed is None else gain / observed.delay(aims)

        # The divisor is known before the batch is, so skewed noise gives the integral no bias.
        excess, unit = self._excess(value, aims, earlier=True)
        # Once the limit outweighs the tasks, more weight is no faster, and takes long to shed.
        xi = self._xi(self.integral)
        brake = 1 + math.sqrt(xi @ (xi / value.presence if self.sampled else xi))
        divisor = np.hypot(
            unit * np.sqrt(1 + value.count / _YOUTH), np.maximum(brake * excess, -excess)
        )
        error = np.where(np.isfinite(values) & (value.count > 0), _OUTWARD * (values - aims), 0)
        push = gain * error / np.maximum(divisor, gain * np.abs(error) / _MOST_PUSH)
        self.integral = self._pushed(_pace(sides, sizes) * push) * (scales > 0)

        self.value.observe(entry, sizes.latest * scales, clock)
        if self.groups > 1 and not self.sampled:
            change, (of_sum, of_all) = self.value.change * np.isfinite(entry), self.changes
            of_sum = _RIVALRY_DECAY * of_sum + abs(float(change.sum()))
            self.changes = of_sum, _RIVALRY_DECAY * of_all + math.sqrt(change @ change)
        self.gap = outside(self.held.mean, sides) * (self.value.count > 0)

    def rescale(self, sides: Vector, before: Vector, after: Vector) -> None:
        """Keep an equality's multiplier ξ / s as it was, when the scale s drifts."""
        ratio = np.divide(after, before, np.ones_like(after), where=before > 0)
        xi = self._xi(self.integral) * ratio.clip(1 / _DRIFT, _DRIFT)
        level = np.copysign(np.log1p(np.abs(xi) / self._knee), xi)
        self.integral = np.where(sides[0] == sides[1], level, self.integral)

    def _aims(self, value: RunningValue, sides: Vector) -> Vector:
        """The sides, moved inward by what the batches or the observations cannot resolve."""
        margin = value.noise * np.minimum(_MARGIN / np.sqrt(value.count + 1), _MOST_MARGIN)
        margin = np.maximum(margin - _TOLERATED * np.abs(sides), 0)
        if self.observed is not None:
            margin = np.where(self.observed.count > 0, self.observed.margin(_MARGIN), margin)
        return sides - _OUTWARD * np.minimum(margin, (sides[1] - sides[0]) / 2)

    def _excess(
        self, value: RunningValue, aims: Vector, *, earlier: bool = False
    ) -> tuple[Vector, Vector]:
        """How far the smoothed value lies beyond each aim, and the unit to measure that in.

        With `earlier`, both leave out the last observation.
        """
        if self.observed is not None:
            value = self.observed.doubted(value, earlier=earlier)
        excess = _OUTWARD * (value.smooth - aims) * (value.count > 0)
        # The first few values may agree by chance, so the unit starts as wide as the excess.
        return excess, value.unit + (np.abs(excess) + 1 / FAR) / np.maximum(value.count, 1) ** 2

    def _penalty(
        self, value: RunningValue, aims: Vector, reach: Vector, entry: Vector | None
    ) -> Vector:
        """A weight in proportion to what the coming value's violation has beyond noise.

        The rest of ξ lags and levels off. That alone sets a value swinging ever wider, if it
        reacts sharply or the groups compete.
        """
        if self._rivalry > 0.5 and value.count.max() < _SWINGING:
            value = self.value
        elif (observed := self.observed) is not None:
            entry, reach = (
                entry if entry is None else observed.predicted(entry),
                observed.slope * reach,
            )
        if entry is None:
            coming, known = value.last + value.presence * value.change, value.count > 0
        else:
            coming, known = entry, np.isfinite(entry)
        excess = np.where(known, _OUTWARD * (coming - aims), 0)
        # Swings among rivals must be stopped before one has died out, and a group that seldom
        # comes cannot wait either. Elsewhere a lasting violation is the integral's to answer.
        urgency = np.maximum(self._rivalry, 1 - value.presence)
        excess -= (1 - urgency) * np.maximum(_OUTWARD * (value.mean - aims), 0) * (value.count > 0)
        reach = np.where((aims != 0) & (urgency > 0.5), np.minimum(reach, np.abs(aims)), reach)
        noise = value.noise * value.count / (value.count + _DOUBTING * urgency**2 + 1 / FAR)
        noise = noise + (1 - urgency) * np.abs(excess) / np.maximum(value.count, 1)
        beyond = _PENALTY * np.maximum(excess - _QUIET * noise, 0)
        low, high = beyond / np.maximum(np.hypot(reach, noise), beyond / _MOST_PENALTY + 1 / FAR)
        return (high - low) * np.sqrt(value.presence)

    @property
    def _rivalry(self) -> float:
        """1 if what one group gains the others lose, and 0 if they move independently."""
        of_sum, of_all = self.changes
        return max(1 - of_sum / (_RIVALS * of_all), 0.0) if of_all else 0.0

    def _pushed(self, push: Vector) -> Vector:
        """The level that is the integral plus a push outward at each side."""
        most = math.log1p(_LARGEST / self._knee)
        low, high = np.minimum(np.maximum(_OUTWARD * self.integral + push, 0), most)
        return high - low

    def _xi(self, level: Vector) -> Vector:
        return np.copysign(self._knee * np.expm1(np.abs(level)), level)

    @property
    def _knee(self) -> float:
        """Gradients at right angles add in squares, so many groups need less weight each."""
        return _KNEE / math.sqrt(self.groups)


def _pace(sides: Vector, sizes: StepSizes) -> Vector:
    """The factor on both gains."""
    return np.where(sides[0] == sides[1], sizes.decay > 0, sizes.decay**_DECAY_POWER)
