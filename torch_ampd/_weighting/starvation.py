"""Noticing a regulariser that was passed as a task, and so has as much weight as the real one.

Two tasks that oppose each other may simply trade off. A regulariser gives itself away in one of
three ways. It begins at its minimum, as a distance from the start does. Or it hardly depends on the
batch, as a penalty on the weights. Or it does much less than its rival and never improves, as a KL
term or an entropy.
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

# A window is this many steps, or this share of those before it.
_SHORTEST, _SHARE_OF_RUN = 80, 0.25
# A task is judged in a window that has this many of its values, and its start after half as many.
_ENOUGH = 20
# Each kind of regulariser: how many times steadier than its rival it is, and their least conflict.
_ON_WEIGHTS, _BEGAN_AT_BEST = (20.0, 0.2), (2.5, 0.4)
# A loss has improved if it fell by this share, and is still moving if a window changed it by that.
_IMPROVED, _MOVING = 0.01, 0.15
# A difference of values is real beyond this many times one batch's noise.
_REAL = 2.0
# A number below this share of another may be rounding.
_ROUNDING = 1e-4
# The windows in a row before a warning. A task whose gradient is down to this share of its first
# may be a boundary condition that is met, beside an equation that is about to leave a plateau.
_STRIKES, _STRIKES_IF_FINISHED, _FINISHED = 2, 8, 0.1


@dataclass
class Courses(Columns):
    """How each task's loss has gone."""

    seen: Vector  # 1 once it has had a value.
    began_at_zero: Vector  # 1 if the run's first batch gave exactly 0.
    first: Vector
    last: Vector
    change: Vector
    count: Vector  # Of this window's values.
    total: Vector
    roughness: Vector  # The sum of their absolute second differences.
    before: Vector  # The mean of the window before.
    strikes: Vector  # The windows in a row in which it has starved another task.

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
        self.courses = self.courses.widened(tasks)

    def note_start(self, losses: Vector) -> None:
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
        # A task that had no labels in the first batch was 0 too, but is likely to be so again.
        from_zero = (courses.began_at_zero > 0) & (courses.count >= self.steps - _ENOUGH / 4)
        risen = courses.mean > np.where(from_zero, 0, courses.first)
        names = [name for name in history.directions() if roster.place[name] < len(risen)]
        for name in names:
            place, task = roster.place[name], gradients[name]
            if risen[place] and (
                from_zero[place] or task.first_norm < _ROUNDING * task.scale.value
            ):
                rival = max(names, key=lambda other: gradients[other].scale.value)
                amplified = gradients[rival].scale.value > SPIKE * task.scale.value
                if amplified and _have_equal_say(name, rival, roster):
                    self._warn(name, rival, "began at its minimum, as a regulariser does")

    def _judge_window(self, history: History, roster: Roster) -> None:
        courses, counts = self.courses, dict(zip(roster.names, self.courses.count, strict=False))
        directions = {n: x for n, x in history.directions().items() if counts.get(n, 0) >= _ENOUGH}
        names, strikes = list(directions), np.zeros_like(courses.strikes)
        opposed = cosines(list(directions.values())).argmin(1).tolist() if len(names) > 1 else []
        for name, rival in zip(names, (names[i] for i in opposed), strict=False):
            if _have_equal_say(name, rival, roster) and self._starves(name, rival, history, roster):
                place, task = roster.place[name], history.gradients[name]
                strikes[place] = courses.strikes[place] + 1
                finished = task.scale.value * task.spread < _FINISHED * task.first_norm
                if strikes[place] >= (_STRIKES_IF_FINISHED if finished else _STRIKES):
                    self._warn(name, rival, "looks like a regulariser")
        courses.strikes, courses.before = strikes, courses.mean
        courses.count, courses.total, courses.roughness = np.zeros((3, len(strikes)))

    def _starves(self, name: str, rival: str, history: History, roster: Roster) -> bool:
        suspect, other = (self.courses.select(roster.places([n])) for n in (name, rival))
        gradients = history.gradients[name], history.gradients[rival]
        stalled = abs(other.mean - other.before) < _MOVING * abs(other.mean) + _REAL * other.noise
        least = suspect.first - _IMPROVED * abs(suspect.first) + _REAL * suspect.noise
        unimproved = suspect.mean > least or suspect.began_at_zero
        # Noise over the gradient's norm is a distance, so it compares losses of any scale.
        steady, noisy = (
            suspect.noise / gradients[0].scale.value,
            other.noise / gradients[1].scale.value,
        )
        conflict = min(task.conflict for task in gradients)
        kinds = [_ON_WEIGHTS, _BEGAN_AT_BEST] if unimproved else [_ON_WEIGHTS]
        sampled = other.noise > _ROUNDING * abs(other.mean)
        return bool(stalled & sampled) and any(
            noisy > k * steady and conflict > c for k, c in kinds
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
    """A user who has set the two apart has chosen the regulariser's strength."""
    first, second = roster.preference[roster.places([name, rival])]
    return first == second != 0
