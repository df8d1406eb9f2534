"""What a report needs to know of the whole run so far. Nothing in training depends on it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Weights
from torch_ampd._constraints.limit import DENSE_GROUPS
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.sketch import cosines
from torch_ampd._utils.columns import Columns, Vector
from torch_ampd._weighting.factors import presence
from torch_ampd._weighting.task_factors import TaskFactors

# Curves and pairs are kept for this many tasks, the first.
MOST_FOLLOWED = 64
# When the curves reach this many points, every other one goes.
_MOST_POINTS = 48


@dataclass
class TaskSums(Columns):
    """Each task's sums over the steps, in which a step counts by its mass."""

    factor: Vector  # Its factor, as a share of all the tasks' factors.
    share: Vector  # Its share of the gradient.


@dataclass
class LimitSums:
    """A limit's sums over the steps that had its value, in which a step counts by its mass."""

    factors: Vector  # Each group's factor, over the sum of the tasks' factors.
    tasks: float = 0.0  # The part of the gradient that the limits left to the tasks.
    share: float = 0.0  # Its share of the gradient, summed over the steps without it too.


@dataclass
class RunRecord:
    """Sums over the steps. A step's *mass* is its learning rate times its number.

    So the first steps, in which the weights are still being found, count for little.

    Attributes:
        mass: The sum of the steps' masses.
        total_factor: The sum of the tasks' factors, as they would be with no limit.
        pairs: For two tasks' places, how often both were probed at once, the sum of their cosines
            and that of its squares.
        points: For the plots: a step, the tasks' smoothed losses, and the limits' values.
        spacing: The number of steps between the points.
    """

    mass: float = 0.0
    total_factor: float = 0.0
    tasks: TaskSums = field(default_factory=lambda: TaskSums.empty(0))
    limits: dict[str, LimitSums] = field(default_factory=dict)
    pairs: Vector = field(default_factory=lambda: np.zeros((3, 0, 0)))
    points: list[tuple[int, list[float], list[float]]] = field(default_factory=list)
    spacing: int = 1
    side_passes: int = 0
    lone_passes: int = 0
    # The latest factors, with what `_as_shares` made of them. Most steps repeat the factors.
    _latest: tuple[TaskFactors, float, Vector, Vector] | None = None

    def add(self, core: Core, weights: Weights | None, probes: Probes, rate: float) -> None:
        """Follow a step that the core has learned from. One with a lone pass has no `weights`."""
        steps = core.schedule.clock
        if weights is not None and rate > 0:
            self._add_weights(weights, rate * steps)
        if len(probes.tasks) > 1:
            self._add_cosines(core, probes)
        if steps % self.spacing == 0:
            self._add_point(core, steps)

    def saved(self) -> dict[str, Any]:
        limits = [
            [name, torch.from_numpy(sums.factors), sums.tasks, sums.share]
            for name, sums in self.limits.items()
        ]
        arrays = {
            "tasks": self.tasks.saved(),
            "limits": limits,
            "pairs": torch.from_numpy(self.pairs),
        }
        return {key: value for key, value in vars(self).items() if key != "_latest"} | arrays

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "RunRecord":
        limits = {name: LimitSums(x.numpy(), *rest) for name, x, *rest in saved["limits"]}
        record = RunRecord(**saved)
        record.tasks, record.pairs = TaskSums.loaded(saved["tasks"]), saved["pairs"].numpy()
        record.limits = limits
        return record

    def _add_weights(self, weights: Weights, mass: float) -> None:
        if self._latest is None or self._latest[0] is not weights.tasks:
            self._latest = weights.tasks, *_as_shares(weights.tasks)
            self.tasks = self.tasks.widened(len(weights.roster))
        _, total, factors, shares = self._latest
        left = 1 - sum(weights.limit_shares.values())
        self.mass += mass
        self.total_factor += mass * total
        self.tasks.factor = self.tasks.factor + mass * factors
        self.tasks.share = self.tasks.share + mass * left * shares
        for name, share in weights.limit_shares.items():
            sums = self.limits.setdefault(name, LimitSums(np.zeros(0)))
            sums.share += mass * share
            by_group = weights.limits.get(name)
            # A limit with more groups has factors for those of the batch alone, which do not add.
            if by_group is not None and len(by_group) <= DENSE_GROUPS:
                before = sums.factors if len(sums.factors) == len(by_group) else 0.0
                sums.factors = before + mass / total * by_group.numpy()
                # The steps before a limit first acts, as when it is switched on late, would dilute
                # its weight.
                sums.tasks += mass * left * bool(sums.factors.any())

    def _add_cosines(self, core: Core, probes: Probes) -> None:
        sketches = core.tasks.history.directions()
        names = core.tasks.names[:MOST_FOLLOWED]
        places = [
            place
            for place, name in enumerate(names)
            if name in sketches and name in probes.tasks and probes.tasks[name].norms
        ]
        if len(places) < 2:
            return
        matrix = cosines([sketches[names[place]] for place in places]).numpy()
        new_tasks = len(names) - self.pairs.shape[1]
        self.pairs = np.pad(self.pairs, ((0, 0), (0, new_tasks), (0, new_tasks)))
        self.pairs[np.ix_(range(3), places, places)] += [matrix**0, matrix, matrix**2]

    def _add_point(self, core: Core, steps: int) -> None:
        losses = core.tasks.losses
        levels = np.where(losses.count > 0, losses.level, np.nan)[:MOST_FOLLOWED].tolist()
        values = [limit.outcome().value for limit in core.limits.by_name.values()]
        self.points = [*self.points, (steps, levels, values)]
        if len(self.points) >= _MOST_POINTS:
            self.spacing *= 2
            self.points = [point for point in self.points if point[0] % self.spacing == 0]


def _as_shares(tasks: TaskFactors) -> tuple[float, Vector, Vector]:
    """The sum of the factors, each one's share of that, and each task's share of the gradient."""
    total = float(np.abs(tasks.factors).sum()) or 1.0
    lengths = np.zeros(len(tasks.factors))
    if (table := tasks.table) is not None:
        lengths[table.places] = (
            np.abs(tasks.factors[table.places]) * table.scale * table.spread * presence(table)
        )
    return total, tasks.factors / total, lengths / (lengths.sum() or 1.0)
