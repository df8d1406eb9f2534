"""What validation data say of the tasks: that one overfits, or that it is not learning.

Training gradients cannot tell a useless or memorised task from a hard one. Observed values can.
They are averaged over *periods* of some steps, and each period's mean is compared with earlier
ones.

A task that overfits is *held* at its best: it has no weight while its training loss is below the
level that it had then. A task that is not learning is *turned down* to a small weight.
"""

from dataclasses import dataclass

import numpy as np

from torch_ampd._utils.columns import Columns, Mask, Vector
from torch_ampd._weighting.loss_statistics import LossStatistics

TRAINING, HELD, TURNED_DOWN = "training", "held", "turned down"

# A period lasts for this share of the steps so far. Observing more often then gives no more chances
# of a wrong verdict.
_PERIOD = 0.05
# The fewest steps in a period, since that share is next to nothing early in a run.
_SHORTEST = 10
# A difference between two periods is real beyond this many times their noise. The number is large
# because the noise is measured by the curve's turns, which are about half a standard deviation.
_SIGNIFICANT = 5.0
# The noise is a mean over about this many periods, so that it follows the run.
_MEMORY = 10
# A task must be worse than its best by this share too, or a smooth curve would raise the alarm for
# a trifle. A training loss must fall by the same share to count as improved.
_WORSE = 0.03
# For the same reason, an observed value must move by this share of its first to count as changed.
_CHANGED = 0.01
# Noise may hide a real change, so a value that has moved by this share is never taken for flat.
_MOST_FLAT = 0.05
# A task is turned down only if another has improved by this many margins. Otherwise a task that is
# merely a step behind would be.
_CLEARLY = 3.0
# A task that is turned down keeps this share of its weight, so that it can still begin to learn.
_TURNED_DOWN = 0.02


@dataclass
class Evidence(Columns):
    """What each task's observations have shown. The fields are vectors `(tasks,)`.

    A *value* is what the user observed. The *level* that goes with it is the running mean of the
    task's training loss at that time.
    """

    latest: Vector  # The latest value that was observed.
    pooled: Vector  # The number of values in the open period.
    value_sum: Vector  # The sum of the open period's values.
    level_sum: Vector  # The sum of the open period's levels.
    scatter_sum: Vector  # The sum of the absolute changes between the open period's values.
    closed_at: Vector  # The step at which the last period ended.
    periods: Vector  # The number of periods that have ended.
    first: Vector  # The first period's mean value.
    last: Vector  # The last period's mean value.
    change: Vector  # The last period's mean value, less that of the period before.
    noise: Vector  # How much a period's mean value varies by chance.
    best: Vector  # The lowest mean value of a period.
    best_level: Vector  # A held task has no weight while its training loss is below this level.
    held: Vector  # 1 for a task that is held.
    alarm: Vector  # The mean value that caused the task to be held.
    alarm_level: Vector  # The level that went with `alarm`.
    idle: Vector  # 1 for a task that is turned down.

    @property
    def observed(self) -> Mask:
        """Which tasks have had any observation."""
        return self.periods + self.pooled > 0

    def statuses(self) -> list[str]:
        """For each task, `TRAINING`, `HELD` or `TURNED_DOWN`."""
        return np.select([self.held > 0, self.idle > 0], [HELD, TURNED_DOWN], TRAINING).tolist()

    def multipliers(self, losses: LossStatistics) -> Vector:
        """What to multiply each task's factor by. It is exactly 1 for a task that is training."""
        resting = (self.held > 0) & (losses.level < self.best_level)
        return np.where(resting, 0, np.where(self.idle > 0, _TURNED_DOWN, 1))

    def observe(self, values: Vector, losses: LossStatistics, clock: int) -> None:
        """Take in observed values `(tasks,)`, with NaN for the tasks that were not measured."""
        measured = np.isfinite(values) & (losses.count > 0)
        change = np.where(measured & (self.pooled > 0), values - self.latest, 0)
        self.scatter_sum = self.scatter_sum + np.abs(change)
        self.latest = np.where(measured, values, self.latest)
        self.pooled = self.pooled + measured
        self.value_sum = self.value_sum + np.where(measured, values, 0)
        self.level_sum = self.level_sum + measured * losses.level
        due = measured & (clock - self.closed_at >= max(_PERIOD * clock, _SHORTEST))
        value, level = np.array([self.value_sum, self.level_sum]) / np.maximum(self.pooled, 1)
        # A value that has doubled or halved says nothing of a trend, and may be an outlier.
        larger = np.maximum(np.abs(value), np.abs(self.last))
        broken = (self.periods == 0) | (2 * np.abs(value - self.last) > larger)
        self._close_period(due, broken, value, clock)
        self._judge_overfitting(due, broken, value, level, losses.noise)
        self._judge_learning(losses)

    def _close_period(self, due: Mask, broken: Mask, value: Vector, clock: int) -> None:
        """End the open period, whose mean is `value`, of the tasks that are `due`.

        `broken` marks the periods that cannot be compared with the one before.
        """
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
        """Hold a task that has been worse for two periods, while its training loss fell.

        That fall must be over `jitter`.

        A task is released at a new best, or if it does clearly better than at the alarm with its
        training data fitted as closely, which shows that overfitting was not the cause.
        """
        margin = np.maximum(_WORSE * np.abs(self.best), _SIGNIFICANT * self.noise)
        held = self.held > 0
        refuted = held & (value < self.alarm - margin / 2) & (level <= self.alarm_level)
        afresh = due & (broken | (value <= self.best) | refuted)
        # The parameters wander at a high learning rate, so one bad period is no evidence.
        lasting = np.minimum(value, value - self.change)
        worse = (lasting > self.best + margin) & (level < self.best_level - jitter)
        alarming = due & ~held & ~afresh & worse
        self.best, self.best_level = np.where(afresh, [value, level], [self.best, self.best_level])
        alarm = np.where(alarming, [value, level], [self.alarm, self.alarm_level])
        self.alarm, self.alarm_level = alarm
        self.held = np.where(held & ~afresh | alarming, 1.0, 0.0)
        # A held task's training loss rises again, but that need not undo the overfitting. If the
        # value only gets worse, the task is held at the alarm's level from then on.
        harmed = due & (self.held > 0) & (value > self.alarm)
        self.best_level = np.where(harmed, self.alarm_level, self.best_level)

    def _judge_learning(self, losses: LossStatistics) -> None:
        """Turn down a task that is flat in training and in validation, while another has improved.

        A task that gets worse without its weight is no longer flat, and so gets its weight back.
        """
        margin = _CHANGED * np.abs(self.first) + _SIGNIFICANT * self.noise
        training_margin = _WORSE * np.abs(losses.first) + losses.noise
        gain, training_gain = self.first - self.last, losses.first - losses.level
        furthest = np.maximum(self.first - self.best, np.abs(gain))
        flat = furthest <= np.minimum(margin, _MOST_FLAT * np.abs(self.first))
        flat &= (training_gain <= training_margin) & (self.periods > 2)
        learning = (gain > _CLEARLY * margin) | (training_gain > _CLEARLY * training_margin)
        self.idle = np.where(flat & (learning & losses.settled).any(), 1.0, 0.0)
