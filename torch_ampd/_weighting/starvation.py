"""Noticing a regulariser that was passed as a task, and so has as much weight as the real one.

Two tasks that oppose each other may simply trade off. A regulariser gives itself away in one of
three ways:

- It begins at its minimum, as a distance from the starting point does.
- It hardly depends on the batch, like a penalty on the weights.
- It is steadier than its rival and never improves, like a KL term or an entropy.

A suspect's *rival* is the task that it may be starving. Nothing here changes the training.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_ampd._measuring.sketch import cosines
from torch_ampd._utils.columns import Columns, Vector
from torch_ampd._utils.notices import warn
from torch_ampd._weighting.history import History
from torch_ampd._weighting.loss_statistics import carried_forward
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import SPIKE

# A window lasts `_SHORTEST` steps, or `_SHARE_OF_RUN` of the steps before it if that is more.
# Progress slows as a run goes on, and takes longer to show.
_SHORTEST, _SHARE_OF_RUN = 80, 0.25
# A window must have this many of a task's values to tell their noise. The start of the run is
# judged from half as many steps until this many.
_ENOUGH = 20
# For each kind of regulariser: how many times steadier than its rival it must be, and the least
# conflict between them. A loss that never improves need not be as steady to be suspect.
_ON_WEIGHTS = (20.0, 0.2)
_BEGAN_AT_BEST = (2.5, 0.4)
# A loss has improved if it has fallen by this share of its first value.
_IMPROVED = 0.01
# A rival whose mean changes by this share in a window is still moving, and so is not starved.
_MOVING = 0.15
# A difference of values is real beyond this many times one batch's noise.
_REAL = 2.0
# A number below this share of another may be rounding.
_ROUNDING = 1e-4
# A warning takes this many suspicious windows in a row, since one may be chance.
_STRIKES = 2
# A suspect whose gradient is down to `_FINISHED` of its first norm gets more windows. It may be a
# boundary condition that is met, beside an equation that is about to leave a plateau.
_STRIKES_IF_FINISHED, _FINISHED = 8, 0.1


@dataclass
class Courses(Columns):
    """How each task's loss has gone. The fields are vectors `(tasks,)`."""

    seen: Vector  # 1 once the task has had a value.
    began_at_zero: Vector  # 1 if the run's first batch gave exactly 0.
    first: Vector  # The first value.
    last: Vector  # The latest value.
    change: Vector  # The latest value, less the one before.
    count: Vector  # The number of values in this window.
    total: Vector  # The sum of this window's values.
    roughness: Vector  # The sum of the absolute second differences of this window's values.
    before: Vector  # The mean of the previous window.
    strikes: Vector  # The windows in a row in which the task has seemed to starve another.

    @property
    def mean(self) -> Vector:
        return self.total / np.where(self.count > 0, self.count, np.nan)

    @property
    def noise(self) -> Vector:
        """About the standard deviation of one batch's value."""
        return self.roughness / np.maximum(self.count, 1) / 2

    def add(self, losses: Vector) -> None:
        """Take in some steps' losses `(steps, tasks)`, with NaN where one sat out."""
        present = ~np.isnan(losses)
        if not self.seen.all():
            first = losses[present.argmax(0), np.arange(len(self.seen))]
            new = present.any(0) > self.seen
            self.first, self.last = np.where(new, first, [self.first, self.last])
            self.seen = self.seen + new
        values = carried_forward(self.last, losses)
        changes = carried_forward(self.change, losses - values[:-1])
        self.count = self.count + present.sum(0)
        self.total = self.total + (values[1:] * present).sum(0)
        self.roughness = self.roughness + np.abs(changes[1:] - changes[:-1]).sum(0)
        self.last, self.change = values[-1], changes[-1]


