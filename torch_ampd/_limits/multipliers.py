"""The multipliers of a limit that is known only through minibatches.

They come from a proportional-integral controller. It needs no dual learning rate, since both of
its ends are normalised: the violation by the value's noise, and the limit's gradient by its
running norm. docs/limits.md has the equations.
"""

import math
from typing import Any

import numpy as np
import torch

from torch_ampd._constraints.limit import Limit
from torch_ampd._limits.group_scales import GroupScales, Vector
from torch_ampd._limits.limit_watch import LimitWatch, outside
from torch_ampd._limits.running_value import RunningValue
from torch_ampd._limits.step_sizes import StepSizes

# The gains. Their ratio, 20 steps, is the time in which a violation is meant to fall by a factor e.
_PROPORTIONAL, _INTEGRAL = 0.6, 0.03
# Both fall as this power of a decaying learning rate.
_DECAY_POWER = 0.25
# After about this many steps the integral starts to average the noise over longer times.
_YOUTH = 1000
# A group that few steps have takes larger steps in its integral, down to this share of them.
_RARE = 0.04
# One value moves the integral by at most this many times its gain.
_MOST_SIGNAL = 30.0
# Below the knee a multiplier grows by additions, and above it by factors.
_KNEE, _LARGEST = 0.2, 1000.0
# The aim is this many standard errors inside a side, and at most this share of one batch's noise.
_MARGIN, _MOST_MARGIN = 3.0, 0.25
# An error of this share of the side is tolerated, and needs no margin.
_TOLERATED = 0.025
# The running norm s of a violated group's gradient is kept above violation / (step size × this
# many steps): the least slope that would bring the value back to its side in that time.
_HORIZON = 300
# Stands for an open side, so that no formula meets an infinity.
_FAR = 1e100
# Arrays `(2, groups)` have a row for the lower side and one for the upper side.
_OUTWARD = np.array([[-1.0], [1.0]])


