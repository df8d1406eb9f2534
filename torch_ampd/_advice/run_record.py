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
    """Over the steps, each times its `RunRecord.mass`."""

    factor: Vector  # As a share of all the tasks' factors.
    share: Vector  # Of the gradient.


@dataclass
class LimitSums:
    """Over the steps that had the limit, in the same way."""

    factors: Vector  # For each group, in the unit of the tasks' factors together.
    tasks: float = 0.0  # The part of the gradient that the limits left to the tasks.
    share: float = 0.0  # Of the gradient. This one is over all steps.


@dataclass
class RunRecord:
    """Sums over the steps. A step's *mass* is its learning rate times its number.

    So the first steps, in which the weights are still being found, count for little.

    Attributes:
        total_factor: Of the tasks' factors together, as they would be with no limit.
        pairs: For two tasks' places, how often both were probed at once, the sum of their cosines
            and that of its squares.
        points: Each a step, the tasks' smoothed losses, and the limits' values.
    """

    mass: float = 0.0
    total_factor: float = 0.0
    tasks: TaskSums = field(default_factory=lambda: TaskSums.empty(0))
    limits: dict[str, LimitSums] = field(default_factory=dict)
    pairs: Vector = field(default_factory=lambda: np.zeros((3, 0, 0)))
    points: list[tuple[int, list[float], list[float]]] = field(default_factory=list)
    spacing: int = 1  # Of the points, in steps.
    side_passes: int = 0
    lone_passes: int = 0
    _latest: tuple[TaskFactors, float, Vector, Vector] | None = None  # It only saves work.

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
            [n, torch.from_numpy(x.factors), x.tasks, x.share] for n, x in self.limits.items()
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
        self.mass, self.total_factor = self.mass + mass, self.total_factor + mass * total
        self.tasks.factor = self.tasks.factor + mass * factors
        self.tasks.share = self.tasks.share + mass * left * shares
        for name, share in weights.limit_shares.items():
            sums = self.limits.setdefault(name, LimitSums(np.zeros(0)))
            sums.share += mass * share
            # A limit with more groups gives factors for the batch's alone.
            if (found := weights.limits.get(name)) is not None and len(found) <= DENSE_GROUPS:
                before = sums.factors if len(sums.factors) == len(found) else 0.0
                sums.factors, sums.tasks = (
                    before + mass / total * found.numpy(),
                    sums.tasks + mass * left,
                )

    def _add_cosines(self, core: Core, probes: Probes) -> None:
        known, names = core.tasks.history.directions(), core.tasks.names[:MOST_FOLLOWED]
        found = [
            i
            for i, name in enumerate(names)
            if name in known and name in probes.tasks and probes.tasks[name].norms
        ]
        if len(found) < 2:
            return
        matrix, new = (
            cosines([known[names[i]] for i in found]).numpy(),
            len(names) - self.pairs.shape[1],
        )
        self.pairs = np.pad(self.pairs, ((0, 0), (0, new), (0, new)))
        self.pairs[np.ix_(range(3), found, found)] += [matrix**0, matrix, matrix**2]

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
    total, lengths = float(np.abs(tasks.factors).sum()) or 1.0, np.zeros(len(tasks.factors))
    if (table := tasks.table) is not None:
        lengths[table.places] = (
            np.abs(tasks.factors[table.places]) * table.scale * table.spread * presence(table)
        )
    return total, tasks.factors / total, lengths / (lengths.sum() or 1.0)
