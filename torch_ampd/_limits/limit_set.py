"""The limits' part in a step: probing their gradients, weighing them, and learning afterwards."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ampd._constraints.limit import Limit
from torch_ampd._core.host import floats
from torch_ampd._limits.group_scales import GroupScales, Vector, bands, random_mix
from torch_ampd._limits.multipliers import Multipliers
from torch_ampd._limits.step_sizes import StepSizes
from torch_ampd._limits.unused import report_unused
from torch_ampd._measuring.measurement import Probes, Request
from torch_ampd._measuring.schedule import RefreshSchedule
from torch_ampd._parameters.ranks import Entry
from torch_ampd._weighting.scales import SPIKE


class Band(NamedTuple):
    """One probe of a limit. Its norm times `sizes` gives the groups' norms, or 0 for the rest."""

    request: Request
    sizes: Vector


class LimitSet:
    """All of a run's limits. `requests` and `weigh` change no state, and `commit` does."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.by_name = {limit.name: Multipliers(limit) for limit in limits}
        self._step_sizes = StepSizes()

    def require_minimising(self, group: Mapping[str, Any]) -> None:
        """Refuse a parameter group that would climb the limits' gradients."""
        if group.get("maximize") and self.by_name:
            raise ValueError(
                "maximize=True would turn a Limit's gradient round too. Negate the tasks' losses."
            )

    def requests(
        self,
        entries: Mapping[str, Entry],
        earlier: Probes,
        refresh: bool,
        schedule: RefreshSchedule,
        recheck: bool,
    ) -> dict[str, list[Band]]:
        """What to probe, for the limits of a batch that need their gradients measured.

        They join the tasks' refreshes, on a budget of their own, so that they never delay those.
        """

        def due(scales: GroupScales) -> bool:
            missed = refresh or scales.probed_at < schedule.last
            timely = missed and schedule.affords(len(self.by_name), max(scales.probed_at, 0))
            return timely or scales.probed_at < 0 or (recheck and scales.doubtful)

        return {
            name: wanted
            for name, own in self.by_name.items()
            if due(own.scales)
            and (entry := entries.get(name))
            and entry.differentiable
            and name not in earlier.limits
            and (wanted := _bands(own, entry, schedule.clock))
        }

    def weigh(
        self, sizes: Mapping[str, int], norms: Mapping[str, Vector], length: float
    ) -> tuple[float, dict[str, Tensor]]:
        """What to divide the tasks' factors by, and the factors on the values of a batch's limits.

        `sizes` are the numbers of values in the batch's entries, and `norms` this step's probes.
        `length` is that of the tasks' combined gradient, which the whole keeps.
        """
        factors = {name: np.zeros(sizes[name]) for name in self.by_name if name in sizes}
        # Limits that this batch lacks count too, or the tasks would win in the batches between.
        weights = [
            (name, own, own.weights(self._step_sizes))
            for name, own in self.by_name.items()
            if own.groups
        ]
        total = 1 + sum(math.sqrt(xi @ (xi / own.value.presence)) for _, own, xi in weights)
        for name, own, xi in weights:
            if name in factors:
                scales = np.maximum(own.scales.values, norms.get(name, 0.0) / SPIKE)
                scales = scales * own.value.presence
                np.divide(xi * (length / total), scales, factors[name], where=xi != 0)
        return total, {name: torch.from_numpy(own) for name, own in factors.items()}

    def commit(
        self,
        values: Mapping[str, Tensor],
        norms: Mapping[str, Vector],
        step_size: float,
        clock: int,
        new_tasks: Collection[str],
        pending: Collection[str],
    ) -> None:
        """Learn from the step at `clock`, given the mean value of each limit's groups.

        The limits `pending` have been measured, but their `norms` will come in a later step.
        """
        self._step_sizes = self._step_sizes.after(step_size)
        for name, own in self.by_name.items():
            if name in values:
                own.update(values[name].numpy(), norms.get(name), self._step_sizes, clock)
            if name not in pending:
                report_unused(own, new_tasks, clock + 1)

    def saved(self) -> dict[str, Any]:
        limits = [own.saved() for own in self.by_name.values()]
        return {"pace": list(self._step_sizes), "limits": limits}

    @staticmethod
    def loaded(saved: dict[str, Any], limits: Sequence[Limit]) -> "LimitSet":
        new = LimitSet(limits)
        new._step_sizes = StepSizes(*saved.get("pace", ()))
        for own in saved["limits"]:
            new.by_name[own["name"]].load(own)
        return new


def _bands(own: Multipliers, entry: Entry, clock: int) -> list[Band]:
    """A probe for each band that has some group in this batch."""
    values = np.array(floats([entry.value.detach().reshape(-1)]))
    present, unknown = ~np.isnan(values), np.zeros(len(values))
    movement, scales = (own.value.noise, own.scales.values) if own.groups else (unknown, unknown)
    everyone, sizes = bands(movement)
    return [
        Band(
            Request(
                entry,
                float(np.abs(values[band & present]).max()),
                float((scales / sizes)[band].max()),
                None,
                torch.from_numpy(random_mix(band & present, clock) / sizes),
            ),
            sizes * band,
        )
        for band in everyone
        if (band & present).any()
    ]
