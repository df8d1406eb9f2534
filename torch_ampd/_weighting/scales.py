"""A running size of a gradient, which outliers do not corrupt and which follows real changes."""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from torch_ampd._utils.columns import Vector

# A gradient counts as at most this many times its scale, so that one outlier mutes no task. One
# that is as far above or below the scale is a surprise.
SPIKE = 5.0
# A gradient that comes in bursts is often low, and surprises only below this share of its scale.
DIP = 0.05
# A value's change counts as at most this many times the usual change. With a lower cap, bursts and
# events that come in one batch out of forty would be undercounted.
OUTLIER = 50.0
# This many surprises in a row, all on one side, are a real change. It is the fewest whose median
# ignores an outlier.
_CONFIRMATIONS = 3
# A running statistic is trusted after this many measurements.
SETTLED = 5
# A scale stays above this share of its peak, so that a finished task's noise is not blown up.
_FINISHED = 1e-4
# A loss that changes by this factor from one batch to the next may have changed its units.
JUMP = 100.0


def running_rms(before: float, ratio: float, rate: float) -> float:
    """The root mean square `before`, after a sample of weight `rate` and `ratio` times its size."""
    return before * math.sqrt(1 - rate + rate * ratio**2)


def geometric_mean(values: Vector, weights: Vector) -> float:
    """The weighted geometric mean of the values with a positive weight, or 1 if there are none.

    It is exact where those values are all the same.
    """
    counted = weights > 0
    values = values[counted]
    if not len(values):
        return 1.0
    mean = weights[counted] @ np.log(values / values[0]) / weights.sum()
    return float(values[0] * math.exp(mean))


class RunningScale(NamedTuple):
    """A robust root mean square of a gradient's norm."""

    value: float = 0.0
    early: float = 0.0  # The value after the first `SETTLED` norms.
    peak: float = 0.0  # The largest value since then.
    samples: int = 0  # The number of norms so far.
    recent: tuple[float, ...] = ()  # The latest norms.
    bursty: bool = False  # Whether the gradient may come in bursts.

    @property
    def unsure(self) -> bool:
        """Whether another measurement is needed soon."""
        return self.samples < SETTLED or self.surprised

    @property
    def surprised(self) -> bool:
        """Whether the latest norm was far from the scale."""
        return bool(self.recent) and self._surprise(self.recent[-1]) != 0

    def observe(self, norm: float, rate: float, *, jumped: bool = False) -> "RunningScale":
        """The scale after one more `norm`, whose weight in the running mean is `rate`.

        `jumped` says that the loss itself has jumped lately. If the norms confirm such a jump, the
        loss has new units, and the early scale and the peak are converted to them.
        """
        recent = (*self.recent, norm)[-_CONFIRMATIONS:]
        count = self.samples + 1
        early, peak = self.early, self.peak
        if count < _CONFIRMATIONS:
            value = norm
        elif count == _CONFIRMATIONS:
            value = statistics.median(recent)
        elif abs(sum(map(self._surprise, recent))) == _CONFIRMATIONS:
            value = statistics.median(recent)
            if jumped and not 1 / JUMP < value / self.value < JUMP:
                early, peak = (size * value / self.value for size in (early, peak))
        elif norm > JUMP * self.value:  # So wild a norm is ignored until the next ones confirm it.
            value = self.value
        else:
            value = running_rms(self.value, min(norm / self.value, SPIKE), max(rate, 1 / count))
            # A mean of squares is slow to forget a steep start, so the recent norms cap it.
            value = min(value, SPIKE * max(recent))
        peak = value if count <= SETTLED else max(peak, value)
        early = value if count <= SETTLED else early
        return RunningScale(max(value, _FINISHED * peak), early, peak, count, recent, self.bursty)

    def saved(self) -> dict[str, Any]:
        return {
            "value": self.value,
            "early": self.early,
            "peak": self.peak,
            "count": self.samples,
            "recent": list(self.recent),
            "bursty": self.bursty,
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "RunningScale":
        numbers = (saved[key] for key in ("value", "early", "peak", "count"))
        return RunningScale._make((*numbers, tuple(saved["recent"]), saved.get("bursty", True)))

    def _surprise(self, norm: float) -> int:
        """1 for a norm far above the scale, −1 for one far below it, and otherwise 0."""
        least = DIP if self.bursty else 1 / SPIKE
        low = norm < least * self.value and self.value > _FINISHED * self.peak
        return (norm > SPIKE * self.value) - low
