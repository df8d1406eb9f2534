"""Running statistics of a limit's values, with one entry for each group."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from torch_ampd._limits.group_scales import Vector

# The controller's unit is this many times the noise, or the reach of this many steps.
NOISES, STEPS = 2.0, 10.0
# A stand-in may have other units, so the reach counts for at most this many times the noise, or
# this share of the value. Without the second, a value with no noise would never come to rest.
_MOST_REACH, _MOST_SHARE = 30.0, 0.03
# A value counts as at most this many units from the smoothed one.
_OUTLIER = 100.0
# The noise is a mean over about the last quarter of the run, and 200 values at most.
_RECENT, _LEAST_NOISE_RATE = 4.0, 0.005
# The weights of a new value in `smooth`, if it is all noise, and in `mean`.
_SMOOTH_RATE, _MEAN_RATE = 0.2, 0.02
# A group counts as present in at least this share of the steps.
RAREST = 0.01
_TINY = np.finfo(np.float64).tiny


@dataclass
class RunningValue:
    count: Vector  # The steps that had the group.
    since: Vector  # The first of them.
    presence: Vector  # Their share of the steps since then.
    last: Vector
    change: Vector  # From the value before it.
    noise: Vector  # Half the mean absolute second difference: σ for white noise, 0 for a trend.
    unit: Vector  # A change too small to answer at full strength.
    smooth: Vector  # Lags by five steps if the value is noisy, and not at all if it is not.
    mean: Vector  # Lags by fifty.

    @staticmethod
    def empty(groups: int) -> "RunningValue":
        return RunningValue(*np.zeros((len(fields(RunningValue)), groups)))

    def observe(self, values: Vector, reach: Vector, clock: int) -> None:
        """Take in a step's values, NaN where absent. A step moves each by about its `reach`."""
        present = np.isfinite(values)
        known = present & (self.count > 0)
        values = np.where(present, self.tamed(values), self.last)
        self.since = np.where(self.count > 0, self.since, clock)
        self.count = self.count + present
        self.presence = np.maximum(self.count / (clock + 1 - self.since), RAREST)
        first = present / np.maximum(self.count, 1)

        change = np.where(known, values - self.last, self.change)
        rate = known * np.minimum(np.maximum(_RECENT * first, _LEAST_NOISE_RATE), 1)
        self.noise = self.noise + rate * (np.abs(change - self.change) / 2 - self.noise)
        noise = NOISES * self.noise + _TINY
        most = np.maximum(_MOST_REACH * self.noise, _MOST_SHARE * np.abs(self.smooth))
        self.unit = np.hypot(noise, np.minimum(STEPS * reach, most))

        kept = 1 - np.minimum(_SMOOTH_RATE * self.unit, noise) / noise  # In each step.
        rate = present * (1 - kept ** (1 / self.presence))
        self.smooth = self.smooth + np.maximum(first, rate) * (values - self.smooth)
        self.mean = self.mean + np.maximum(first, present * _MEAN_RATE) * (values - self.mean)
        self.last, self.change = values, change

    def tamed(self, values: Vector) -> Vector:
        """The values, with any outlier drawn in."""
        most = np.where(self.noise > 0, _OUTLIER * self.unit, np.inf)
        return np.minimum(np.maximum(values, self.smooth - most), self.smooth + most)

    def saved(self) -> dict[str, Any]:
        return {key: torch.from_numpy(getattr(self, key)) for key in _KEYS}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "RunningValue":
        return RunningValue(*(saved[key].numpy() for key in _KEYS))


# A checkpoint's keys, which never change, in the order of the fields.
_KEYS = ("count", "since", "presence", "last", "change", "noise", "unit", "smooth", "mean")


def outside(values: Vector, sides: Vector) -> Vector:
    """How far each value lies outside its sides `(2, groups)`."""
    return np.abs(values - values.clip(*sides))
