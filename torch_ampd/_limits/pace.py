"""What a limit needs to know of the run around it."""

import math
from typing import NamedTuple

from torch_ampd._utils.columns import Vector

# The learning rate is running out below this share of its peak.
RUNNING_OUT = 0.25


class Pace(NamedTuple):
    """How the learning rate is going. It is the largest of the parameter groups' rates."""

    rate: float = 0.0  # The rate of the latest step.
    before: float = 0.0  # The rate of the step before.
    peak: float = 0.0  # The largest rate so far.

    @property
    def decay(self) -> float:
        """The rate as a share of its peak: 1 until it first falls, and 0 when nothing moves."""
        return self.rate / self.peak if self.rate else 0.0

    @property
    def kept(self) -> float:
        """The latest rate as a share of the one before, and at most 1."""
        return self.rate / self.before if self.rate < self.before else 1.0

    @property
    def steps_left(self) -> float:
        """The steps until the rate is 0, if it goes on falling by as much in each."""
        return self.rate / (self.before - self.rate) if self.rate < self.before else math.inf

    def felt(self, rate: float) -> float:
        """The rate that the controller reckons with, which stays above a share of the peak.

        At the real rate, the unit of a gap would shrink to nothing at the end of a schedule, and a
        tiny gap would get any weight.
        """
        return rate + RUNNING_OUT * (self.peak - rate)

    def after(self, rate: float) -> "Pace":
        """The pace after a step at this rate."""
        rate = max(rate, 0.0)  # A schedule that has run out may leave it negative.
        return Pace(rate, self.rate, max(self.peak, rate))


class Moment(NamedTuple):
    """One step, as one limit sees it."""

    clock: int
    pace: Pace
    stride: float  # This limit's `Gauge.stride`.
    momentum: bool  # Whether a value that is moving will go on. Under a line search it will not.

    def reach(self, scales: Vector) -> Vector:
        """How far a step on a group's gradient alone should move its value, given its scale."""
        return self.pace.felt(self.pace.rate) * self.stride * scales
