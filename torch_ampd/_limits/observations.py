"""A limit's observed values, carried from one observation to the next by its entry in the losses.

The controller sees an estimate of what would be observed now: the last observation, plus a share of
the entry's change since then. So it reacts in every step, and on average the limit holds for what
is observed, even if the entry has other units or no meaningful value.
"""

from dataclasses import dataclass

import numpy as np

from torch_ampd._limits.series import FORGETTING, SIGNIFICANT, TOLERANCE
from torch_ampd._limits.sides import nearer_side
from torch_ampd._utils.columns import Columns, Mask, Vector, clip
from torch_ampd._weighting.scales import OUTLIER

# Among this many first observations, one that contradicts the one before replaces it, until two
# agree. So early, there is no telling which of them was the outlier.
_ON_TRIAL = 3


@dataclass
class Observations(Columns):
    """What has been observed of each group. The fields are vectors `(groups,)`.

    A group with a `count` of 0 has had no observation, and goes by its entry.
    """

    latest: Vector  # The mean of the latest observations that came with no step between them.
    waiting: Vector  # The number of observations that have not been taken in yet.
    side: Vector  # The size of the side that the last observation was nearer to.
    count: Vector  # How many times observations have been taken in.
    taken: Vector  # The value that was believed the last time.
    anchor: Vector  # The smoothed entry the last time.
    age: Vector  # The steps since the last time.
    spacing: Vector  # The steps between the last two times.
    noise: Vector  # How far an observation usually is from its prediction.
    precedent: Vector  # The farthest that an observation has been from its prediction.
    moves: Vector  # How far the believed value usually moves from one time to the next.
    entry_moves: Vector  # How far the entry usually moves from one time to the next.

    def note(self, values: Vector, sides: Vector) -> None:
        """Note observed values, NaN where absent. They count from the next step with the group."""
        present = np.isfinite(values)
        self.side = np.where(present, np.abs(nearer_side(values, sides)), self.side)
        self.waiting = self.waiting + present
        change = np.where(present, values - self.latest, 0)
        self.latest = self.latest + change / np.maximum(self.waiting, 1)

    @property
    def ratio(self) -> Vector:
        """The share of the entry's change that the observed value is taken to follow.

        It is at most 1. Too small a share is safe, and too large a one makes the controller slow.
        """
        one = np.ones_like(self.moves)
        return np.divide(self.moves, self.entry_moves, one, where=self.moves < self.entry_moves)

    def predicted(self, entry: Vector) -> Vector:
        """What would be observed where the entry has this value."""
        return self.taken + self.ratio * (entry - self.anchor)

    def take_in(self, due: Mask, entry: Vector, jitter: Vector) -> None:
        """Believe the waiting observations of the groups that are `due`, as far as is credible.

        `entry` is the smoothed entry, and `jitter` is a change in it that would be no surprise.
        """
        expected = self.predicted(entry)
        surprise = self._credible(self.latest - expected, expected, jitter, due)
        incredible = surprise != self.latest - expected
        afresh = (self.count == 0) | (incredible & (self.count < _ON_TRIAL) & (self.noise == 0))
        rate = due * np.where(afresh, 1, np.maximum(self.count, 1) ** -FORGETTING)
        taken = np.where(due, np.where(afresh, self.latest, expected + surprise), self.taken)
        self.noise = self.noise + ~afresh * rate * (np.abs(surprise) - self.noise)
        # The first moves are counted from 0, which shows the units of the value and of the entry.
        # The side's size stands in for a first value that is near 0 by chance.
        move = np.where(afresh, np.maximum(np.abs(taken), self.side), np.abs(taken - self.taken))
        entry_move = entry - self.anchor * ~afresh
        rate = due * np.where(afresh, 1, (self.count + 1) ** -FORGETTING)
        self.moves = self.moves + rate * (move - self.moves)
        self.entry_moves = self.entry_moves + rate * (np.abs(entry_move) - self.entry_moves)
        self.taken = taken
        self.anchor = np.where(due, entry, self.anchor)
        self.spacing = np.where(due, self.age, self.spacing)
        self.count = self.count + due
        self.waiting = self.waiting * ~due
        self.age = self.age * ~due

    def _credible(self, surprise: Vector, expected: Vector, jitter: Vector, due: Mask) -> Vector:
        """The `surprise`, clipped to what is usual or has happened before.

        It then sets a precedent, so that a real change or a rare event counts in full the next
        time.
        """
        usual = self.noise + self.ratio * jitter + TOLERANCE * np.abs(expected)
        most = np.maximum(SIGNIFICANT * usual, self.precedent)
        most = np.where(most > 0, most, np.inf)
        size = np.minimum(np.abs(surprise), OUTLIER * most) * (due & (self.noise > 0))
        self.precedent = np.maximum(self.precedent, size)
        return clip(surprise, -most, most)