@dataclass
class Starvation:
    """Watches the tasks over windows of steps, and warns once."""

    courses: Courses
    steps: int = 0
    window_end: int = _SHORTEST
    warned: bool = False

    @staticmethod
    def start() -> "Starvation":
        return Starvation(Courses.empty(0))

    def widen(self, tasks: int) -> None:
        """Make room for new tasks, up to this many in all."""
        self.courses = self.courses.widened(tasks)

    def note_start(self, losses: Vector) -> None:
        """Take in the losses `(tasks,)` of the run's first step."""
        self.courses.began_at_zero = np.where(losses == 0, 1.0, 0.0)

    def observe(self, losses: Vector, history: History, roster: Roster) -> None:
        """Take in the losses `(steps, tasks)` of some steps that moved the parameters."""
        if self.warned:
            return
        self.courses.add(losses)
        self.steps += len(losses)
        if _ENOUGH / 2 <= self.steps <= _ENOUGH:
            self._judge_start(history, roster)
        if self.steps >= self.window_end:
            self.window_end += max(_SHORTEST, int(_SHARE_OF_RUN * self.steps))
            self._judge_window(history, roster)

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"courses": self.courses.saved()}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "Starvation":
        courses = Courses.loaded(saved["courses"])
        return Starvation(courses, saved["steps"], saved["window_end"], saved["warned"])

    def _judge_start(self, history: History, roster: Roster) -> None:
        """Warn of a loss that began with no gradient, has risen, and is being amplified."""
        courses, gradients = self.courses, history.gradients
        # A task with no labels in the first batch was 0 too, but it misses later batches as well.
        from_zero = (courses.began_at_zero > 0) & (courses.count >= self.steps - _ENOUGH / 4)
        risen = courses.mean > np.where(from_zero, 0, courses.first)
        names = [name for name in history.directions() if roster.place[name] < len(risen)]
        for name in names:
            place, task = roster.place[name], gradients[name]
            began_flat = from_zero[place] or task.first_norm < _ROUNDING * task.scale.value
            if risen[place] and began_flat:
                rival = max(names, key=lambda other: gradients[other].scale.value)
                amplified = gradients[rival].scale.value > SPIKE * task.scale.value
                if amplified and _have_equal_say(name, rival, roster):
                    self._warn(name, rival, "began at its minimum, as a regulariser does")

    def _judge_window(self, history: History, roster: Roster) -> None:
        """Test each task against the one that opposes it most, and begin a new window."""
        courses = self.courses
        counts = dict(zip(roster.names, courses.count, strict=False))
        directions = {
            name: direction
            for name, direction in history.directions().items()
            if counts.get(name, 0) >= _ENOUGH
        }
        names = list(directions)
        strikes = np.zeros_like(courses.strikes)
        opposed = cosines(list(directions.values())).argmin(1).tolist() if len(names) > 1 else []
        for name, rival in zip(names, (names[i] for i in opposed), strict=False):
            if _have_equal_say(name, rival, roster) and self._starves(name, rival, history, roster):
                place, task = roster.place[name], history.gradients[name]
                strikes[place] = courses.strikes[place] + 1
                finished = task.scale.value * task.spread < _FINISHED * task.first_norm
                if strikes[place] >= (_STRIKES_IF_FINISHED if finished else _STRIKES):
                    self._warn(name, rival, "looks like a regulariser")
        courses.strikes = strikes
        courses.before = courses.mean
        courses.count, courses.total, courses.roughness = np.zeros((3, len(strikes)))

    def _starves(self, name: str, rival: str, history: History, roster: Roster) -> bool:
        """Whether the rival has stalled in this window, opposed by a much steadier task `name`."""
        suspect, other = (self.courses.select(roster.places([n])) for n in (name, rival))
        gradients = history.gradients[name], history.gradients[rival]
        stalled = abs(other.mean - other.before) < _MOVING * abs(other.mean) + _REAL * other.noise
        improved_level = suspect.first - _IMPROVED * abs(suspect.first) + _REAL * suspect.noise
        unimproved = suspect.mean > improved_level or suspect.began_at_zero
        # Noise over the gradient's norm is a distance, so it compares losses of any scale.
        suspect_noise = suspect.noise / gradients[0].scale.value
        rival_noise = other.noise / gradients[1].scale.value
        conflict = min(task.conflict for task in gradients)
        kinds = [_ON_WEIGHTS, _BEGAN_AT_BEST] if unimproved else [_ON_WEIGHTS]
        has_batch_noise = other.noise > _ROUNDING * abs(other.mean)
        return bool(stalled & has_batch_noise) and any(
            rival_noise > times_steadier * suspect_noise and conflict > least_conflict
            for times_steadier, least_conflict in kinds
        )

    def _warn(self, name: str, rival: str, reason: str) -> None:
        if not self.warned:
            self.warned = True
            warn(
                f"Task {rival!r} is being starved by {name!r}, which {reason}. As a task it gets "
                f"an equal say, whatever it was multiplied by. Fold it into the loss of {rival!r}, "
                "with a weight; or keep near your weights with max_reweight=3; or make it a "
                f"limit: constraints=[Limit({name!r}, upper=...)]."
            )


def _have_equal_say(name: str, rival: str, roster: Roster) -> bool:
    """Whether both have the same preference.

    If not, the user has chosen the regulariser's weight.
    """
    first, second = roster.preference[roster.places([name, rival])]
    return first == second != 0
