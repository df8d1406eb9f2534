"""The limits' part in a step: probing their gradients, weighing them, and learning afterwards."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ampd._constraints.limit import Limit
from torch_ampd._core.host import floats
from torch_ampd._limits.group_scales import Vector, bands, random_mix
from torch_ampd._limits.multipliers import Multipliers
from torch_ampd._limits.step_sizes import StepSizes
from torch_ampd._limits.unused import report_unused
from torch_ampd._measuring.measurement import Prober, Probes, Request
from torch_ampd._measuring.schedule import RefreshSchedule
from torch_ampd._parameters.ranks import Entry
from torch_ampd._weighting.scales import SPIKE


class LimitSet:
    """All of a run's limits. `probe` and `weigh` change no state, and `commit` does."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.by_name = {limit.name: Multipliers(limit) for limit in limits}
        self._step_sizes = StepSizes()

    def require_minimising(self, group: Mapping[str, Any]) -> None:
        """Refuse a parameter group that would climb the limits' gradients."""
        if group.get("maximize") and self.by_name:
            raise ValueError(
                "maximize=True would turn a Limit's gradient round too. Negate the tasks' losses."
            )

    def probe(
        self,
        entries: Mapping[str, Entry],
        earlier: Probes,
        refresh: bool,
        schedule: RefreshSchedule,
        prober: Callable[[], Prober],
    ) -> dict[str, Vector]:
        """The norms of the groups' gradients, for the limits of a batch that need them measured."""
        found = {
            name: _group_norms(own, entry, prober(), schedule.clock)
            for name, own in self.by_name.items()
            if (refresh or own.scales.wants_probe(schedule.last))
            and (entry := entries.get(name))
            and entry.differentiable
            and name not in earlier.limits
        }
        return {name: norms for name, norms in found.items() if norms is not None}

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
    ) -> None:
        """Learn from the step at `clock`, given the mean value of each limit's groups."""
        self._step_sizes = self._step_sizes.after(step_size)
        for name, own in self.by_name.items():
            if name in values:
                own.update(values[name].numpy(), norms.get(name), self._step_sizes, clock)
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


def _group_norms(own: Multipliers, entry: Entry, prober: Prober, clock: int) -> Vector | None:
    """The length of each group's gradient, or 0 if unknown. `None` if every group is absent."""
    values = np.array(floats([entry.value.detach().reshape(-1)]))
    present, norms = ~np.isnan(values), np.zeros(len(values))
    if not present.any():
        return None
    movement, scales = (own.value.noise, own.scales.values) if own.groups else (norms, norms)
    everyone, sizes = bands(movement)
    measured = [band for band in everyone if (band & present).any()]
    requests = {
        str(i): Request(
            entry,
            float(np.abs(values[band & present]).max()),
            float((scales / sizes)[band].max()),
            None,
            torch.from_numpy(random_mix(band & present, clock) / sizes),
        )
        for i, band in enumerate(measured)
    }
    for band, found in zip(measured, prober.probe(requests, 1).values(), strict=True):
        norms[band] = found.norm * sizes[band]
    return norms
