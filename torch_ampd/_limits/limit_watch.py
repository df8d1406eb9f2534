"""Noticing a limit that cannot be met, from the means of its values over long windows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_ampd._constraints.limit import Limit
from torch_ampd._core.notices import warn
from torch_ampd._limits.group_scales import GroupScales, Mask, Vector
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.running_value import RunningValue, outside
from torch_ampd._limits.step_sizes import StepSizes

# A window is this many steps, or this share of those before it. A slowed step counts for less.
_SHORTEST, _SHARE_OF_RUN = 60.0, 1 / 3
# An observation is news for this many steps. This many steps on an old value count as one.
_LIFE = 20
# A limit is reported after this many windows in a row without progress. One counts in full for a
# group that it had this many times: of hundreds that come seldom, some stall by chance.
_STRIKES, _VISITS = 2, 20
# With this multiplier a limit has most of the weight.
_PRESSING = 4.0
# A violation is real beyond this many standard errors, and progress is known within the second.
_REAL, _DOUBT = 4.0, 2.0
# A window has stalled if it closed less than this share of the gap, and surely under the second.
_STALLED, _SURELY = 0.03, 0.15
# Progress has slowed below this share of the fastest so far, or of what its gradient promises.
_SLOWED, _LEAST_YIELD = 0.25, 0.05
# A violation below this share of the side may be rounding, or a limit that is only just tight.
_NEGLIGIBLE = 1e-3

STAND_IN = (
    "For a rate of decisions use positive_rate, and for any other count pass "
    "count + (smooth - smooth.detach()), with a smooth stand-in."
)


@dataclass
class LimitWatch:
    """Vectors have one entry for each group."""

    total: Vector  # Of this window's values.
    count: Vector
    before: Vector  # The mean of the window before, or NaN.
    before_error: Vector  # Its standard error.
    fastest: Vector  # The quickest sure change of those means, for each step.
    strikes: Vector
    length: float = 0.0  # Of this window so far.
    past: float = 0.0  # Of those before it.
    travel: float = 0.0  # The sum of the step sizes: about how far a parameter could move.
    warned: bool = False

    @staticmethod
    def empty(groups: int) -> "LimitWatch":
        zeros, unknown = np.zeros(groups), np.full(groups, np.nan)
        return LimitWatch(zeros, zeros, unknown, unknown, zeros, zeros)

    def add(
        self,
        value: RunningValue,
        present: Mask,
        sides: Vector,
        scales: GroupScales,
        sizes: StepSizes,
        observed: Observations | None,
    ) -> bool:
        """Count a step. Says whether the window is full."""
        if sizes.latest:
            # A value with a gradient that does not move at all was not measured anew.
            stale = (value.change == 0) & (scales.values > 0)
            if observed is not None:
                stale = np.where(observed.count > 0, observed.age > _LIFE, stale)
            violated = present & (outside(value.last, sides) > 0)
            news = 1 / _LIFE if violated.any() and stale[violated].all() else 1.0
            self.total = self.total + news * present * value.last
            self.count = self.count + news * present
            self.length, self.travel = self.length + news * sizes.decay, self.travel + sizes.latest
        return self.length >= max(_SHORTEST, _SHARE_OF_RUN * self.past)

    def judge(
        self,
        limit: Limit,
        sides: Vector,
        value: RunningValue,
        scales: GroupScales,
        xi: Vector,
        *,
        pooled: bool = False,
    ) -> None:
        """End the window, and warn if the limit is out of reach. `pooled`: over its groups."""
        count = np.where(self.count > 0, self.count, np.nan)
        mean, error = self.total / count, value.noise / np.sqrt(count)
        gap, doubt = outside(mean, sides), _DOUBT * np.hypot(error, self.before_error)
        violated = gap > _REAL * error + _NEGLIGIBLE * np.abs(mean.clip(*sides))
        violated &= outside(value.smooth, sides) > gap / 2
        progress = outside(self.before, sides) - gap
        stalled = (progress < _STALLED * gap) & (progress + doubt < _SURELY * gap)
        stalled &= (np.linalg.norm(xi) >= _PRESSING) & (xi**2 >= _PRESSING**2 / len(xi))
        # A small learning rate is slow too, so the value must have had time, or have slowed down.
        reach = scales.values * self.travel / (self.past + self.length)
        expected = np.maximum(_SLOWED * self.fastest, _LEAST_YIELD * reach) * self.length
        had_time = (np.abs(progress) + doubt < expected) | (self.travel * scales.peaks > gap)
        blind = (scales.values == 0) & (scales.probed_at >= 0)
        strike = np.maximum(np.minimum(self.count / _VISITS, 1), blind)
        self.strikes = (self.strikes + strike) * (violated & (stalled | blind))

        failed = (self.strikes >= _STRIKES) & (had_time | blind)
        if failed.any() and not self.warned:
            group = int(np.where(failed, gap, 0).argmax())
            which = "its groups' mean violation" if pooled else _which(failed, group)
            warn(_message(limit, which, mean[group], blind[group]))
        self.warned = bool(failed.any() or (self.warned and violated.any()))
        self.fastest = np.fmax(self.fastest, (np.abs(mean - self.before) - doubt) / self.length)
        self.before, self.before_error = mean, error
        self.total = self.count = np.zeros_like(mean)
        self.length, self.past = 0.0, self.past + self.length

    def saved(self) -> dict[str, Any]:
        vectors = {key: torch.from_numpy(getattr(self, key)) for key in _VECTORS}
        return vectors | {key: getattr(self, key) for key in _NUMBERS}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "LimitWatch":
        return LimitWatch(*(saved[k].numpy() for k in _VECTORS), *(saved[k] for k in _NUMBERS))


# A checkpoint's keys, which never change, in the order of the fields.
_VECTORS = ("total", "count", "before", "before_error", "fastest", "strikes")
_NUMBERS = ("length", "past", "travel", "warned")


def _which(failed: Mask, worst: int) -> str:
    which = "its value" if len(failed) == 1 else f"the value of group {worst}"
    return which + (f" (the worst of {failed.sum()})" if failed.sum() > 1 else "")


def _message(limit: Limit, which: str, mean: float, blind: bool) -> str:
    if blind:
        return f"{limit} cannot be met: {which} is {mean:.4g}, and has no gradient. {STAND_IN}"
    return (
        f"{limit} cannot be met, it seems: {which} has stalled at {mean:.4g}, though the "
        "limit has most of the weight and the tasks little. Loosen it, and check that it does "
        "not contradict another constraint."
    )
