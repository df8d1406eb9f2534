"""A limit's observed values, carried from one observation to the next by its entry in the losses.

The controller runs on an estimate of what would be observed now. So it reacts in every step, and on
average it holds what is observed, even if the entry has other units or no meaningful value.
"""

import dataclasses
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from torch_ampd._limits.group_scales import Vector
from torch_ampd._limits.running_value import NOISES, RunningValue

# The least weight of an observation in the means of past ones.
_LEAST_RATE = 0.1
# The entry's mean since the last observation goes back about this many steps at most.
_MEMORY = 50
# An observation this many times as large as any before it is left out. The next such one counts.
_OUTLIER = 100.0
# Near the aim the delay is the first of these, plus an observation's age over the second.
_LATE, _NEWS = 2.0, 200


@dataclass
class Observations:
    """Vectors have one entry for each group. A group with a `count` of 0 goes by its entry."""

    latest: Vector  # The mean of those that came between two steps.
    waiting: Vector  # How many of them have yet to be taken in.
    largest: Vector  # In size, of all so far.
    count: Vector  # How many times some have been.
    taken: Vector  # What was taken in the last time,
    anchor: Vector  # and the entry's mean up to then.
    noise: Vector  # How far an observation usually is from what was expected.
    # The mean and the noise of those before the last. A divisor that knew the last would bias it.
    earlier_mean: Vector
    earlier_noise: Vector
    moves: Vector  # How far it usually is from the one before,
    entry_moves: Vector  # and the entry's mean from the last anchor.
    entry: Vector  # The entry's mean since the last observation,
    age: Vector  # and the steps that have had it since then.

    @staticmethod
    def empty(groups: int) -> "Observations":
        return Observations(*np.zeros((len(fields(Observations)), groups)))

    def add(self, values: Vector) -> None:
        """Note observed values, NaN where absent. They count from the next step with the group."""
        sizes = np.where(np.isfinite(values), np.abs(values), np.nan)
        present = sizes <= np.where(self.largest > 0, _OUTLIER * self.largest, np.inf)
        self.largest = np.fmax(self.largest, sizes)
        self.waiting = self.waiting + present
        change = np.where(present, values - self.latest, 0)
        self.latest = self.latest + change / np.maximum(self.waiting, 1)

    @property
    def slope(self) -> Vector:
        """The share of the entry's changes that is believed. Too little is safe, too much slow."""
        unit = np.ones_like(self.moves)
        return np.divide(self.moves, self.entry_moves, unit, where=self.moves < self.entry_moves)

    def predicted(self, entry: Vector) -> Vector:
        return self.taken + self.slope * (entry - self.anchor)

    def seen(self, value: RunningValue) -> RunningValue:
        """The entry's statistics, as those of the predicted value."""
        levels = {key: self.predicted(getattr(value, key)) for key in ("last", "smooth", "mean")}
        sizes = {key: self.slope * getattr(value, key) for key in ("change", "noise", "unit")}
        return dataclasses.replace(value, **levels, **sizes)

    def doubted(self, seen: RunningValue, *, earlier: bool) -> RunningValue:
        """What was `seen`, in a unit that allows for the noise of the observations.

        With `earlier`, its level and its unit leave out the last of them.
        """
        known, noise = self.count > 0, self.earlier_noise if earlier else self.noise
        return dataclasses.replace(
            seen,
            smooth=np.where(earlier & known, self.earlier_mean, seen.smooth),
            unit=np.hypot(seen.unit, NOISES * noise),
            count=np.where(known, self.count, seen.count),
        )

    def margin(self, errors: float) -> Vector:
        """So many standard errors of their mean, and at most the noise of one."""
        return self.noise * np.minimum(errors / np.sqrt(self.count + 1), 1)

    def delay(self, aims: Vector) -> Vector:
        """What to divide the integral's gain by, at each of the aims `(2, groups)`.

        News comes late, so at its full gain the integral would swing about the aim. It has yet to
        get there while the observations' mean is off by more than their noise.
        """
        near = np.abs(self.earlier_mean - aims) <= self.earlier_noise
        return np.where(self.count > 0, np.where(near, _LATE, 1) + self.age / _NEWS, 1)

    def advance(self, entry: Vector) -> None:
        """Take in a step's entry, NaN where absent, and any observations that were waiting."""
        present = np.isfinite(entry)
        due, self.age = present & (self.waiting > 0), self.age + present
        change = np.where(present, entry - self.entry, 0)
        self.entry = self.entry + change / np.clip(self.age, 1, _MEMORY)
        if not due.any():
            return

        expected, first = self.predicted(self.entry), self.count == 0
        taken = np.where(due, self.latest, self.taken)
        rate = due * np.maximum(1 / np.maximum(self.count, 1), _LEAST_RATE)
        earlier = np.where(first, taken, self.taken)
        self.earlier_mean = self.earlier_mean + rate * (earlier - self.earlier_mean)
        self.earlier_noise = np.where(due, self.noise, self.earlier_noise)
        self.noise = self.noise + ~first * rate * (np.abs(taken - expected) - self.noise)
        # The first moves are those from 0, which show the units.
        rate = due * np.maximum(1 / (self.count + 1), _LEAST_RATE)
        own, entrys = np.abs(taken - self.taken), np.abs(self.entry - self.anchor)
        self.moves = self.moves + rate * (own - self.moves)
        self.entry_moves, self.taken = self.entry_moves + rate * (entrys - self.entry_moves), taken
        self.anchor, self.count = np.where(due, self.entry, self.anchor), self.count + due
        self.waiting, self.age = self.waiting * ~due, self.age * ~due

    def saved(self) -> dict[str, Any]:
        return {key: torch.from_numpy(getattr(self, key)) for key in KEYS}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "Observations":
        return Observations(*(saved[key].numpy() for key in KEYS))


# A checkpoint's keys, which never change, in the order of the fields.
KEYS = (
    "latest", "waiting", "largest", "count", "taken", "anchor", "noise", "earlier_mean",
    "earlier_noise", "moves", "entry_moves", "entry", "age",
)  # fmt: skip
