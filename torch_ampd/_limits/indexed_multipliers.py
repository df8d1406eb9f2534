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

# Groups whose values move by like amounts share a scale. These are the amounts, half a decade
# apart, and a group's *place* is its position among them. Place 0 is for groups that come too
# rarely for their movement to say anything.
_MOVEMENTS = np.append(0.0, 10 ** np.arange(-16, 16.5, 0.5))


class IndexedMultipliers:
    """`Multipliers` for very many groups. That protocol explains the methods.

    Sums over all the groups are estimated from the batches. A group may come only a few times in a
    run, so its weight depends on its value in the batch at hand.
    """

    def __init__(self, limit: Limit, groups: int) -> None:
        self.limit, self.groups = limit, groups
        self.scales = GroupScales.empty(len(_MOVEMENTS))
        self._table = GroupTable(groups, Series.width() + 1)  # The last column is the need.
        self._observations = GroupTable(groups, Observations.width())
        self._began = 0  # The step of the first value.
        # Three running means: of the multipliers' squared length, of a group's squared violation,
        # and of the size of a group's nearer side.
        self._means = np.zeros(3)
        self._worst: float | None = None  # The worst value in the latest observation.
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
        controller = self._controller(_indices(batch), moment.clock)
        _, xi, scales = self._plan(controller, batch, moment)
        group_norms = None if norms is None else norms[_places(controller)]
        on_values = factors(xi, controller.spacing, scales, group_norms)
        return on_values, max(self._usual_length, controller.length(xi) / SPIKE)

    def update(self, batch: GroupValues, norms: Vector | None, moment: Moment) -> None:
        if norms is not None:
            self.scales = self.scales.observe(norms, moment.clock)
        batch = _present(batch)
        indices = _indices(batch)
        if not len(indices):
            return
        self._began = self._began if self.has_values else moment.clock
        controller = self._controller(indices, moment.clock)
        standing, xi, _ = self._plan(controller, batch, moment)
        controller.update(batch.values.numpy(), standing, xi, moment)
        self._table.write(indices, np.stack([*controller.entries.columns(), controller.need]))
        if controller.observed is not None:
            self._observations.write(indices, np.stack(controller.observed.columns()))

        sides = self._sides(batch)
        violations = outside(controller.value, sides)
        side = np.mean(np.abs(clip(controller.value, *sides)))
        latest = [controller.length(xi) ** 2, np.mean(violations**2), side]
        rate = 1 / min(moment.clock + 1 - self._began, MEMORY)
        self._means = self._means + rate * (np.array(latest) - self._means)
        violations = np.maximum(violations - SIGNIFICANT * controller.entries.noise, 0)
        self._follow(violations.mean(keepdims=True), moment)

    def observe(self, observation: GroupValues) -> None:
        self._worst = worst_value(observation.values, *observation.sides(self.limit))
        observation = _present(observation)
        indices = _indices(observation)
        observations = Observations(*self._observations.read(indices))
        observations.note(observation.values.numpy(), self._sides(observation))
        self._observations.write(indices, np.stack(observations.columns()))

    def observed(self) -> Tensor | None:
        return None if self._worst is None else cpu_vector([self._worst])

    def violation(self) -> float:
        return math.sqrt(self._table.count * self._means[1])

    def outcome(self) -> Outcome:
        outcome = self._watch.outcome(self._pooled, self._tolerated)
        return outcome._replace(observed=self._observations.count > 0)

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
        self._began = saved["began"]
        self._means = np.array(saved["means"])
        self._worst = saved["worst"]

    @property
    def _usual_length(self) -> float:
        """The root mean square, over recent steps, of the length of the multipliers."""
        return math.sqrt(self._means[0])

    @property
    def _tolerated(self) -> Vector:
        """The sides `(2, 1)` within which the groups' mean violation counts as met."""
        return finite(np.array([[-np.inf], [TOLERANCE * self._means[2]]]))

    def _controller(self, indices: Indices, clock: int) -> Controller:
        """A controller with a copy of the state of some groups, as it is at step `clock`."""
        *columns, need = self._table.read(indices)
        entries = Series(*columns)
        steps = clock + 1 - self._began if self.has_values else 1
        spacing = clip(steps / (entries.count + 1), 1, LONGEST_SPACING)
        observed = self._observations.count and Observations(*self._observations.read(indices))
        return Controller(entries, need, spacing, observed or None, sampled=True)

    def _plan(
        self, controller: Controller, batch: GroupValues, moment: Moment
    ) -> tuple[Standing, Vector, Vector]:
        """Where a batch's groups stand with its values taken in, their ξ, and their scales."""
        scales = self._scales_of(controller)
        entry = batch.values.numpy()
        reach = moment.reach(scales)
        present = np.isfinite(entry)
        with_batch = dataclasses.replace(controller, entries=copy.copy(controller.entries))
        with_batch.entries.add(entry, present, controller.spacing, reach)
        standing = with_batch.standing(self._sides(batch), scales, moment)
        return standing, with_batch.multipliers(standing) * (present & (scales > 0)), scales

    def _scales_of(self, controller: Controller) -> Vector:
        """Each group's scale, interpolated between the places that have been probed.

        So a scale does not jump when the group's noise drifts from one place to the next.
        """
        scales = self.scales.values
        probed = 1 + np.flatnonzero(scales[1:])
        if not len(probed):
            return np.full_like(controller.spacing, scales[0])
        noise = np.log(np.maximum(controller.entries.noise, _MOVEMENTS[1]))
        between = np.exp(np.interp(noise, np.log(_MOVEMENTS[probed]), np.log(scales[probed])))
        return np.where(_places(controller) > 0, between, scales[0] or between)

    def _follow(self, violation: Vector, moment: Moment) -> None:
        """Tell the watch a step's mean `violation` `(1,)`."""
        pooled = self._pooled
        scales = self.scales.pooled()
        present = np.ones(1, bool)
        pooled.entries.add(violation, present, pooled.spacing, moment.reach(scales.values))
        pressure = np.array([self._usual_length])
        self._watch.add(pooled, present, self._tolerated, scales, pressure, moment)

    def _sides(self, batch: GroupValues) -> Vector:
        return finite(torch.stack(tuple(batch.sides(self.limit))).numpy())


def _indices(batch: GroupValues) -> Indices:
    """The groups that a batch's values belong to."""
    return np.arange(len(batch.values)) if batch.indices is None else batch.indices.numpy()


def _present(batch: GroupValues) -> GroupValues:
    """The batch without the groups whose values are not finite."""
    values = batch.values.numpy()
    present = np.isfinite(values)
    return GroupValues(
        torch.from_numpy(values[present]), torch.from_numpy(_indices(batch)[present])
    )


def _places(controller: Controller) -> Indices:
    """Each group's position in `_MOVEMENTS`, by its noise. It is 0 for a rare or a new group."""
    places = np.searchsorted(_MOVEMENTS[:-1], controller.entries.noise)
    return places * ((controller.spacing < MEMORY / 2) & (controller.entries.count > 2))
