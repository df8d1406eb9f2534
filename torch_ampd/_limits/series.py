"""What a limit's values show by themselves: their level, their noise and their trend."""

from dataclasses import dataclass

import numpy as np

from torch_ampd._utils.columns import TINY, Columns, Mask, Vector, clip
from torch_ampd._weighting.scales import OUTLIER

# A difference of this many standard errors is taken to be real.
SIGNIFICANT = 2.5
# A limit counts as met within this share of its side.
TOLERANCE = 0.05
# The weight of the latest sample in every short running mean.
RATE = 0.25
# The usual momentum spreads a gradient over this many steps.
LAG = 10.0
# A value's speed is remembered for this many steps.
MEMORY = 20


@dataclass
class Series(Columns):
    """Running statistics of each group's values, which come `spacing` steps apart."""

    count: Vector
    last: Vector
    change: Vector  # From the value before the last.
    noise: Vector  # Half the mean absolute second difference: σ for white noise, 0 for a trend.
    smooth: Vector  # Lags by two steps if the value is noisy, and not at all if it is not.
    slope: Vector  # The mean change in a step.
    trend: Vector  # The part of the slope that noise cannot explain.
    speed: Vector  # The largest recent trend.
    fastest: Vector  # The largest trend so far. The controller lowers it with the learning rate.

    @property
    def settled(self) -> Vector:
        """Grows from 1, to 2 in some 600 values. A long run can afford to act more gently."""
        return (1 + self.count / LAG) ** (1 / 6)

    def coming(self) -> Vector:
        """Most of the way to where the momentum will carry the value. All of it is too jumpy."""
        return self.smooth + 0.7 * LAG * self.trend

    def _tamed(self, values: Vector, reach: Vector) -> Vector:
        """The values with any outlier drawn in, and the smoothed one for an absent group."""
        most = np.where(self.noise > 0, OUTLIER * (self.noise + self.speed + reach), np.inf)
        near = clip(values, self.smooth - most, self.smooth + most)
        return np.where(np.isfinite(values), near, self.smooth)

    def add(self, values: Vector, present: Mask, spacing: Vector, reach: Vector) -> None:
        """Take in the values of the groups that are `present`. `reach` is as in `leverage`."""
        values = self._tamed(values, reach)
        known = present & (self.count > 0)
        change = np.where(known, values - self.last, self.change)
        self.count = self.count + present
        rate = known * np.maximum(self.count - 1, 1) ** (-2 / 3)
        self.noise = self.noise + rate * (np.abs(change - self.change) / 2 - self.noise)
        self.last, self.change = np.where(present, values, self.last), change

        # A mean lags, and a late push feeds a swing. So means are short where steps outrun noise.
        leverage, noise = self.leverage(reach), self.noise + TINY
        rate = clip(leverage / LAG / noise, 1 - (1 - RATE) ** spacing, 1)
        self.slope = self.slope + known * rate * (change / spacing - self.slope)
        chance = SIGNIFICANT * self.noise * rate / spacing
        self.trend = self.slope - clip(self.slope, -chance, chance)
        faded = self.speed * (1 - 1 / MEMORY) ** (spacing * known)
        self.speed = np.maximum(np.abs(self.trend), faded)
        self.fastest = np.maximum(self.fastest, self.speed)

        rate = clip((self.speed + RATE * leverage) / noise, 1 - (2 / 3) ** spacing, 1)
        self.smooth = self.smooth + np.where(known, rate, present) * (self.last - self.smooth)

    def leverage(self, reach: Vector) -> Vector:
        """How far a step on a group's gradient alone moves its value.

        The gradient promises `reach`, but it may be a stand-in's, in other units. So that is kept
        near what the values bear out. One that has been held still for long bears out less.
        """
        most = (self.fastest + self.noise) * self.settled**2
        return np.where(most > 0, clip(reach, np.abs(self.trend), most), reach)
