"""What a limit's values show by themselves: their level, their noise and their trend."""

from dataclasses import dataclass

import numpy as np

from torch_ampd._utils.columns import TINY, Columns, Mask, Vector, clip
from torch_ampd._weighting.scales import OUTLIER

# A difference of this many standard errors is taken to be real.
SIGNIFICANT = 2.5
# A limit counts as met within this share of its side, since the value always wanders about it.
TOLERANCE = 0.05
# The weight of the latest sample in the short running means, which must follow a short run.
RATE = 0.25
# The usual momentum, 0.9, spreads a gradient over this many steps.
LAG = 10.0
# A value's speed is remembered for this many steps.
MEMORY = 20
# The nth sample has the weight n to minus this power in the long running means. They grow ever
# steadier, as a plain mean does, but still forget the start of the run.
FORGETTING = 2 / 3
# `settled` grows as this power of the number of values: to 2 in some 600 of them.
_SETTLING = 1 / 6
# The controller looks this share of the way to where the momentum will carry a value. Looking all
# the way makes the multiplier too jumpy.
_LOOK_AHEAD = 0.7
# The smoothed value keeps at most this share of itself in a step, so it lags by two steps at most.
_MOST_SMOOTHING = 2 / 3


@dataclass
class Series(Columns):
    """Running statistics of each group's values. The fields are vectors `(groups,)`."""

    count: Vector  # The number of values so far.
    last: Vector  # The latest value.
    change: Vector  # The latest value, less the one before.
    noise: Vector  # Half the mean absolute second difference: σ for white noise, 0 for a trend.
    smooth: (
        Vector  # A running mean. It lags by two steps if the value is noisy, and else not at all.
    )
    slope: Vector  # The mean change in a step.
    trend: Vector  # The part of the slope that noise cannot explain.
    speed: Vector  # The largest recent trend.
    fastest: Vector  # The largest trend so far. The controller lowers it with the learning rate.

    @property
    def settled(self) -> Vector:
        """A factor that grows slowly from 1, by which a long run can afford to act more gently."""
        return (1 + self.count / LAG) ** _SETTLING

    def coming(self) -> Vector:
        """Where the momentum is likely to carry each value."""
        return self.smooth + _LOOK_AHEAD * LAG * self.trend

    def _tamed(self, values: Vector, reach: Vector) -> Vector:
        """The values with any outlier clipped, and with the smoothed value for an absent group."""
        most = np.where(self.noise > 0, OUTLIER * (self.noise + self.speed + reach), np.inf)
        near = clip(values, self.smooth - most, self.smooth + most)
        return np.where(np.isfinite(values), near, self.smooth)

    def add(self, values: Vector, present: Mask, spacing: Vector, reach: Vector) -> None:
        """Take in the `values` of the groups that are `present`.

        `spacing` is the mean number of steps between a group's values. `reach` is as in `leverage`.
        """
        values = self._tamed(values, reach)
        compared = present & (self.count > 0)
        change = np.where(compared, values - self.last, self.change)
        self.count = self.count + present
        rate = compared * np.maximum(self.count - 1, 1) ** -FORGETTING
        self.noise = self.noise + rate * (np.abs(change - self.change) / 2 - self.noise)
        self.last = np.where(present, values, self.last)
        self.change = change

        # A mean lags, and a push that comes late feeds a swing. So the means below are the shorter,
        # the more a step can move the value beside its noise.
        leverage = self.leverage(reach)
        noise = self.noise + TINY
        rate = clip(leverage / LAG / noise, 1 - (1 - RATE) ** spacing, 1)
        self.slope = self.slope + compared * rate * (change / spacing - self.slope)
        chance = SIGNIFICANT * self.noise * rate / spacing
        self.trend = self.slope - clip(self.slope, -chance, chance)
        faded = self.speed * (1 - 1 / MEMORY) ** (spacing * compared)
        self.speed = np.maximum(np.abs(self.trend), faded)
        self.fastest = np.maximum(self.fastest, self.speed)

        rate = clip((self.speed + RATE * leverage) / noise, 1 - _MOST_SMOOTHING**spacing, 1)
        self.smooth = self.smooth + np.where(compared, rate, present) * (self.last - self.smooth)

    def leverage(self, reach: Vector) -> Vector:
        """How far a step on a group's gradient alone moves its value.

        The gradient predicts `reach`. But it may be a smooth stand-in's gradient, in other units
        than the value, so the prediction is kept near the speeds that the value has shown. A value
        that has long been kept still has had no chance to show its speed, so the cap loosens as the
        run goes on.
        """
        most = (self.fastest + self.noise) * self.settled**2
        return np.where(most > 0, clip(reach, np.abs(self.trend), most), reach)
