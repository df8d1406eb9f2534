"""A limit with so many groups that a step attends to those of its batch alone."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, worst_value
from torch_ampd._constraints.limit import Limit
from torch_ampd._limits.controller import Controller, Standing
from torch_ampd._limits.group_scales import GroupScales
from torch_ampd._limits.group_table import GroupTable
from torch_ampd._limits.limit_watch import LimitWatch, Outcome
from torch_ampd._limits.multipliers import LONGEST_SPACING, factors, finite
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.pace import Moment
from torch_ampd._limits.series import MEMORY, SIGNIFICANT, TOLERANCE, Series
from torch_ampd._limits.sides import outside
from torch_ampd._utils.columns import Indices, Vector, clip
from torch_ampd._utils.host import cpu_vector
from torch_ampd._weighting.scales import SPIKE

# Groups whose values move alike share a scale. These are the amounts, half a decade apart. The
# first place is for groups that come too rarely for their movement to say anything.
_MOVEMENTS = np.append(0.0, 10 ** np.arange(-16, 16.5, 0.5))


class IndexedMultipliers:
    """`Multipliers` whose sums over all groups are estimated from the batches.

    A group may come only a few times in a run, so its weight looks at the batch's own value.
    """

    def __init__(self, limit: Limit, groups: int) -> None:
        self.limit, self.groups = limit, groups
        self.scales = GroupScales.empty(len(_MOVEMENTS))
        self._table = GroupTable(groups, Series.width() + 1)  # The last column is the need.
        self._observations = GroupTable(groups, Observations.width())
        self._began = 0  # The step of the first value.
        # Means over the steps, of the squared length of the multipliers, of a group's squared
        # violation, and of the size of its nearer side.
        self._means = np.zeros(3)
        self._worst: float | None = None  # Of the latest observation.
        # The watch follows one number: the groups' mean violation, beyond their noise.
        self._pooled = Controller.empty(1)
        self._watch = LimitWatch(limit, 1, pooled=True)

    @property
    def has_values(self) -> bool:
        return self._table.count > 0

    def movement(self, batch: GroupValues) -> tuple[Any, Vector]:
        clock = self._began + int(self._pooled.entries.count.item())
        return _places(self._controller(_indices(batch), clock)), _MOVEMENTS

    def weights(
        self, batch: GroupValues | None, norms: Vector | None, moment: Moment
    ) -> tuple[Vector, float]:
        if batch is None:
            return np.zeros(0), self._usual_length
        own = self._controller(_indices(batch), moment.clock)
        _, xi, scales = self._plan(own, batch, moment)
        found = factors(xi, own.spacing, scales, None if norms is None else norms[_places(own)])
        return found, max(self._usual_length, own.length(xi) / SPIKE)

    def update(self, batch: GroupValues, norms: Vector | None, moment: Moment) -> None:
        if norms is not None:
            self.scales = self.scales.observe(norms, moment.clock)
        batch = _present(batch)
        if not len(indices := _indices(batch)):
            return
        self._began = self._began if self.has_values else moment.clock
        own = self._controller(indices, moment.clock)
        standing, xi, _ = self._plan(own, batch, moment)
        own.update(batch.values.numpy(), standing, xi, moment)
        self._table.write(indices, np.stack([*own.entries.columns(), own.need]))
        if own.observed is not None:
            self._observations.write(indices, np.stack(own.observed.columns()))

        sides = self._sides(batch)
        violations = outside(own.value, sides)
        side = np.mean(np.abs(clip(own.value, *sides)))
        latest = [own.length(xi) ** 2, np.mean(violations**2), side]
        rate = 1 / min(moment.clock + 1 - self._began, MEMORY)
        self._means = self._means + rate * (np.array(latest) - self._means)
        violations = np.maximum(violations - SIGNIFICANT * own.entries.noise, 0)
        self._follow(violations.mean(keepdims=True), moment)

    def observe(self, found: GroupValues) -> None:
        self._worst = worst_value(found.values, *found.sides(self.limit))
        found = _present(found)
        own = Observations(*self._observations.read(indices := _indices(found)))
        own.note(found.values.numpy(), self._sides(found))
        self._observations.write(indices, np.stack(own.columns()))

    def observed(self) -> Tensor | None:
        return None if self._worst is None else cpu_vector([self._worst])

    def violation(self) -> float:
        return math.sqrt(self._table.count * self._means[1])

    def outcome(self) -> Outcome:
        found = self._watch.outcome(self._pooled, self._tolerated)
        return found._replace(observed=self._observations.count > 0)

    def conclude(self, occasion: str) -> None:
        self._watch.conclude(self._pooled, self._tolerated, self.scales.pooled(), occasion)

    def saved(self) -> dict[str, Any]:
        return {
            "groups": self.groups,
            "table": self._table.saved(),
            "observations": self._observations.saved(),
            "scales": self.scales.saved(),
            "pooled": self._pooled.entries.saved(),
            "watch": self._watch.saved(),
            "began": self._began,
            "means": self._means.tolist(),
            "worst": self._worst,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._table.load(saved["table"])
        self._observations.load(saved["observations"])
        self.scales = GroupScales.loaded(saved["scales"])
        self._pooled.entries = Series.loaded(saved["pooled"])
        self._watch.load(saved["watch"])
        self._began, self._means, self._worst = (
            saved["began"],
            np.array(saved["means"]),
            saved["worst"],
        )

    @property
    def _usual_length(self) -> float:
        return math.sqrt(self._means[0])

    @property
    def _tolerated(self) -> Vector:
        """The sides of the mean violation."""
        return finite(np.array([[-np.inf], [TOLERANCE * self._means[2]]]))

    def _controller(self, indices: Indices, clock: int) -> Controller:
        """A copy of the state of some groups, which the step at `clock` has."""
        *columns, need = self._table.read(indices)
        entries = Series(*columns)
        steps = clock + 1 - self._began if self.has_values else 1
        spacing = clip(steps / (entries.count + 1), 1, LONGEST_SPACING)
        observed = self._observations.count and Observations(*self._observations.read(indices))
        return Controller(entries, need, spacing, observed or None, sampled=True)

    def _plan(
        self, own: Controller, batch: GroupValues, moment: Moment
    ) -> tuple[Standing, Vector, Vector]:
        """Where a batch's groups stand by its own values, their multipliers, and their scales."""
        scales, entry = self._scales_of(own), batch.values.numpy()
        reach, present = moment.reach(scales), np.isfinite(entry)
        seen = dataclasses.replace(own, entries=copy.copy(own.entries))
        seen.entries.add(entry, present, own.spacing, reach)
        standing = seen.standing(self._sides(batch), scales, moment)
        return standing, seen.multipliers(standing) * (present & (scales > 0)), scales

    def _scales_of(self, own: Controller) -> Vector:
        """Between the places that have been probed, so that no scale jumps as its noise drifts."""
        scales = self.scales.values
        if not len(known := 1 + np.flatnonzero(scales[1:])):
            return np.full_like(own.spacing, scales[0])
        noise = np.log(np.maximum(own.entries.noise, _MOVEMENTS[1]))
        between = np.exp(np.interp(noise, np.log(_MOVEMENTS[known]), np.log(scales[known])))
        return np.where(_places(own) > 0, between, scales[0] or between)

    def _follow(self, violation: Vector, moment: Moment) -> None:
        pooled, scales, present = self._pooled, self.scales.pooled(), np.ones(1, bool)
        pooled.entries.add(violation, present, pooled.spacing, moment.reach(scales.values))
        pressure = np.array([self._usual_length])
        self._watch.add(pooled, present, self._tolerated, scales, pressure, moment)

    def _sides(self, batch: GroupValues) -> Vector:
        return finite(torch.stack(tuple(batch.sides(self.limit))).numpy())


def _indices(batch: GroupValues) -> Indices:
    return np.arange(len(batch.values)) if batch.indices is None else batch.indices.numpy()


def _present(batch: GroupValues) -> GroupValues:
    known = np.isfinite(values := batch.values.numpy())
    return GroupValues(torch.from_numpy(values[known]), torch.from_numpy(_indices(batch)[known]))


def _places(own: Controller) -> Indices:
    places = np.searchsorted(_MOVEMENTS[:-1], own.entries.noise)
    return places * ((own.spacing < MEMORY / 2) & (own.entries.count > 2))
