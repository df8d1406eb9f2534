"""Judging whether a limit holds, and telling the user if it will not."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_ampd._constraints.limit import Limit
from torch_ampd._limits import messages
from torch_ampd._limits.controller import HORIZON, OUTWARD, Controller
from torch_ampd._limits.group_scales import GroupScales
from torch_ampd._limits.pace import RUNNING_OUT, Moment
from torch_ampd._limits.series import MEMORY, SIGNIFICANT, TOLERANCE
from torch_ampd._limits.sides import nearer_side, outside
from torch_ampd._utils.columns import TINY, Columns, Mask, Vector, clip
from torch_ampd._utils.notices import warn

# Fewer values than this tell too little about their own noise.
FEWEST_STEPS = 10
# A limit has stalled after this many steps without progress, in which it outweighed the tasks.
STALL = 120
# The batches are too noisy if all the steps together could not move the value by this many errors.
_RESOLUTION = 20.0
# A value lies this many standard errors above its estimate one time in twenty.
_SURE = 1.645


class Estimate(NamedTuple):
    """What is known of each group's present value."""

    value: Vector
    error: Vector  # Its standard error.
    missed: Mask  # Whether it is outside its sides by more than its noise and the tolerance.
    unsure: Mask  # Whether it is within its noise of a side, and that noise hides what the run did.


class Outcome(NamedTuple):
    """Whether a limit holds now. The numbers are those of its worst group."""

    value: float = math.nan
    error: float = math.nan
    sides: tuple[float, float] = (-math.inf, math.inf)
    verdict: str = "unsure"
    observed: bool = False  # Whether it rests on observations.
    group: int = 0
    subject: str = ""  # Names the group, if there are several.


@dataclass
class Record(Columns):
    """What the watch knows of each group.

    Attributes:
        level: The value's mean, over as many batches as it has stood still for.
        variance: The variance of that mean.
        travel: How far all the steps together could have moved the value.
        troubled: For how many steps in a row it has been missed or in doubt, while the learning
            rate was running out.
        pressed: For how many steps it has been missed, with most of the gradient's weight.
        gap: How far outside it was before those steps.
        promised: How far those steps should have moved it.
    """

    level: Vector
    variance: Vector
    travel: Vector
    troubled: Vector
    pressed: Vector
    gap: Vector
    promised: Vector


