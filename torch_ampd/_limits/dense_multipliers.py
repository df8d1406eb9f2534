"""A limit with few enough groups for every step to attend to them all."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._constraints.limit import Limit
from torch_ampd._limits import approach
from torch_ampd._limits.controller import OUTWARD, Controller, Standing
from torch_ampd._limits.group_scales import GroupScales
from torch_ampd._limits.limit_watch import STALL, LimitWatch, Outcome
from torch_ampd._limits.multipliers import LONGEST_SPACING, factors, finite
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.pace import Moment
from torch_ampd._limits.series import SIGNIFICANT, Series
from torch_ampd._limits.sides import outside
from torch_ampd._utils.columns import Vector


class DenseMultipliers:
    """`Multipliers` with a scale and a watch for each group. That protocol explains the methods.

    A group's place is its index. The weights come from earlier steps, and not from the batch.
    """

    def __init__(self, limit: Limit, groups: int) -> None:
        self.limit, self.groups = limit, groups
        self.scales = GroupScales.empty(groups)
        self._watch = LimitWatch(limit, groups)
        self._controller = Controller.empty(groups)
        self._since = np.zeros(groups)  # The step of each group's first value.
        self._grace = np.zeros(groups)  # By how much the `approach` widens its sides.
        self._latest_observed: Tensor | None = None  # Each group's latest observation.

    @property
    def has_values(self) -> bool:
        return bool(self._controller.entries.count.any())

    def movement(self, batch: GroupValues) -> tuple[Any, Vector]:
        return np.arange(self.groups), self._controller.entries.noise

    def weights(
        self, batch: GroupValues | None, norms: Vector | None, moment: Moment
    ) -> tuple[Vector, float]:
        if not self.has_values:
            return np.zeros(self.groups), 0.0
        controller = self._controller
        _, xi = self._plan(moment)
        if self._grace.any():
            xi = approach.nudged(xi, controller.value, self._sides()) * (self.scales.values > 0)
        return factors(xi, controller.spacing, self.scales.values, norms), controller.length(xi)

    def update(self, batch: GroupValues, norms: Vector | None, moment: Moment) -> None:
        controller = self._controller
        entry = batch.values.numpy()
        sides = self._sides()
        present = np.isfinite(entry)
        count = controller.entries.count
        if norms is not None:
            self._rescale(norms, moment)
        self._since = np.where(count > 0, self._since, moment.clock)
        spacing = (moment.clock + 1 - self._since) / np.maximum(count + present, 1)
        controller.spacing = np.minimum(spacing, LONGEST_SPACING)
        standing, xi = self._plan(moment)
        # Before the third value, no noise or speed is known to check the unit by.
        if count.max() > 2:
            self._grace = approach.narrowed(
                self._grace, standing, moment.pace, controller.length(xi)
            )
        elif not count.any() and controller.observed is None:
            self._grace = outside(np.where(present, entry, sides[0]), sides)
        controller.update(entry, standing, xi, moment)
        self._watch.add(
            controller, present, sides, self.scales, xi * np.sqrt(controller.spacing), moment
        )

    def observe(self, observation: GroupValues) -> None:
        controller = self._controller
        values = observation.values.numpy()
        controller.observed = controller.observed or Observations.empty(self.groups)
        controller.observed.note(values, self._sides())
        # A grace is in the entry's units, which an observed value may not share.
        self._grace = self._grace * np.isnan(values)
        before = observation.values if self._latest_observed is None else self._latest_observed
        self._latest_observed = observation.values.where(~observation.values.isnan(), before)

    def observed(self) -> Tensor | None:
        return self._latest_observed

    def violation(self) -> float:
        if not self.has_values:
            return 0.0
        controller = self._controller
        sides = self._sides()
        value = self._watch.estimate(controller, sides).value
        return math.hypot(*outside(value, sides)[controller.entries.count > 0].tolist())

    def outcome(self) -> Outcome:
        if not self.has_values:
            return Outcome()
        return self._watch.outcome(self._up_to_date(), self._sides())

    def conclude(self, occasion: str) -> None:
        self._watch.conclude(self._up_to_date(), self._sides(), self.scales, occasion)

    def saved(self) -> dict[str, Any]:
        controller = self._controller
        return {
            "groups": self.groups,
            "entries": controller.entries.saved(),
            "need": torch.from_numpy(controller.need),
            "spacing": torch.from_numpy(controller.spacing),
            "since": torch.from_numpy(self._since),
            "grace": torch.from_numpy(self._grace),
            "scales": self.scales.saved(),
            "watch": self._watch.saved(),
            "observed": controller.observed and controller.observed.saved(),
            "given": self._latest_observed,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._controller = Controller(
            Series.loaded(saved["entries"]),
            saved["need"].numpy(),
            saved["spacing"].numpy(),
            saved["observed"] and Observations.loaded(saved["observed"]),
        )
        self._since = saved["since"].numpy()
        self._grace = saved["grace"].numpy()
        self.scales = GroupScales.loaded(saved["scales"])
        self._latest_observed = saved["given"]
        self._watch.load(saved["watch"])

    def _up_to_date(self) -> Controller:
        """The controller with any waiting observations taken in.

        It is a copy if there may be any, since the run may yet go on.
        """
        if self._controller.observed is None:
            return self._controller
        controller = copy.deepcopy(self._controller)
        controller.take_observations(controller.entries.count > 0)
        return controller

    def _rescale(self, norms: Vector, moment: Moment) -> None:
        """Take a probe's `norms` `(groups,)` into the scales."""
        controller = self._controller
        before = self.scales.values
        sides = self._sides()
        # Near a minimum outside the sides the gradient vanishes. A scale that followed it would
        # blow up every small step away from there. So a scale stops falling if the gap is too wide
        # to be closed at the present speed.
        standing = self._standing(moment)
        speed = np.maximum(standing.reach, controller.entries.fastest * self.scales.fall())
        closable = STALL * speed + SIGNIFICANT * controller.entries.noise
        hopeless = (standing.excess.max(0) + self._grace > closable) & (standing.reach > 0)
        norms = np.maximum(norms, before * (hopeless & (norms > 0)))
        self.scales = self.scales.observe(norms, moment.clock)
        controller.rescale(sides[0] == sides[1], before, self.scales.values)

    def _standing(self, moment: Moment) -> Standing:
        widened = self._sides() + OUTWARD * self._grace
        return self._controller.standing(widened, self.scales.values, moment)

    def _plan(self, moment: Moment) -> tuple[Standing, Vector]:
        """Where the groups stand, and their multipliers ξ, which are 0 for one with no gradient."""
        controller = self._controller
        standing = self._standing(moment)
        # A migrated checkpoint has needs, but no probe yet by which to size a push.
        xi = controller.multipliers(standing) if self.scales.probed_at >= 0 else controller.need
        return standing, xi * (self.scales.values > 0)

    def _sides(self) -> Vector:
        return finite(self.limit.side_array(self.groups))
