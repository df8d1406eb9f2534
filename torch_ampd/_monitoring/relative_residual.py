"""The relative KKT residual of a minibatch run: what is left of the early gradient and violations.

One batch's gradient is not small even at a solution, so gradients are averaged as vectors, over
about the last quarter of the run, before their norm is taken.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._balancing.records import Weights
from torch_ampd._limits.limit_set import LimitSet
from torch_ampd._utils.host import floats

# The steps between samples grow by one in every `_SLOWING`, up to a limit.
_SLOWING, _LONGEST_INTERVAL = 10, 30
# The window is this share of the steps so far, up to a length that still shows a change of course.
_WINDOW_SHARE, _LONGEST_WINDOW = 0.25, 1000
# The early level is what stands out of the noise, by this many times the noise's variance.
_MARGIN = 2
# Fewer batches than this tell too little about their own noise.
_FEWEST_BATCHES = 8
# A mean gradient under this share of one batch's counts as partly converged from the start.
_LEAST_LEVEL = 0.1


class RelativeResidual:
    """The residual's running means. They stay on the device until the result is read.

    Attributes:
        rates: By group, the sum of the learning rates since the last observation.
    """

    def __init__(self) -> None:
        self.rates: dict[int, float] = {}
        self._age = self._sampled_at = 0  # In steps since the averages began.
        self._mean: Tensor | None = None
        self._weight = 0.0  # The total weight of the samples in the mean.
        self._level: Tensor | None = None  # The highest that the mean's norm has clearly been.
        self._violations: dict[str, tuple[float, float]] = {}  # Each limit's mean and highest.

    @property
    def interval(self) -> int:
        """The number of steps since the last observation."""
        return self._age - self._sampled_at

    def tick(self, rates: Sequence[float]) -> bool:
        """Count a step with these learning rates, and say whether it is to be observed."""
        self._age += 1
        for i, rate in enumerate(rates):
            self.rates[i] = self.rates.get(i, 0.0) + rate
        return self.interval >= min(1 + self._age // _SLOWING, _LONGEST_INTERVAL)

    def restart(self) -> None:
        """Begin at this step. Parameters that have been thawed or added make another problem."""
        self._age, self._sampled_at, self._mean, self._level = 1, 0, None, None
        self.rates, self._weight = {}, 0.0

    def observe_gradient(self, recent: Tensor, root: Tensor, smoothed: float, steps: int) -> None:
        """Take in a sample `(entries,)` of the gradient, after `steps` steps of the whole run.

        `recent` is its mean since the last observation, and `root` its root mean square. Any one
        step's gradient was already a mean over `smoothed` batches.
        """
        # Steps count by their learning rate: a faint one adds its noise, and changes little else.
        weight = self._rate() * max(self.rates.values(), default=0.0) / self.interval
        self._weight = (1 - self._rate()) * self._weight + weight
        rate = weight / self._weight if self._weight else self._rate()
        mean = recent if self._mean is None else self._mean.to(recent).lerp(recent, rate)

        level = _clear_level(mean @ mean, root @ root, min(steps, smoothed + self._window()))
        self._level = level if self._level is None else level.maximum(self._level.to(level))
        self._mean, self.rates, self._sampled_at = mean, {}, self._age

    def observe_limits(self, limits: LimitSet, values: dict[str, GroupValues]) -> None:
        """Take in the limits' running violations, and a step's values."""
        for name, state in limits.by_name.items():
            violation = state.violation()
            mean, highest = self._violations.get(name, (violation, 0.0))
            if (batch := values.get(name)) is not None:
                outside = batch.values - batch.values.clamp(*batch.sides(state.limit))
                highest = max(highest, outside.nan_to_num(nan=0.0).norm().item())
            mean += self._rate() * (violation - mean)
            self._violations[name] = mean, max(highest, violation)

    def reader(self) -> Callable[[], float]:
        """A function that gives the residual as it is now, from 0 to 1."""
        mean, level, violations = self._mean, self._level, list(self._violations.values())

        def read() -> float:
            if mean is None or level is None:
                return math.nan
            stationarity = floats([torch.linalg.vector_norm(mean), level])
            if not stationarity[1]:  # A very sparse gradient has missed every sampled entry.
                return math.nan
            parts = [part / whole for part, whole in (stationarity, *violations) if whole]
            return min(math.hypot(*parts), 1.0)

        return read

    def saved(self) -> dict[str, Any]:
        return {
            "age": self._age,
            "sampled_at": self._sampled_at,
            "lengths": [list(pair) for pair in self.rates.items()],
            "mean": self._mean,
            "weight": self._weight,
            "level": self._level,
            "violations": [[name, *pair] for name, pair in self._violations.items()],
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._age, self._sampled_at = saved["age"], saved["sampled_at"]
        self.rates = dict(saved["lengths"])
        self._mean, self._weight, self._level = saved["mean"], saved["weight"], saved["level"]
        self._violations = {name: (mean, most) for name, mean, most in saved["violations"]}

    def _window(self) -> float:
        return min(_WINDOW_SHARE * self._age, _LONGEST_WINDOW)

    def _rate(self) -> float:
        """The weight of this step's sample."""
        return -math.expm1(-self.interval / self._window())


def _clear_level(square: Tensor, mean_square: Tensor, batches: float) -> Tensor:
    """The part of a mean's norm that noise cannot explain, from its square and the batches'."""
    least = _LEAST_LEVEL**2 * mean_square
    if batches < _FEWEST_BATCHES:
        return least.sqrt()
    # Only a user's own change to the parameters makes a mean longer than what it is a mean of.
    square = square.minimum(mean_square)
    return (square - (mean_square - square) * (_MARGIN / (batches - 1))).maximum(least).sqrt()


def gradient_unit(weights: Weights) -> float:
    """How long the tasks' gradient would be with these factors, had none shrunk from its peak.

    Shrinkage is averaged over the tasks, so that one finished task does not hide the others.
    """
    if (tasks := weights.tasks.table) is None:
        return 1.0
    lengths = abs(weights.factors[tasks.places]) * tasks.scale * tasks.spread
    shrunk = lengths @ (tasks.scale / tasks.peak)
    return float(lengths.sum() ** 2 / shrunk) if shrunk else 1.0