class LimitWatch:
    """Estimates a limit's present value, and warns if it is missed. It never affects training.

    The estimate rests on the values alone, and not on what the controller aimed at.

    Args:
        limit: The limit to name in warnings.
        groups: The number of values to follow.
        pooled: Whether the one value is the mean violation of many groups.
    """

    def __init__(self, limit: Limit, groups: int, *, pooled: bool = False) -> None:
        self._limit, self._pooled = limit, pooled
        self._record, self._warned = Record.empty(groups), False

    def add(
        self,
        controller: Controller,
        present: Mask,
        sides: Vector,
        scales: GroupScales,
        pressure: Vector,
        moment: Moment,
    ) -> None:
        """Follow a step that the controller has taken in.

        `pressure` is each group's part in the length of the multipliers.
        """
        record, entries, decay = self._record, controller.entries, moment.pace.decay
        # A Kalman filter, for a level that each step may move by its leverage.
        promised = moment.pace.rate * moment.stride * scales.values
        borne_out = np.minimum(promised, entries.leverage(promised))
        moved = present * np.maximum(borne_out, np.abs(entries.trend))
        wander = np.maximum(moved / HORIZON, np.abs(entries.trend))
        variance = record.variance + wander**2 * controller.spacing
        variance = np.where(entries.count > 2, variance, np.inf)
        weight = present / (1 + entries.noise**2 / (variance + TINY**2))
        record.level = record.level + weight * (entries.last - record.level)
        record.variance = np.where(present, weight * entries.noise**2, record.variance)
        record.travel = record.travel + moved * controller.spacing
        if not decay:
            return

        running_out = decay <= RUNNING_OUT
        if not (running_out or self._warned or pressure @ pressure >= 1 or scales.blind.any()):
            record.troubled, record.pressed = np.zeros((2, len(pressure)))
            return
        estimate = self.estimate(controller, sides)
        record.troubled = (record.troubled + 1) * (
            (estimate.missed | estimate.unsure) & running_out
        )
        if estimate.missed.any():
            self._follow_stall(controller, estimate, present, sides, moved, pressure, scales.blind)
        else:
            record.pressed = np.zeros_like(record.pressed)
            self._warned &= running_out or bool(outside(estimate.value, sides).any())
        # If the schedule's end is in sight, the verdict waits for it. Else it waits for a stretch
        # that is long beside what is left of the rate.
        waiting = HORIZON / 2 < moment.pace.steps_left < RUNNING_OUT * moment.clock
        due = record.troubled >= 2 * decay * moment.clock
        if running_out and not waiting and due.any():
            self.conclude(controller, sides, scales, messages.RUNNING_OUT, due)

    def estimate(self, controller: Controller, sides: Vector) -> Estimate:
        """Each group's present value, judged against its `sides`, of shape `(2, groups)`."""
        record, observed = self._record, controller.observed
        value = controller.controlled(record.level)
        error, travel = np.sqrt(record.variance), record.travel
        if observed is not None:
            error = np.hypot(observed.ratio * error, observed.noise)
            travel = np.where(observed.count > 0, np.inf, travel)
        # Among many groups, some are far off by chance.
        doubt = error * math.sqrt(SIGNIFICANT**2 + 2 * math.log(len(value)))
        enough = controller.entries.count > FEWEST_STEPS
        gap = outside(value, sides)
        missed = enough & (gap > doubt + _tolerated(len(value)) * np.abs(clip(value, *sides)))
        near = np.abs(value - sides).min(0) < doubt
        return Estimate(value, error, missed, enough & near & (travel < _RESOLUTION * error))

    def outcome(self, controller: Controller, sides: Vector) -> Outcome:
        """A limit is met if each group is within the tolerance of its sides beyond doubt."""
        estimate, count = self.estimate(controller, sides), controller.entries.count
        if not count.any():
            return Outcome()
        excess = np.where(count > 0, (OUTWARD * (estimate.value - sides)).max(0), -np.inf)
        room = _tolerated(len(count)) * np.abs(nearer_side(estimate.value, sides)) - excess
        doubtful = (count > 0) & (
            (count <= FEWEST_STEPS) | estimate.unsure | (room < _SURE * estimate.error)
        )
        if estimate.missed.any():
            verdict, among = "missed", estimate.missed
        elif doubtful.any():
            verdict, among = "unsure", doubtful
        else:
            verdict, among = "met", count > 0
        group = int(np.where(among, excess, -np.inf).argmax())
        lower, upper = (
            math.copysign(math.inf, x) if abs(x) >= 1 / TINY else x
            for x in sides[:, group].tolist()
        )
        observed = controller.observed is not None and bool(controller.observed.count[group])
        subject = f"group {group} of {len(count)}" if len(count) > 1 else ""
        if self._pooled:
            subject = "mean violation"
        value, error = float(estimate.value[group]), float(estimate.error[group])
        return Outcome(value, error, (lower, upper), verdict, observed, group, subject)

    def conclude(
        self,
        controller: Controller,
        sides: Vector,
        scales: GroupScales,
        occasion: str,
        due: Mask | bool = True,
    ) -> None:
        """Warn of the groups that are `due`, if one is missed or there is no telling."""
        if scales.probed_at < 0:  # It is not enforced at all, which has its own warning.
            return
        estimate = self.estimate(controller, sides)
        if (missed := estimate.missed & due).any():
            worst = self._worst(estimate, missed, sides)
            remedy = messages.NO_GRADIENT if scales.blind[worst.group] else messages.MORE_TIME
            self._warn(messages.missed(self._limit, occasion, worst, remedy))
        elif (
            unsure := estimate.unsure & due & (controller.spacing < 2)
        ).any() and not self._pooled:
            self._warn(messages.too_noisy(self._limit, self._worst(estimate, unsure, sides)))

    def saved(self) -> dict[str, Any]:
        return self._record.saved() | {"warned": self._warned}

    def load(self, saved: dict[str, Any]) -> None:
        self._record, self._warned = Record.loaded(saved), saved["warned"]

    def _follow_stall(
        self,
        controller: Controller,
        estimate: Estimate,
        present: Mask,
        sides: Vector,
        moved: Vector,
        pressure: Vector,
        blind: Mask,
    ) -> None:
        """Warn of a group that has most of the weight and comes no closer, at any rate."""
        record, observed, gap = self._record, controller.observed, outside(estimate.value, sides)
        pressing = (np.linalg.norm(pressure) >= 1) & (pressure**2 >= 1 / len(gap))
        # A value with a gradient that does not move at all was not measured anew.
        stale = (controller.entries.change == 0) & ~blind
        if observed is not None:
            stale = np.where(observed.count > 0, observed.age > MEMORY, stale)
            moved = observed.ratio * moved
        # A rare group must have come often enough too.
        news = present * np.where(stale, 1 / MEMORY, np.minimum(controller.spacing, 3))
        record.gap = np.where(record.pressed > 0, record.gap, gap)
        record.promised = record.promised * (record.pressed > 0) + moved * controller.spacing
        record.pressed = (record.pressed + news) * (estimate.missed & (pressing | blind))
        progress = record.gap - gap
        record.pressed = record.pressed * (progress < TOLERANCE * gap + estimate.error)
        # A small learning rate is slow too, so progress is compared with what the steps promised.
        slow = progress + estimate.error < TOLERANCE * record.promised
        stalled = (record.pressed >= STALL) & (blind | slow)
        if stalled.any():
            worst = self._worst(estimate, stalled, sides)
            say = messages.blind if blind[worst.group] else messages.stalled
            self._warn(say(self._limit, worst))

    def _worst(self, estimate: Estimate, among: Mask, sides: Vector) -> messages.Finding:
        group = int(np.where(among, outside(estimate.value, sides), -1).argmax())
        value, side = estimate.value[group], nearer_side(estimate.value, sides)[group]
        subject = messages.subject(group, int(among.sum()), len(among), pooled=self._pooled)
        return messages.Finding(group, subject, value, estimate.error[group], side)

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)


def _tolerated(groups: int) -> float:
    """The share of its side by which a group may be outside. Among many, some always are."""
    return TOLERANCE * math.sqrt(max(TOLERANCE * groups, 1))
