"""What validation data say of the tasks: that one overfits, or that it is not learning.

Training gradients cannot tell a useless or memorised task from a hard one. Observed values can.
"""

from dataclasses import dataclass

import numpy as np

from torch_ampd._utils.columns import Columns, Mask, Vector
from torch_ampd._weighting.loss_statistics import LossStatistics

TRAINING, HELD, TURNED_DOWN = "training", "held", "turned down"

# A task's observations are pooled for this share of the steps so far, and for this many at least,
# so that five hundred of them give no more chances of a wrong verdict than fifty.
_PERIOD, _SHORTEST = 0.05, 10
# A difference between two periods is real beyond this many times their noise. That is measured by
# their turns, which are about half a standard deviation, or by the scatter within them.
_SIGNIFICANT = 5.0
# Their noise is a mean over this many.
_MEMORY = 10
# A task is worse beyond this share of its best, and has changed beyond that of its first value.
_WORSE, _CHANGED = 0.03, 0.01
# Another must have changed by this many times as much, or one that is a step behind would be idle.
_CLEARLY = 3.0
# A task that is not learning keeps this share of its weight, so that it still can.
_TURNED_DOWN = 0.02


@dataclass
class Evidence(Columns):
    """A *value* is observed. The *level* that goes with it is the training loss's at that time."""

    latest: Vector  # The latest value that was given.
    pooled: Vector  # The number of values in the period that is open.
    value_sum: Vector
    level_sum: Vector
    scatter_sum: Vector  # Of the changes from one of them to the next.
    closed_at: Vector  # The step at which the last period ended.
    periods: Vector
    first: Vector  # The first period's value.
    last: Vector  # The last one's.
    change: Vector  # From the one before that.
    noise: Vector
    best: Vector
    best_level: Vector
    held: Vector  # 1 for a task that has no weight while its training loss is below that level.
    alarm: Vector  # The value that it was held for.
    alarm_level: Vector
    idle: Vector  # 1 for a task that is turned down.

    @property
    def observed(self) -> Mask:
        return self.periods + self.pooled > 0

    def statuses(self) -> list[str]:
        return np.select([self.held > 0, self.idle > 0], [HELD, TURNED_DOWN], TRAINING).tolist()

    def multipliers(self, losses: LossStatistics) -> Vector:
        """What to multiply each task's factor by. It is exactly 1 where nothing was found."""
        resting = (self.held > 0) & (losses.level < self.best_level)
        return np.where(resting, 0, np.where(self.idle > 0, _TURNED_DOWN, 1))

    def observe(self, values: Vector, losses: LossStatistics, clock: int) -> None:
        """Take in a value for each task, with NaN for those that were not measured."""
        given = np.isfinite(values) & (losses.count > 0)
        change = np.where(given & (self.pooled > 0), values - self.latest, 0)
        self.scatter_sum = self.scatter_sum + np.abs(change)
        self.latest = np.where(given, values, self.latest)
        self.pooled = self.pooled + given
        self.value_sum = self.value_sum + np.where(given, values, 0)
        self.level_sum = self.level_sum + given * losses.level
        due = given & (clock - self.closed_at >= max(_PERIOD * clock, _SHORTEST))
        value, level = np.array([self.value_sum, self.level_sum]) / np.maximum(self.pooled, 1)
        # A value that has doubled or halved says nothing of a trend, and may be an outlier.
        larger = np.maximum(np.abs(value), np.abs(self.last))
        broken = (self.periods == 0) | (2 * np.abs(value - self.last) > larger)
        self._close_period(due, broken, value, clock)
        self._judge_overfitting(due, broken, value, level, losses.noise)
        self._judge_learning(losses)

    def _close_period(self, due: Mask, broken: Mask, value: Vector, clock: int) -> None:
        self.first = np.where(due & (self.periods == 0), value, self.first)
        change = np.where(due, (value - self.last) * ~broken, self.change)
        # A curve that falls and then rises turns once, and a noisy one turns again and again.
        turn = np.minimum(np.abs(change), np.abs(self.change)) * (change * self.change < 0)
        # The first period counts as broken, but its scatter is all that is known of the noise.
        standard_error = self.scatter_sum / np.maximum(self.pooled, 1) ** 1.5
        turn = np.maximum(turn, standard_error * ~(broken & (self.periods > 0)))
        self.periods = self.periods + due
        self.noise = self.noise + due * (turn - self.noise) / np.minimum(self.periods + 1, _MEMORY)
        self.last, self.change = np.where(due, value, self.last), change
        self.closed_at = np.where(due, clock, self.closed_at)
        sums = np.array([self.pooled, self.value_sum, self.level_sum, self.scatter_sum])
        self.pooled, self.value_sum, self.level_sum, self.scatter_sum = sums * ~due

    def _judge_overfitting(
        self, due: Mask, broken: Mask, value: Vector, level: Vector, jitter: Vector
    ) -> None:
        """Hold a task that has got worse while its training loss fell by more than its `jitter`.

        It is let go at a new best, or if it does better with its training data fitted as closely.
        """
        margin = np.maximum(_WORSE * np.abs(self.best), _SIGNIFICANT * self.noise)
        held = self.held > 0
        refuted = held & (value < self.alarm - margin / 2) & (level <= self.alarm_level)
        afresh = due & (broken | (value <= self.best) | refuted)
        worse = (value > self.best + margin) & (level < self.best_level - jitter)
        alarming = due & ~held & ~afresh & worse
        self.best, self.best_level = np.where(afresh, [value, level], [self.best, self.best_level])
        alarm = np.where(alarming, [value, level], [self.alarm, self.alarm_level])
        self.alarm, self.alarm_level = alarm
        self.held = np.where(held & ~afresh | alarming, 1.0, 0.0)
        # Forgetting need not retrace the way. Where it only does more harm, the task stays put.
        harmed = due & (self.held > 0) & (value > self.alarm)
        self.best_level = np.where(harmed, self.alarm_level, self.best_level)

    def _judge_learning(self, losses: LossStatistics) -> None:
        """Turn down a task that has changed on neither data, while another has improved.

        One that gets worse without its weight has changed, and so gets it back.
        """
        margin = _CHANGED * np.abs(self.first) + _SIGNIFICANT * self.noise
        training_margin = _WORSE * np.abs(losses.first) + losses.noise
        gain, training_gain = self.first - self.last, losses.first - losses.level
        flat = (np.abs(gain) <= margin) & (training_gain <= training_margin) & (self.periods > 2)
        learning = (gain > _CLEARLY * margin) | (training_gain > _CLEARLY * training_margin)
        self.idle = np.where(flat & (learning & losses.settled).any(), 1.0, 0.0)
