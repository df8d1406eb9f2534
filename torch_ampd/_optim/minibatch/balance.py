"""`AMPD`'s memory of its tasks: their gradient scales, their weights, and what they reach."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torch_ampd._core.checks import number
from torch_ampd._core.simplex import solve_simplex_qp

# Steps with task gradients at the start, and after a new task appears.
WARM_UP = 20
# The decay of the running scales and weights, per step; and the least, per refresh.
_DECAY = 0.95
_LEAST_DECAY = 0.7
# A gradient counts as at most this many times its running scale, so one outlier mutes no task.
SPIKE = 5.0
# A scale stays above this share of its peak, so a finished task's noise is not blown up.
_FINISHED = 1e-4
# A task's own parameters are recovered by dividing by its weight, which so must stay positive.
_LEAST_WEIGHT = 1e-4


@dataclass
class TaskState:
    """Running statistics of one task, over the `count` refreshes that saw it."""

    scale: float  # The root mean square of its gradient's norm.
    peak: float
    weight: float  # The mean of its λ.
    count: int
    last: int  # The step of the latest.


@dataclass
class Balance:
    """Everything that decides the task weights. All of it goes into a checkpoint."""

    preference: dict[str, float] | list[float] | None
    pull: float
    normalize: bool
    refresh_every: int
    tasks: dict[str, TaskState] = field(default_factory=dict)
    named: list[str] = field(default_factory=list)  # Every task so far, in order.
    reach: dict[int, list[str]] = field(default_factory=dict)  # By the index of a unit.
    eager: int = WARM_UP  # How many of the next steps refresh, whatever the schedule.

    def saved(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> Self:
        balance = cls(**saved)
        balance.tasks = {name: TaskState(**task) for name, task in saved["tasks"].items()}
        return balance

    def due(self, step: int, present: Sequence[str]) -> bool:
        """Whether this step needs each task's own gradient."""
        overdue = step - self.refresh_every
        return (
            self.eager > 0
            or step % self.refresh_every == 0
            or any(name not in self.tasks or self.tasks[name].last < overdue for name in present)
        )

    def scale(self, name: str) -> float:
        """What the task's gradient is divided by."""
        return self.tasks[name].scale if self.normalize and name in self.tasks else 1.0

    def total_scale(self) -> float:
        """`.grad` is this many times the step's direction: about the size of the summed loss's."""
        return sum(self.scale(name) for name in self.tasks) or 1.0

    def loss_weights(self) -> dict[str, float]:
        """The factors on the losses between refreshes. A new task has none, and counts once."""
        total = self.total_scale()
        return {
            name: max(task.weight, _LEAST_WEIGHT) * total / self.scale(name)
            for name, task in self.tasks.items()
        }

    def observe(self, step: int, sizes: dict[str, float]) -> dict[str, float]:
        """Take in the tasks' gradient norms. Returns what to divide these gradients by."""
        self.eager = max(self.eager - 1, 0)
        for name, size in sizes.items():
            if name not in self.tasks:
                self.tasks[name] = TaskState(size, size, 0.0, 0, step)
                self.eager = WARM_UP - 1
            task = self.tasks[name]
            rate = self._rate(task, step)
            ratio = min(size / task.scale, SPIKE / math.sqrt(rate))
            task.scale *= math.sqrt(1 - rate + rate * ratio**2)
            task.peak = max(task.peak, task.scale)
            task.scale = max(task.scale, _FINISHED * task.peak)
            if self.normalize and size > SPIKE * task.scale:  # The scale is still catching up.
                self.eager = max(self.eager, 1)
        if not self.normalize:
            return dict.fromkeys(sizes, 1.0)
        return {name: max(self.scale(name), size / SPIKE) for name, size in sizes.items()}

    def choose(
        self, step: int, names: list[str], rivals: list[str], H: Tensor, q: Tensor
    ) -> dict[str, float]:
        """The weights of the tasks present. The QP shares out what is due to the `rivals`."""
        wishes = self._wishes(list(self.tasks))
        weights = {name: wishes[name] for name in names}
        part, trace = sum(wishes[name] for name in rivals), H.trace().item()
        if math.isfinite(self.pull) and part > 0 and trace > 0:
            u, pull = (
                H.new_tensor([wishes[name] / part for name in rivals]),
                self.pull * trace / len(H),
            )
            # The rivals carry `part` of the direction, and the momentum all of it.
            found = solve_simplex_qp(H + pull * torch.eye(len(H)).to(H), q / part - pull * u)
            weights.update(zip(rivals, (part * found).tolist(), strict=True))
        for name, weight in weights.items():
            task = self.tasks[name]
            task.weight += self._rate(task, step) * (weight - task.weight)
            task.count, task.last = task.count + 1, step
        return weights

    def check_preference(self, names: Sequence[str]) -> None:
        """Refuse tasks that the preference does not cover."""
        names = list(dict.fromkeys([*self.named, *names]))
        if isinstance(self.preference, list) and len(self.preference) != len(names):
            raise ValueError(
                f"preference has {len(self.preference)} entries, but the tasks are {names}. Give "
                "one for each task; a dict by task name also allows tasks to be missing."
            )
        if isinstance(self.preference, dict) and not self.preference.keys() >= set(names):
            raise ValueError(
                f"preference names the tasks {list(self.preference)}, but the losses name "
                f"{names}. Give a preference for every task."
            )

    def _wishes(self, names: list[str]) -> dict[str, float]:
        """The preference over `names`, summing to 1."""
        given = self.preference or dict.fromkeys(names, 1.0)
        if isinstance(given, list):
            given = dict(zip(self.named, given, strict=True))
        total = sum(given[name] for name in names)
        return {name: given[name] / total if total else 1 / len(names) for name in names}

    def _rate(self, task: TaskState, step: int) -> float:
        gap = min(max(step - task.last, 1), self.refresh_every)
        return max(1 - max(_DECAY**gap, _LEAST_DECAY), 1 / (task.count + 1))


def read_preference(preference: Any) -> dict[str, float] | list[float] | None:
    """Check a preference given by task name or in the tasks' order."""
    if preference is None:
        return None
    preference = preference.tolist() if hasattr(preference, "tolist") else preference
    if not isinstance(preference, Mapping | list | tuple):
        raise TypeError(
            "preference must be a dict by task name or a list with one number for each task, "
            f"got {reprlib.repr(preference)}."
        )
    items = preference.items() if isinstance(preference, Mapping) else enumerate(preference)
    weights = {str(key): number(f"preference[{key!r}]", value) for key, value in items}
    if not any(weights.values()):
        raise ValueError(f"preference needs a positive entry, got {reprlib.repr(preference)}.")
    return weights if isinstance(preference, Mapping) else list(weights.values())
