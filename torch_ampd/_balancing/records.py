"""What the core notes about a batch and about a step. None of it holds a graph or a gradient."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, merged
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.meter import Meter
from torch_ampd._parameters.blocks import Groups, Norms
from torch_ampd._parameters.parameter_set import ParameterSet
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._utils.columns import Mask, Vector
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.task_factors import TaskFactors


class Weights(NamedTuple):
    """The factors on one batch's losses and limited values."""

    roster: Roster
    tasks: TaskFactors  # The tasks' factors as they would be with no limit.
    factors: Vector  # The factor on each loss of the roster, with the limits allowed for.
    limits: dict[str, Tensor]  # The factors on the groups' values.
    limit_shares: dict[str, float]  # Each limit's share of the gradient.

    def silenced(self) -> "Weights":
        """These weights with every factor 0."""
        limits = {name: torch.zeros_like(factors) for name, factors in self.limits.items()}
        return self._replace(factors=0 * self.factors, limits=limits)

    def vector(self, tasks: Collection[str], limits: Iterable[str]) -> Tensor:
        """The factors on some tasks' losses and then some limits' values, in float64 on the CPU."""
        on_tasks = torch.from_numpy(self.factors[self.roster.places(tasks)])
        return torch.cat([on_tasks, *map(self.limits.__getitem__, limits)]) if limits else on_tasks


class Averaging(NamedTuple):
    """How a batch's losses and gradient are averaged with those of other ranks."""

    ranks: Ranks | None = None  # The ranks that measure the losses together, if there are several.
    replicas: int = 1  # The number that DDP or FSDP will divide the gradients by.

    @property
    def apart(self) -> bool:
        """Whether other ranks may have measured something else."""
        return self.ranks is None and self.replicas > 1

    @staticmethod
    def of(parameters: ParameterSet, groups: Groups) -> "Averaging":
        """How the ranks share a backward pass that is torch's own."""
        if not (ranks := parameters.ranks).running:
            return Averaging()
        together, count = parameters.sharded(groups) or ranks.given, ranks.count
        return Averaging(ranks if together and count > 1 else None, count)


class Model(NamedTuple):
    """What an optimizer tells the engine of the parameters that a batch's losses depend on."""

    parameters: ParameterSet
    params: Sequence[Tensor]
    watched: Sequence[Tensor]  # The parameters whose `.grad` shows whether it has been cleared.
    averaging: Averaging
    meter: Callable[[], Meter]
    extra_passes: bool | None  # The user's argument of that name.
    obstacle: str = ""  # What rules out side passes, if the graph would not show it.
    # Whether a step is skipped if `.grad` is not finite. An infinite loss must then spoil `.grad`,
    # which is how every rank comes to skip it.
    skips_by_gradient: bool = False


