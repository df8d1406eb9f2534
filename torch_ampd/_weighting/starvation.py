"""Noticing a regulariser that was passed as a task, and so has as much weight as the real one.

Two tasks that oppose each other may simply trade off. A regulariser gives itself away by depending
little on the batch. Either it hardly does at all, as a penalty on the weights; or it does much less
than its rival and began at its best, as a KL term, an entropy or a distance from the start does.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch_ampd._core.notices import warn
from torch_ampd._measuring.sketch import cosines
from torch_ampd._weighting.history import LossHistory

# A window is this many steps, or this share of those before it.
_SHORTEST, _SHARE_OF_RUN = 80, 0.25
# A task is judged in a window that has this many of its values.
_ENOUGH = 20
# Each kind of regulariser: how many times steadier than its rival it is, and their least conflict.
_ON_WEIGHTS, _BEGAN_AT_BEST = (20.0, 0.2), (2.5, 0.4)
# A loss has improved if it fell by this share, and is still moving if a window changed it by that.
_IMPROVED, _MOVING = 0.01, 0.15
# A difference of values is real beyond this many times one batch's noise.
_REAL = 2.0
# Noise below this share of a loss may be rounding, and says nothing about batches.
_ROUNDING = 1e-4
# The windows in a row before a warning. A task whose gradient is down to this share of its first
# may be a boundary condition that is met, beside an equation that is about to leave a plateau.
_STRIKES, _STRIKES_IF_FINISHED, _FINISHED = 2, 8, 0.1


@dataclass
class _Course:
    """How one task's loss has gone."""

    first: float
    last: float
    first_norm: float  # Of its gradient, or 0 until it has had one.
    change: float = 0.0
    count: int = 0  # Of this window's values.
    total: float = 0.0
    roughness: float = 0.0  # The sum of their absolute second differences.
    before: float = math.nan  # The mean of the window before.
    strikes: int = 0  # The windows in a row in which it has starved another task.

    @property
    def mean(self) -> float:
        return self.total / self.count if self.count else math.nan

    @property
    def noise(self) -> float:
        """About the standard deviation of one batch's value."""
        return self.roughness / self.count / 2

    def add(self, value: float) -> None:
        change = value - self.last
        self.count, self.total = self.count + 1, self.total + value
        self.roughness += abs(change - self.change)
        self.last, self.change = value, change


# A checkpoint holds these fields, in this order.
_SAVED = (
    "first", "last", "first_norm", "change", "count", "total", "roughness", "before", "strikes",
)  # fmt: skip


@dataclass
class Starvation:
    """Watches the tasks over windows of steps, and warns once."""

    courses: dict[str, _Course] = field(default_factory=dict)
    steps: int = 0
    window_end: int = _SHORTEST
    warned: bool = False

    def observe(
        self,
        values: Mapping[str, float],
        tasks: Mapping[str, LossHistory],
        preference: Mapping[str, float],
    ) -> None:
        """Take in the losses of the tasks that were active in a step that moved the parameters."""
        if self.warned:
            return
        for name, value in values.items():
            own = self.courses.get(name) or self.courses.setdefault(name, _Course(value, value, 0))
            own.first_norm = own.first_norm or tasks[name].scale.value
            own.add(value)
        self.steps += 1
        if self.steps >= self.window_end:
            self.window_end += max(_SHORTEST, int(_SHARE_OF_RUN * self.steps))
            self._judge(tasks, preference)

    def saved(self) -> dict[str, Any]:
        courses = [[n, *(getattr(own, key) for key in _SAVED)] for n, own in self.courses.items()]
        return {"courses": courses, "steps": [self.steps, self.window_end], "warned": self.warned}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "Starvation":
        courses = {name: _Course(*numbers) for name, *numbers in saved["courses"]}
        steps, window_end = saved["steps"]
        return Starvation(courses, steps, window_end, saved["warned"])

    def _judge(self, tasks: Mapping[str, LossHistory], preference: Mapping[str, float]) -> None:
        seen = {n: tasks[n].direction for n, own in self.courses.items() if own.count >= _ENOUGH}
        directions = {name: own for name, own in seen.items() if own is not None}
        names, rivals = list(directions), {}
        if len(names) > 1:
            opposed = cosines(list(directions.values())).argmin(1).tolist()
            rivals = {name: names[i] for name, i in zip(names, opposed, strict=True)}
        for name, own in self.courses.items():
            rival = rivals.get(name)
            # A user who has set the two apart has chosen the regulariser's strength.
            equal = rival is not None and preference.get(name) == preference.get(rival) != 0
            starves = rival is not None and equal and self._starves(name, rival, tasks)
            own.strikes = (own.strikes + 1) * starves
            finished = tasks[name].scale.value < _FINISHED * own.first_norm
            if own.strikes >= (_STRIKES_IF_FINISHED if finished else _STRIKES) and not self.warned:
                self.warned = True
                warn(
                    f"Task {rival!r} is being starved by {name!r}, which looks like a "
                    "regulariser. As a task it gets an equal say, whatever it was multiplied by. "
                    f"Fold it into the loss of {rival!r}, with a weight, or make it a limit: "
                    f"constraints=[Limit({name!r}, upper=...)]."
                )
        for own in self.courses.values():
            own.before, own.count, own.total, own.roughness = own.mean, 0, 0.0, 0.0

    def _starves(self, name: str, rival: str, tasks: Mapping[str, LossHistory]) -> bool:
        own, other = self.courses[name], self.courses[rival]
        held = abs(other.mean - other.before) < _MOVING * abs(other.mean) + _REAL * other.noise
        unimproved = own.mean > own.first - _IMPROVED * abs(own.first) + _REAL * own.noise
        # Noise over the gradient's norm is a distance, so it compares losses of any scale.
        steady, noisy = own.noise / tasks[name].scale.value, other.noise / tasks[rival].scale.value
        conflict = min(tasks[name].conflict, tasks[rival].conflict)
        kinds = [_ON_WEIGHTS, _BEGAN_AT_BEST] if unimproved else [_ON_WEIGHTS]
        sampled = other.noise > _ROUNDING * abs(other.mean)
        return held and sampled and any(noisy > k * steady and conflict > c for k, c in kinds)
