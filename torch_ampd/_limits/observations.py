"""A limit's observed values, carried from one observation to the next by its entry in the losses.

The controller sees an estimate of what would be observed now. So it reacts in every step, and on
average it holds what is observed, even if the entry has other units or no meaningful value.
"""

from dataclasses import dataclass

import numpy as np

from torch_ampd._limits.series import SIGNIFICANT, TOLERANCE
from torch_ampd._limits.sides import nearer_side
from torch_ampd._utils.columns import Columns, Mask, Vector, clip
from torch_ampd._weighting.scales import OUTLIER


@dataclass
class Observations(Columns):
    """A group with a `count` of 0 has had none, and goes by its entry."""

    latest: Vector  # The mean of those that came since the last step.
    waiting: Vector  # Their number.
    side: Vector  # The size of the side that the last was nearer to.
    count: Vector  # How many times some have been taken in.
    taken: Vector  # What was believed the last time,
    anchor: Vector  # and the smoothed entry at that time.
    age: Vector  # The steps since then.
    spacing: Vector  # The steps between the last two.
    noise: Vector  # How far an observation usually is from what was expected.
    precedent: Vector  # The farthest that one has been.
    moves: Vector  # How far one usually is from the one before,
    entry_moves: Vector  # and the entry from the last anchor.

    def note(self, values: Vector, sides: Vector) -> None:
        """Note observed values, NaN where absent. They count from the next step with the group."""
        present = np.isfinite(values)
        self.side = np.where(present, np.abs(nearer_side(values, sides)), self.side)
        self.waiting = self.waiting + present
        change = np.where(present, values - self.latest, 0)
        self.latest = self.latest + change / np.maximum(self.waiting, 1)

    @property
    def ratio(self) -> Vector:
        """The share of the entry's changes that is believed. Too little is safe, too much slow."""
        one = np.ones_like(self.moves)
        return np.divide(self.moves, self.entry_moves, one, where=self.moves < self.entry_moves)

    def predicted(self, entry: Vector) -> Vector:
        return self.taken + self.ratio * (entry - self.anchor)

    def take_in(self, due: Mask, entry: Vector, jitter: Vector) -> None:
        """Believe those that are `due`, as far as they are credible.

        `entry` is the smoothed entry, and `jitter` a change in it that would be no surprise.
        """
        expected = self.predicted(entry)
        surprise = self._credible(self.latest - expected, expected, jitter, due)
        # Of the first three, one that contradicts the one before replaces it, until two agree.
        odd = surprise != self.latest - expected
        afresh = (self.count == 0) | (odd & (self.count < 3) & (self.noise == 0))
        rate = due * np.where(afresh, 1, np.maximum(self.count, 1) ** (-2 / 3))
        taken = np.where(due, np.where(afresh, self.latest, expected + surprise), self.taken)
        self.noise = self.noise + ~afresh * rate * (np.abs(surprise) - self.noise)
        # The first moves are those from 0, which show the units. So does the side, where the value
        # is near 0 by chance.
        move = np.where(afresh, np.maximum(np.abs(taken), self.side), np.abs(taken - self.taken))
        entry_move = entry - self.anchor * ~afresh
        rate = due * np.where(afresh, 1, (self.count + 1) ** (-2 / 3))
        self.moves = self.moves + rate * (move - self.moves)
        self.entry_moves = self.entry_moves + rate * (np.abs(entry_move) - self.entry_moves)
        self.taken, self.anchor = taken, np.where(due, entry, self.anchor)
        self.spacing, self.count = np.where(due, self.age, self.spacing), self.count + due
        self.waiting, self.age = self.waiting * ~due, self.age * ~due

    def _credible(self, surprise: Vector, expected: Vector, jitter: Vector, due: Mask) -> Vector:
        """The surprise, drawn in if it has no precedent. It then is one, for a rare event."""
        usual = self.noise + self.ratio * jitter + TOLERANCE * np.abs(expected)
        most = np.maximum(SIGNIFICANT * usual, self.precedent)
        most = np.where(most > 0, most, np.inf)
        size = np.minimum(np.abs(surprise), OUTLIER * most) * (due & (self.noise > 0))
        self.precedent = np.maximum(self.precedent, size)
        return clip(surprise, -most, most)