@dataclass(eq=False)
class Batch:
    """The record of one call of `combine`."""

    clock: int  # The number of steps before this batch.
    tasks: tuple[str, ...]  # The tasks that have a loss.
    sizes: dict[str, int]  # How many values each limit has.
    values: Tensor  # The tasks' losses and then the limits' values, in the order of the above.
    probes: Probes  # What was measured on this batch.
    step_probes: Probes  # What had been measured for the step by then, which gave the weights.
    weights: Weights
    averaging: Averaging
    logged: bool = True  # Whether the values are real losses, and not stand-ins.
    # If one loss has its backward pass alone, the factors that the tasks get in place of their own.
    applied: Vector | None = None
    limits: dict[str, GroupValues] = field(default_factory=dict)  # The values that were weighed.
    divided: bool = False  # Whether the user has divided the entries by the step's batches.
    unchecked: dict[str, Tensor] = field(default_factory=dict)  # As in `Named`.

    def repeated(self, limited: dict[str, GroupValues]) -> dict[str, GroupValues]:
        """Another evaluation's limited entries, with this one's where the groups are the same."""

        def same(first: Tensor | None, second: Tensor | None) -> bool:
            return first is None or second is None or torch.equal(first, second)

        chosen = {}
        for name, new in limited.items():
            first = self.limits.get(name, new)
            chosen[name] = first if same(first.indices, new.indices) else new
        return chosen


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

    @property
    def empty(self) -> bool:
        """Whether no loss led to any parameter."""
        return not (self.norms and (self.numbers or self.norm))

    @property
    def only_measured(self) -> bool:
        """Whether `.grad` is zero because lone passes trained nothing, so that nothing may move.

        Ranks that measure apart may differ in that. They must move alike, so `.grad` decides.
        """
        if any(self.norms.values()):
            return False
        return all(batch.applied is not None or batch.averaging.apart for batch in self.batches)

    def rows(self) -> Iterator[tuple[Batch, Vector, dict[str, Vector]]]:
        """Each batch, with its tasks' losses and its limits' values."""
        numbers, end = np.array(self.numbers), 0
        for batch in self.batches:
            start, end = end, end + len(batch.tasks)
            losses, limited = numbers[start:end], {}
            for name, size in batch.sizes.items():
                limited[name], end = numbers[end : end + size], end + size
            yield batch, losses, limited

    def losses(self, roster: Roster) -> tuple[Vector, Vector]:
        """Each task's mean loss over the batches that have it, and its loss as it is logged."""
        rows = [roster.spread(batch.tasks, losses) for batch, losses, _ in self.rows()]
        means = totals = rows[0]
        if len(rows) > 1:
            counts = (~np.isnan(rows)).sum(0)
            with np.errstate(invalid="ignore"):
                means = np.nansum(rows, 0) / counts
            totals = means * counts
        last = self.batches[-1]
        return means, (totals if last.divided else means) + (0 if last.logged else np.nan)

    def parts(self, name: str) -> int:
        """The number by which the user has divided a limit's values, for accumulation."""
        return sum(name in batch.sizes for batch in self.batches) if self.batches[-1].divided else 1

    def limited(self, name: str) -> tuple[GroupValues, GroupValues] | None:
        """The mean of each of a limit's groups over the batches, and what to log."""
        rows = [limited[name] for *_, limited in self.rows() if name in limited]
        if not rows:
            return None
        values = [torch.from_numpy(row) * self.parts(name) for row in rows]
        entries = [batch.limits[name] for batch in self.batches if name in batch.sizes]
        indices = [entry.indices for entry in entries if entry.indices is not None]
        if not indices:
            means = GroupValues(torch.stack(values).nanmean(0))
            return means, means
        last = GroupValues(values[-1], indices[-1])
        return merged(torch.cat(indices), torch.cat(values)) if len(rows) > 1 else last, last

    def weights(self, roster: Roster) -> Weights:
        """Each entry's weights in the latest batch that had it."""
        if len(self.batches) == 1 and (only := self.batches[0].weights).roster is roster:
            return only
        last = self.batches[-1].weights
        limits: dict[str, Tensor] = {}
        factors = roster.spread(last.roster.names, last.factors, 0)
        shares = np.full(len(roster), np.nan)
        for batch in self.batches:
            weights, places = batch.weights, roster.places(batch.weights.roster.names)
            weighed = ~np.isnan(weights.tasks.shares)
            shares[places[weighed]] = weights.tasks.shares[weighed]
            in_batch = weights.factors[weights.roster.places(batch.tasks)]
            factors[roster.places(batch.tasks)] = in_batch
            limits |= weights.limits
        table = last.tasks.table
        if table is not None:
            table = table._replace(places=roster.places(last.roster.names)[table.places])
        tasks = TaskFactors(roster, shares, factors, last.tasks.length, table)
        return Weights(roster, tasks, factors, limits, last.limit_shares)

    def suspects(self, owners: dict[int, str | None]) -> list[str]:
        """The losses that may have spoilt `.grad`, given the task that owns each block."""
        finite: dict[str, bool] = {}
        for batch, losses, limited in self.rows():
            for name, values in [*zip(batch.tasks, losses, strict=True), *limited.items()]:
                finite[name] = finite.get(name, True) and bool(np.isfinite(values).all())
        spoilt = {owners.get(b.index) for b, n in self.norms.items() if not math.isfinite(n)}
        owning = [name for name in finite if name in spoilt]
        not_finite = [name for name in finite if not finite[name]]
        owning_and_not_finite = [name for name in owning if name in not_finite]
        likely = owning_and_not_finite or owning or not_finite or list(finite)
        return self.probes.not_finite or likely


class Step(NamedTuple):
    """A step that the core has learned from."""

    norms: Norms  # Each block's norm of the part of `.grad` that the equalities allow.
    losses: Vector  # Each task's loss, as it is to be logged.
    present: Mask  # The tasks that are likely to have had a gradient.
    limits: dict[str, GroupValues]  # An indexed limit has the values of its last batch.
    probes: Probes
    weights: Weights
    applied: Vector | None  # As in its last `Batch`.