class Multipliers:
    """One limit's state. Vectors have an entry for each group, and none before the first value.

    A multiplier ξ weighs a group's normalised gradient, beside 1 for the tasks together, on
    average over all steps. It is positive at the upper side and negative at the lower one. The
    controller works on its *level*, log(1 + |ξ| / knee) with the sign of ξ.
    """

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self._start(0)

    def _start(self, groups: int) -> None:
        self._integral, self.value = np.zeros(groups), RunningValue.empty(groups)
        self._last_sides = np.zeros((2, groups))
        self.scales, self.watch = GroupScales.empty(groups), LimitWatch.empty(groups)

    @property
    def groups(self) -> int:
        return len(self._integral)

    def check(self, groups: int) -> None:
        """Refuse an entry with this many values, unless it fits the sides and the past."""
        if self.groups not in (0, groups):
            raise ValueError(
                f"The value of limit {self.limit.name!r} must keep its {self.groups} groups, got "
                f"{groups}. Give every group, with NaN for an absent one."
            )
        self.limit.side_array(groups)

    def weights(self, sizes: StepSizes) -> Vector:
        """ξ for the coming step. It is 0 for a group that has had no gradient."""
        excess, unit = self._excess(self._aims(self._sides()))
        gain = _PROPORTIONAL * sizes.decay**_DECAY_POWER
        return self._xi(self._pushed(gain * np.arcsinh(excess / unit)))

    def update(self, values: Vector, norms: Vector | None, sizes: StepSizes, clock: int) -> None:
        """Take in a step's values, with NaN for absent groups, and any `norms` that it probed."""
        if not self.groups:
            self._start(len(values))
        value, sides = self.value, self._sides()
        if norms is not None:
            # Near a minimum outside the sides the gradient vanishes. A scale that followed it
            # would blow up every small step away from there.
            needed = outside(value.smooth, sides) / (_HORIZON * sizes.mean + 1 / _FAR)
            least = np.minimum(self.scales.values, needed) * (norms > 0)
            self.scales = self.scales.observe(np.maximum(norms, least), clock)
        if not np.array_equal(sides, self._last_sides):
            # What built up against a side that was far off says nothing about a much looser one.
            before, now = (outside(value.mean, own) for own in (self._last_sides, sides))
            self._integral = self._integral * ((before <= value.noise) | (now > before / 2))
            self._last_sides = sides

        # The divisor is known before the batch is, so skewed noise gives the integral no bias.
        aims = self._aims(sides)
        excess, unit = self._excess(aims)
        # Once the limit outweighs the tasks, more weight is no faster, and takes long to shed.
        brake = 1 + float(np.linalg.norm(self._xi(self._integral)))
        divisor = np.hypot(
            unit * np.sqrt(1 + value.count / _YOUTH), np.maximum(brake * excess, -excess)
        )
        error = np.where(np.isfinite(values) & (value.count > 0), _OUTWARD * (values - aims), 0)
        signal = error / np.maximum(divisor, np.abs(error) / _MOST_SIGNAL)
        gain = _INTEGRAL * sizes.decay**_DECAY_POWER / np.sqrt(np.maximum(value.presence, _RARE))
        self._integral = self._pushed(gain * signal)

        value.observe(values, sizes.latest * self.scales.values, clock)
        if self.watch.add(value, np.isfinite(values), sizes):
            self.watch.judge(self.limit, sides, value, self.scales, self.weights(sizes))

    def violation(self) -> float:
        """How far the running means lie outside the sides, as one norm."""
        if not self.groups:
            return 0.0
        return math.hypot(*outside(self.value.mean, self._sides())[self.value.count > 0].tolist())

    def saved(self) -> dict[str, Any]:
        return {
            "name": self.limit.name,
            "sides": [self.limit.lower, self.limit.upper],
            "integral": torch.from_numpy(self._integral),
            "last_sides": torch.from_numpy(self._last_sides),
            "value": self.value.saved(),
            "scales": self.scales.saved(),
            "watch": self.watch.saved(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.limit.set(*saved["sides"])
        self._integral, self.value = saved["integral"].numpy(), RunningValue.loaded(saved["value"])
        self._last_sides = saved["last_sides"].numpy()
        self.scales = GroupScales.loaded(saved["scales"])
        self.watch = LimitWatch.loaded(saved["watch"])

    def _sides(self) -> Vector:
        return np.minimum(np.maximum(self.limit.side_array(self.groups), -_FAR), _FAR)

    def _aims(self, sides: Vector) -> Vector:
        """The sides, moved inward by what the batches so far cannot resolve."""
        value = self.value
        margin = value.noise * np.minimum(_MARGIN / np.sqrt(value.count + 1), _MOST_MARGIN)
        margin = np.maximum(margin - _TOLERATED * np.abs(sides), 0)
        return sides - _OUTWARD * np.minimum(margin, (sides[1] - sides[0]) / 2)

    def _excess(self, aims: Vector) -> tuple[Vector, Vector]:
        """How far the smoothed value lies beyond each aim, and the unit to measure that in."""
        value = self.value
        excess = _OUTWARD * (value.smooth - aims) * (value.count > 0)
        # The first few values may agree by chance, so the unit starts as wide as the excess.
        return excess, value.unit + (np.abs(excess) + 1 / _FAR) / np.maximum(value.count, 1) ** 2

    def _pushed(self, push: Vector) -> Vector:
        """The level that is the integral plus a push outward at each side."""
        most = math.log1p(_LARGEST / self._knee)
        low, high = np.minimum(np.maximum(_OUTWARD * self._integral + push, 0), most)
        return (high - low) * (self.scales.values > 0)

    def _xi(self, level: Vector) -> Vector:
        return np.copysign(self._knee * np.expm1(np.abs(level)), level)

    @property
    def _knee(self) -> float:
        """Gradients at right angles add in squares, so many groups need less weight each."""
        return _KNEE / math.sqrt(self.groups)
