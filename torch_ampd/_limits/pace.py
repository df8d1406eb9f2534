"""What a limit needs to know of the run around it."""

import math
from typing import NamedTuple

from torch_ampd._utils.columns import Vector

# The learning rate is running out below this share of its peak.
RUNNING_OUT = 0.25


class Pace(NamedTuple):
    """The largest of the parameter groups' learning rates."""

    rate: float = 0.0  # In the latest step.
    before: float = 0.0  # In the one before.
    peak: float = 0.0

    @property
    def decay(self) -> float:
        """1 while the rate is constant or growing, less as it falls, and 0 when nothing moves."""
        return self.rate / self.peak if self.rate else 0.0

    @property
    def kept(self) -> float:
        """The share of the rate that the latest step kept."""
        return self.rate / self.before if self.rate < self.before else 1.0

    @property
    def steps_left(self) -> float:
        """Until the rate is 0, if it goes on falling by as much."""
        return self.rate / (self.before - self.rate) if self.rate < self.before else math.inf

    def felt(self, rate: float) -> float:
        """What a rate counts as. One that is running out would give a tiny gap any weight."""
        return rate + RUNNING_OUT * (self.peak - rate)

    def after(self, rate: float) -> "Pace":
        rate = max(rate, 0.0)  # A schedule that has run out may leave it negative.
        return Pace(rate, self.rate, max(self.peak, rate))


class Moment(NamedTuple):
    """One step, as one limit sees it."""

    clock: int
    pace: Pace
    stride: float  # As the `Gauge` has measured it for this limit.
    momentum: bool  # Whether a value that is moving will go on. Under a line search it will not.

    def reach(self, scales: Vector) -> Vector:
        """How far a step on its gradient alone should move each value, given those norms."""
        return self.pace.felt(self.pace.rate) * self.stride * scales
