"""When to refresh: to probe every task's gradient, at the cost of one backward pass for each."""

from dataclasses import dataclass
from typing import Any

# The first steps all refresh.
WARM_UP = 20
# Left to itself, the interval is this share of the steps so far, as the weights settle.
_SHARE_OF_RUN = 0.1
_SHORTEST = 5
# It stops growing where the probes cost about a twentieth of the run.
_LONGEST, _LONGEST_PER_TASK = 50, 10


@dataclass
class RefreshSchedule:
    """`every` is the user's `refresh_every`, `clock` counts steps, and `last` is a refresh's."""

    every: int | None
    clock: int = 0
    last: int = 0
    requested: bool = False  # Whether something has happened that may have outdated the weights.

    def due(self, tasks: int) -> bool:
        """Whether the coming step refreshes."""
        if self.requested or self.clock < WARM_UP:
            return True
        if self.every is not None:
            return self.clock % self.every == 0
        interval = min(_SHARE_OF_RUN * self.clock, _LONGEST + _LONGEST_PER_TASK * tasks)
        return self.clock - self.last >= max(interval, _SHORTEST)

    def tick(self, refreshed: bool) -> None:
        """Count a step."""
        if refreshed:
            self.last, self.requested = self.clock, False
        self.clock += 1

    def saved(self) -> dict[str, Any]:
        return {
            "refresh_every": self.every,
            "clock": self.clock,
            "last_refresh": self.last,
            "requested": self.requested,
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "RefreshSchedule":
        keys = "refresh_every", "clock", "last_refresh", "requested"
        return RefreshSchedule(*(saved[key] for key in keys))
