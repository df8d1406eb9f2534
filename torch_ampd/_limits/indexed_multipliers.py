"""A limit with so many groups that a step attends to those of its batch alone."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, worst_value
from torch_ampd._constraints.limit import Limit
from torch_ampd._core.host import cpu_vector
from torch_ampd._limits import observations
from torch_ampd._limits.controller import Controller
from torch_ampd._limits.group_scales import GroupScales, Vector
from torch_ampd._limits.group_table import GroupTable, Indices
from torch_ampd._limits.limit_watch import LimitWatch
from torch_ampd._limits.multipliers import factors, finite
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.running_value import NOISES, RAREST, RunningValue, outside
from torch_ampd._limits.step_sizes import StepSizes
from torch_ampd._weighting.scales import SPIKE

# A checkpoint's columns, which never change: the controller's integral and gap, and these.
_COLUMNS = ("count", "last", "change", "noise", "unit", "smooth", "mean")
# Groups whose values move alike share a scale. These are the amounts, half a decade apart. The
# first place is for groups that come too rarely for their movement to say anything.
_MOVEMENTS, _OFTEN = np.append(0.0, 10 ** np.arange(-16, 16.5, 0.5)), 0.1
# The weight of a step in the means over steps.
_RATE = 0.05
# The watch follows one number, the groups' mean violation, which is to be at most 0.
_NO_VIOLATION = finite(np.array([[-np.inf], [0.0]]))


class IndexedMultipliers:
    """`Multipliers` whose sums over all groups are estimated from the batches.

    A group may come only a few times in a run, so its weight looks at the batch's own value.
    """

    def __init__(self, limit: Limit, groups: int) -> None:
        self.limit, self.groups = limit, groups
        self.scales = GroupScales.empty(len(_MOVEMENTS))
        self._table = GroupTable(groups, 2 + len(_COLUMNS))
        self._observations = GroupTable(groups, len(observations.KEYS))
        self._violations, self._watch = RunningValue.empty(1), LimitWatch.empty(1)
        self._began = 0  # The step of the first value.
        # Means over the steps, of the squares of the gradient's norm and of a group's violation.
        self._square_length = self._square_violation = 0.0
        self._worst: float | None = None  # Of the latest observation.

    @property
    def has_values(self) -> bool:
        return self._table.count > 0

    def movement(self, batch: GroupValues) -> tuple[Any, Vector]:
        clock = self._began + int(self._violations.count.item())
        return _places(self._controller(_indices(batch), clock).value), _MOVEMENTS

    def weights(
        self, batch: GroupValues | None, norms: Vector | None, sizes: StepSizes, clock: int
    ) -> tuple[Vector, float]:
        usual = math.sqrt(self._square_length)
        if batch is None:
            return np.zeros(0), usual
        own, entry = self._controller(_indices(batch), clock), batch.values.numpy()
        places, presence = _places(own.value), own.value.presence
        scales = self._scales_of(own.value)
        xi = own.weights(self._sides(batch), scales, sizes, entry) * np.isfinite(entry)
        found = factors(xi, presence, scales, None if norms is None else norms[places])
        return found, max(usual, float(np.linalg.norm(xi / presence)) / SPIKE)

    def update(
        self, batch: GroupValues, norms: Vector | None, sizes: StepSizes, clock: int
    ) -> None:
        if norms is not None:
            self.scales = self.scales.observe(norms, clock)
        batch = _present(batch)
        indices, entry, sides = _indices(batch), batch.values.numpy(), self._sides(batch)
        if not len(indices):
            return
        self._began = self._began if self.has_values else clock
        own = self._controller(indices, clock)
        value, scales = own.value, self._scales_of(own.value)
        length = np.linalg.norm(own.weights(sides, scales, sizes, entry) / value.presence)
        own.update(entry, sides, scales, sizes, clock)
        columns = [own.integral, own.gap, *(getattr(value, key) for key in _COLUMNS)]
        self._table.write(indices, np.stack(columns))
        if own.observed is not None:
            self._write_observations(indices, own.observed)

        value = own.held
        violations = outside(value.smooth, sides)
        rate = max(_RATE, 1 / (clock + 1 - self._began))
        self._square_length += rate * (float(length) ** 2 - self._square_length)
        self._square_violation += rate * (float(np.mean(violations**2)) - self._square_violation)
        self._judge(np.maximum(violations - NOISES * value.noise, 0).mean(), sizes, clock)

    def observe(self, found: GroupValues) -> None:
        self._worst = worst_value(found.values, *found.sides(self.limit))
        found = _present(found)
        own = Observations(*self._observations.read(indices := _indices(found)))
        own.add(found.values.numpy())
        self._write_observations(indices, own)

    def observed(self) -> Tensor | None:
        return None if self._worst is None else cpu_vector([self._worst])

    def violation(self) -> float:
        return math.sqrt(self._table.count * self._square_violation)

    def saved(self) -> dict[str, Any]:
        return {
            "groups": self.groups,
            "table": self._table.saved(),
            "observations": self._observations.saved(),
            "scales": self.scales.saved(),
            "violations": self._violations.saved(),
            "watch": self._watch.saved(),
            "began": self._began,
            "squares": [self._square_length, self._square_violation],
            "worst": self._worst,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._table.load(saved["table"])
        self._observations.load(saved["observations"])
        self.scales = GroupScales.loaded(saved["scales"])
        self._violations = RunningValue.loaded(saved["violations"])
        self._watch = LimitWatch.loaded(saved["watch"])
        self._began, self._worst = saved["began"], saved["worst"]
        self._square_length, self._square_violation = saved["squares"]

    def _controller(self, indices: Indices, clock: int) -> Controller:
        """A copy of the state of some groups, which the step at `clock` has."""
        integral, gap, *rest = self._table.read(indices)
        columns = dict(zip(_COLUMNS, rest, strict=True))
        steps = clock + 1 - self._began if self.has_values else 1
        presence = np.clip((columns["count"] + 1) / steps, RAREST, 1)
        value = RunningValue(since=np.full_like(gap, self._began), presence=presence, **columns)
        observed = self._observations.count and Observations(*self._observations.read(indices))
        return Controller(self.groups, value, integral, gap, observed or None, sampled=True)

    def _write_observations(self, indices: Indices, own: Observations) -> None:
        self._observations.write(indices, np.stack([getattr(own, k) for k in observations.KEYS]))

    def _scales_of(self, value: RunningValue) -> Vector:
        """Between the places that have been probed, so that no scale jumps as its noise drifts."""
        scales = self.scales.values
        if not len(known := 1 + np.flatnonzero(scales[1:])):
            return np.full_like(value.noise, scales[0])
        noise = np.log(np.maximum(value.noise, _MOVEMENTS[1]))
        between = np.exp(np.interp(noise, np.log(_MOVEMENTS[known]), np.log(scales[known])))
        return np.where(_places(value) > 0, between, scales[0] or between)

    def _judge(self, violation: float, sizes: StepSizes, clock: int) -> None:
        mean, scales = self._violations, self.scales.pooled()
        mean.observe(np.array([violation]), sizes.latest * scales.values, clock)
        if self._watch.add(mean, np.ones(1, bool), _NO_VIOLATION, scales, sizes, None):
            xi = np.sqrt([self._square_length])
            self._watch.judge(self.limit, _NO_VIOLATION, mean, scales, xi, pooled=True)

    def _sides(self, batch: GroupValues) -> Vector:
        return finite(torch.stack(tuple(batch.sides(self.limit))).numpy())


def _indices(batch: GroupValues) -> Indices:
    return np.arange(len(batch.values)) if batch.indices is None else batch.indices.numpy()


def _present(batch: GroupValues) -> GroupValues:
    known = np.isfinite(values := batch.values.numpy())
    return GroupValues(torch.from_numpy(values[known]), torch.from_numpy(_indices(batch)[known]))


def _places(value: RunningValue) -> Indices:
    places = np.searchsorted(_MOVEMENTS[:-1], value.noise)
    return places * ((value.presence > _OFTEN) & (value.count > 2))
