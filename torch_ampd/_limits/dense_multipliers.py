"""A limit with few enough groups for every step to attend to them all."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._constraints.limit import Limit
from torch_ampd._limits.controller import FAR, Controller
from torch_ampd._limits.group_scales import GroupScales, Vector
from torch_ampd._limits.limit_watch import LimitWatch
from torch_ampd._limits.multipliers import factors, finite
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.running_value import RunningValue, outside
from torch_ampd._limits.step_sizes import StepSizes

# The running norm s of a violated group's gradient is kept above violation / (step size × this
# many steps): the least slope that would bring the value back to its side in that time.
_HORIZON = 300


class DenseMultipliers:
    """`Multipliers` whose groups each have a scale and a watch. Weights ignore the batch."""

    def __init__(self, limit: Limit, groups: int) -> None:
        self.limit, self.groups = limit, groups
        zeros = np.zeros(groups)
        self._controller = Controller(groups, RunningValue.empty(groups), zeros, zeros)
        self.scales, self._watch = GroupScales.empty(groups), LimitWatch.empty(groups)
        self._given: Tensor | None = None  # Each group's latest observation.

    @property
    def has_values(self) -> bool:
        return bool(self._controller.value.count.any())

    def movement(self, batch: GroupValues) -> tuple[Any, Vector]:
        return np.arange(self.groups), self._controller.value.noise

    def weights(
        self, batch: GroupValues | None, norms: Vector | None, sizes: StepSizes, clock: int
    ) -> tuple[Vector, float]:
        if not self.has_values:
            return np.zeros(self.groups), 0.0
        xi, presence = self._xi(sizes), self._controller.value.presence
        return factors(xi, presence, self.scales.values, norms), math.sqrt(xi @ (xi / presence))

    def update(
        self, batch: GroupValues, norms: Vector | None, sizes: StepSizes, clock: int
    ) -> None:
        own, sides, entry = self._controller, self._sides(), batch.values.numpy()
        if norms is not None:
            # Near a minimum outside the sides the gradient vanishes. A scale that followed it
            # would blow up every small step away from there.
            needed = outside(own.held.smooth, sides) / (_HORIZON * sizes.mean + 1 / FAR)
            least = np.minimum(self.scales.values, needed) * (norms > 0)
            before = self.scales.values
            self.scales = self.scales.observe(np.maximum(norms, least), clock)
            own.rescale(sides, before, self.scales.values)
        own.update(entry, sides, self.scales.values, sizes, clock)
        value = own.held
        if self._watch.add(value, np.isfinite(entry), sides, self.scales, sizes, own.observed):
            self._watch.judge(self.limit, sides, value, self.scales, self._xi(sizes))

    def observe(self, found: GroupValues) -> None:
        own = self._controller
        own.observed = own.observed or Observations.empty(self.groups)
        own.observed.add(found.values.numpy())
        before = found.values if self._given is None else self._given
        self._given = found.values.where(~found.values.isnan(), before)

    def observed(self) -> Tensor | None:
        return self._given

    def violation(self) -> float:
        if not self.has_values:
            return 0.0
        value = self._controller.held
        return math.hypot(*outside(value.mean, self._sides())[value.count > 0].tolist())

    def saved(self) -> dict[str, Any]:
        own = self._controller
        return {
            "integral": torch.from_numpy(own.integral),
            "gap": torch.from_numpy(own.gap),
            "changes": list(own.changes),
            "value": own.value.saved(),
            "scales": self.scales.saved(),
            "watch": self._watch.saved(),
            "observed": own.observed and own.observed.saved(),
            "given": self._given,
        }

    def load(self, saved: dict[str, Any]) -> None:
        value, integral = RunningValue.loaded(saved["value"]), saved["integral"].numpy()
        if "last_sides" in saved:  # As version 1.1 has it.
            gap = outside(value.mean, saved["last_sides"].numpy()) * (value.count > 0)
        else:
            gap = saved["gap"].numpy()
        observed = Observations.loaded(saved["observed"]) if saved.get("observed") else None
        self.groups, self._given = len(integral), saved.get("given")
        self._controller = Controller(self.groups, value, integral, gap, observed)
        of_sum, of_all = saved.get("changes", (0.0, 0.0))
        self._controller.changes = of_sum, of_all
        self.scales = GroupScales.loaded(saved["scales"])
        self._watch = LimitWatch.loaded(saved["watch"])

    def _xi(self, sizes: StepSizes) -> Vector:
        return self._controller.weights(self._sides(), self.scales.values, sizes)

    def _sides(self) -> Vector:
        return finite(self.limit.side_array(self.groups))
