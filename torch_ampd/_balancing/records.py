"""What the core notes about a batch and about a step. None of it holds a graph or a gradient."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, merged
from torch_ampd._core.host import cpu_vector
from torch_ampd._measuring.measurement import Probes
from torch_ampd._parameters.blocks import Norms
from torch_ampd._parameters.ranks import Ranks

# Each entry's values: a row for each batch that has it, with a number for each of its groups.
Values = dict[str, list[Sequence[float]]]


class Weights(NamedTuple):
    """A batch's weights, by name."""

    shares: dict[str, float]  # Of the tasks' normalised gradients.
    tasks: dict[str, float]  # The factors on the losses.
    limits: dict[str, Tensor]  # The factors on the groups' values.
    length: float = 1.0  # The norm of the tasks' gradient that the multipliers are measured by.


class Averaging(NamedTuple):
    """How a batch stands to those of other ranks."""

    ranks: Ranks | None = None  # Those that measure the losses together, if they are several.
    replicas: int = 1  # The number that DDP or FSDP will divide the gradients by.

    @property
    def apart(self) -> bool:
        """Whether other ranks may have measured something else."""
        return self.ranks is None and self.replicas > 1


def mean(values: Sequence[float]) -> float:
    return sum(values) / len(values) if values else math.nan


@dataclass(eq=False)
class Batch:
    """The record of one call of `combine`."""

    clock: int
    preference: dict[str, float]  # For every task so far.
    sizes: dict[str, int]  # How many of `values` each entry has, in order.
    values: Tensor
    probes: Probes  # Its own measurements,
    known: Probes  # and those together with the step's earlier ones, which gave its weights.
    weights: Weights
    averaging: Averaging
    # The loss to log for a task, from its values in a step's batches. `None` logs no loss.
    logged: Callable[[Sequence[float]], float] | None = mean
    # If one loss has its backward pass alone, the factors that the tasks get in place of their own.
    applied: dict[str, float] | None = None
    limits: dict[str, GroupValues] = field(default_factory=dict)  # As they were weighed.
    divided: bool = False  # Whether the user has divided the entries by the step's batches.


class Reading(NamedTuple):
    """What is known just before a step: its batches, and the size of `.grad`."""

    batches: Sequence[Batch]
    probes: Probes
    numbers: Sequence[float]  # All the batches' values, in order.
    norms: Norms
    points: Tensor | None  # What the limits' `Gauge` has read of the parameters.

    @property
    def norm(self) -> float:
        return math.hypot(*self.norms.values())

    def values(self) -> Values:
        rows: Values = {}
        start = 0
        for batch in self.batches:
            for name, size in batch.sizes.items():
                rows.setdefault(name, []).append(self.numbers[start : start + size])
                start += size
        return rows

    def parts(self, name: str) -> int:
        """What the user has divided an entry by."""
        return sum(name in batch.sizes for batch in self.batches) if self.batches[-1].divided else 1

    def limited(
        self, name: str, rows: Sequence[Sequence[float]]
    ) -> tuple[GroupValues, GroupValues]:
        """From a limit's `rows`, each group's mean over the batches, and what to log."""
        values = [cpu_vector(row) * self.parts(name) for row in rows]
        found = (batch.limits[name].indices for batch in self.batches if name in batch.sizes)
        if not (indices := [own for own in found if own is not None]):
            means = GroupValues(torch.stack(values).nanmean(0))
            return means, means
        last = GroupValues(values[-1], indices[-1])
        return merged(torch.cat(indices), torch.cat(values)) if len(rows) > 1 else last, last

    def weights(self) -> Weights:
        """Each entry's weights in the latest batch that had it."""
        batches = self.batches
        tasks = {n: x for b in batches for n, x in b.weights.tasks.items() if n in b.sizes}
        limits = {name: x for batch in batches for name, x in batch.weights.limits.items()}
        shares = {name: x for batch in batches for name, x in batch.weights.shares.items()}
        last = batches[-1].weights
        return Weights(shares, last.tasks | tasks, limits, last.length)

    def suspects(self, owners: dict[int, str | None]) -> list[str]:
        """The losses that may have spoilt `.grad`, given the task that owns each block."""
        values = self.values()
        spoilt = {owners.get(b.index) for b, n in self.norms.items() if not math.isfinite(n)}
        owning = [name for name in values if name in spoilt]
        wild = [name for name, own in values.items() if not all(map(math.isfinite, chain(*own)))]
        likely = [name for name in owning if name in wild] or owning or wild or list(values)
        return self.probes.not_finite or likely


class Step(NamedTuple):
    """A step that the core has learned from."""

    norms: Norms  # Of `.grad`, as the equalities allow it.
    losses: dict[str, float]  # Of each entry, to be logged.
    limits: dict[str, GroupValues]  # Where indexed, of the last batch that had them.
    probes: Probes
    weights: Weights
    active: bool  # Whether some task is likely to have had a gradient.
    applied: dict[str, float] | None  # As in its last `Batch`.
