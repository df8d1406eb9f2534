"""When to measure the losses' gradients, at the cost of one backward pass for each."""

import math
from dataclasses import dataclass
from typing import Any

# A run begins with refreshes in every step, to settle the scales. With `refresh_every` that lasts
# for this many steps, and on the budget until the refreshes have taken this many passes.
WARM_UP = 20
# By step t the budget allows this multiple of √t passes, since gradients change fastest early on.
_PASSES_PER_ROOT = 2.5
# In a long run it allows this many passes a step instead, so that measuring never dies out.
_PASSES_PER_STEP = 0.04
# A lone pass costs a batch's progress, so it counts as this many passes, and has no warm-up.
_LONE_PRICE = 2


@dataclass
class RefreshSchedule:
    """Decides which steps measure gradients.

    A *refresh* measures every loss. A *recheck* measures one again before the next refresh is due.

    Attributes:
        every: The user's `refresh_every`. Without it, refreshes and rechecks each have a budget of
            passes, which does not depend on the number of losses.
        clock: The number of steps so far.
        last: The step of the latest refresh.
        requested: Whether something has happened that may have outdated the weights.
        rechecks: The number of rechecks so far.
        lone_passes: How many lone passes the latest refresh took, or 0 if it ran side passes.
    """

    every: int | None
    clock: int = 0
    last: int = 0
    requested: bool = False
    rechecks: int = 0
    lone_passes: int = 0

    def due(self, tasks: int) -> bool:
        """Whether the coming step refreshes, given the number of tasks so far."""
        # After lone passes, as many ordinary steps follow, so that they never crowd out training.
        if self.clock < self.last + self.lone_passes:
            return False
        if self.requested and self.may_recheck(tasks):
            return True
        if self.every is not None:
            return self.clock < WARM_UP or self.clock % self.every == 0
        return self.affords(tasks, self.last)

    def affords(self, passes: int, since: int) -> bool:
        """Whether the budget has gained this many `passes` since the step `since`."""
        if self.every is not None:
            return True
        gained = _budget(self.clock) - _budget(since)
        if self.lone_passes:
            return gained >= _LONE_PRICE * passes
        return gained >= passes or self.clock * max(passes, 1) < WARM_UP

    def may_recheck(self, tasks: int) -> bool:
        """Whether the budget of rechecks has room, given the number of tasks so far."""
        return self.every is not None or self.rechecks < tasks + WARM_UP + _budget(self.clock)

    def tick(self, refreshed: bool, repeated: int, lone_passes: int) -> None:
        """Count a step.

        Args:
            refreshed: Whether it completed a refresh.
            repeated: How many of the losses that it measured the last refresh had measured too.
            lone_passes: How many lone passes its refresh took.
        """
        if self.requested or not refreshed:
            self.rechecks += repeated
        if refreshed:
            self.last = self.clock
            self.requested = False
            self.lone_passes = lone_passes
        self.clock += 1

    def saved(self) -> dict[str, Any]:
        return {
            "refresh_every": self.every,
            "clock": self.clock,
            "last_refresh": self.last,
            "requested": self.requested,
            "rechecks": self.rechecks,
            "lone_passes": self.lone_passes,
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "RefreshSchedule":
        every, clock, last = (saved[key] for key in ("refresh_every", "clock", "last_refresh"))
        counts = (saved.get(key, 0) for key in ("rechecks", "lone_passes"))
        return RefreshSchedule(every, clock, last, saved["requested"], *counts)


def _budget(steps: int) -> float:
    """The number of passes that this many steps may take in all."""
    return max(_PASSES_PER_ROOT * math.sqrt(steps), _PASSES_PER_STEP * steps)
