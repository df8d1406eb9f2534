"""What the tasks' losses show by themselves: how often they come, their level and their noise."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torch_ampd._utils.columns import Columns, Mask, Vector, clip
from torch_ampd._weighting.scales import JUMP, OUTLIER, SETTLED

# The weight of a step in a task's presence. It is small, since a rare task takes long to count.
_PRESENCE_RATE = 0.01
# The weight of a value in the level and in the noise, which so follow the last twenty or so.
_RATE = 0.05
# The losses of this many steps are taken in together, to save time. The factors stay fixed
# meanwhile.
_STRETCH = 5


@dataclass
class LossStatistics(Columns):
    """Running statistics of each task's loss. The fields are vectors `(tasks,)`."""

    age: Vector  # The steps since the task first came.
    presence: Vector  # The share of recent steps that had the task.
    count: Vector  # The number of the loss's values so far.
    latest: Vector  # The latest value.
    first: Vector  # The mean of the first few values.
    level: Vector  # The mean of the recent values.
    noise: Vector  # The mean absolute change from one value to the next.
    peak_noise: Vector  # The largest noise since the noise settled.

    @property
    def settled(self) -> Mask:
        """Which tasks have had enough values to tell their noise."""
        return (self.count > SETTLED) & (self.noise > 0)

    def after(self, losses: Vector) -> "LossStatistics":
        """The statistics after some steps' losses `(steps, tasks)`, with NaN where one sat out."""
        present = ~np.isnan(losses)
        new_values = present.sum(0)
        count = self.count + new_values
        # A new task's age counts from its first value.
        steps = np.where(
            self.age > 0, len(losses), (len(losses) - present.argmax(0)) * (new_values > 0)
        )
        age = self.age + steps
        presence = _mean_after(self.presence, new_values, steps, age, _PRESENCE_RATE)

        filled = carried_forward(np.where(self.count > 0, self.latest, np.nan), losses)
        changes = np.abs(filled[1:] - filled[:-1])
        compared = present & ~np.isnan(changes)
        largest_change = np.where(self.settled, OUTLIER * self.noise, np.inf)
        total_change = np.where(compared, np.minimum(changes, largest_change), 0).sum(0)
        noise = _mean_after(self.noise, total_change, compared.sum(0), count - 1, _RATE)

        clipped = clip(losses, self.level - largest_change, self.level + largest_change)
        level = _mean_after(
            self.level, np.where(present, clipped, 0).sum(0), new_values, count, _RATE
        )
        first = np.where(self.count < SETTLED, level, self.first)
        peak_noise = np.where(self.settled, np.maximum(self.peak_noise, noise), noise)
        latest = np.where(count > 0, filled[-1], 0)
        return LossStatistics(age, presence, count, latest, first, level, noise, peak_noise)

    def restarted(self, chosen: Mask) -> "LossStatistics":
        """A copy in which the `chosen` tasks keep only their age and presence, which lack units."""
        age, presence, *others = self.columns()
        return LossStatistics(age, presence, *(np.where(chosen, 0, column) for column in others))


class LossLog:
    """Collects the steps' losses, so that an ordinary step has no statistics to update.

    Attributes:
        statistics: The statistics of the steps before the waiting ones.
        waiting: The losses `(tasks,)` of each step that has not been taken in yet.
    """

    def __init__(self, statistics: LossStatistics, waiting: list[Vector]) -> None:
        self.statistics, self.waiting = statistics, waiting
        self._current: LossStatistics | None = None
        self._sizes = np.abs(self.current().latest)

    @property
    def due(self) -> bool:
        """Whether enough steps are waiting for their losses to be taken in."""
        return len(self.waiting) >= _STRETCH

    def current(self) -> LossStatistics:
        """The statistics with the waiting steps in them."""
        if self.waiting and self._current is None:
            self._current = self.statistics.after(np.array(self.waiting))
        return self._current or self.statistics

    def add(self, losses: Vector) -> Mask:
        """Note a step's losses `(tasks,)`, with NaN for a task that sat out.

        Returns which of them have jumped so far that their units may be new.
        """
        sizes = np.abs(losses)
        before = self._sizes
        self.waiting.append(losses)
        self._sizes = np.where(sizes >= 0, sizes, before)  # A NaN keeps the earlier size.
        self._current = None
        smaller = np.minimum(sizes, before)
        return (np.maximum(sizes, before) > JUMP * smaller) & (smaller > 0)

    def saved(self) -> dict[str, Any]:
        return self.statistics.saved() | {"waiting": list(map(torch.from_numpy, self.waiting))}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "LossLog":
        return LossLog(LossStatistics.loaded(saved), [row.numpy() for row in saved["waiting"]])


def carried_forward(before: Vector, rows: Vector) -> Vector:
    """The row `before` and then the `rows`, with each NaN replaced by the number above it."""
    filled = np.concatenate([before[None], rows])
    for above, row in pairwise(filled):
        np.copyto(row, above, where=np.isnan(row))
    return filled


def _mean_after(mean: Vector, total: Vector, new: Vector, count: Vector, rate: float) -> Vector:
    """A running mean after `new` numbers with this `total`, which make `count` in all.

    It is a plain mean at first, and an exponential one at this `rate` once that forgets faster.
    """
    weight = np.maximum(new / np.maximum(count, 1), 1 - (1 - rate) ** new)
    return mean + weight * (total / np.maximum(new, 1) - mean)
