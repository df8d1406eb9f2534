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
    """`Multipliers` whose groups each have a scale and a watch. Weights ignore the batch."""

    def __init__(self, limit: Limit, groups: int) -> None:
        self.limit, self.groups = limit, groups
        self.scales, self._watch = GroupScales.empty(groups), LimitWatch(limit, groups)
        self._controller = Controller.empty(groups)
        self._since = np.zeros(groups)  # The step of each group's first value.
        self._grace = np.zeros(groups)  # By how much the `approach` widens its sides.
        self._given: Tensor | None = None  # Each group's latest observation.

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
        own, (_, xi) = self._controller, self._plan(moment)
        if self._grace.any():
            xi = approach.nudged(xi, own.value, self._sides()) * (self.scales.values > 0)
        return factors(xi, own.spacing, self.scales.values, norms), own.length(xi)

    def update(self, batch: GroupValues, norms: Vector | None, moment: Moment) -> None:
        own, entry, sides = self._controller, batch.values.numpy(), self._sides()
        present, count = np.isfinite(entry), own.entries.count
        if norms is not None:
            self._rescale(norms, moment)
        self._since = np.where(count > 0, self._since, moment.clock)
        spacing = (moment.clock + 1 - self._since) / np.maximum(count + present, 1)
        own.spacing = np.minimum(spacing, LONGEST_SPACING)
        standing, xi = self._plan(moment)
        if count.max() > 2:  # Before that, the unit rests on the gradient's word alone.
            self._grace = approach.narrowed(self._grace, standing, moment.pace, own.length(xi))
        elif not count.any() and own.observed is None:
            self._grace = outside(np.where(present, entry, sides[0]), sides)
        own.update(entry, standing, xi, moment)
        self._watch.add(own, present, sides, self.scales, xi * np.sqrt(own.spacing), moment)

    def observe(self, found: GroupValues) -> None:
        own, values = self._controller, found.values.numpy()
        own.observed = own.observed or Observations.empty(self.groups)
        own.observed.note(values, self._sides())
        self._grace = self._grace * np.isnan(values)  # It is in the entry's units.
        before = found.values if self._given is None else self._given
        self._given = found.values.where(~found.values.isnan(), before)

    def observed(self) -> Tensor | None:
        return self._given

    def violation(self) -> float:
        if not self.has_values:
            return 0.0
        own, sides = self._controller, self._sides()
        value = self._watch.estimate(own, sides).value
        return math.hypot(*outside(value, sides)[own.entries.count > 0].tolist())

    def outcome(self) -> Outcome:
        return (
            self._watch.outcome(self._up_to_date(), self._sides()) if self.has_values else Outcome()
        )

    def conclude(self, occasion: str) -> None:
        self._watch.conclude(self._up_to_date(), self._sides(), self.scales, occasion)

    def saved(self) -> dict[str, Any]:
        own = self._controller
        return {
            "groups": self.groups,
            "entries": own.entries.saved(),
            "need": torch.from_numpy(own.need),
            "spacing": torch.from_numpy(own.spacing),
            "since": torch.from_numpy(self._since),
            "grace": torch.from_numpy(self._grace),
            "scales": self.scales.saved(),
            "watch": self._watch.saved(),
            "observed": own.observed and own.observed.saved(),
            "given": self._given,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self._controller = Controller(
            Series.loaded(saved["entries"]),
            saved["need"].numpy(),
            saved["spacing"].numpy(),
            saved["observed"] and Observations.loaded(saved["observed"]),
        )
        self._since, self._grace = saved["since"].numpy(), saved["grace"].numpy()
        self.scales, self._given = GroupScales.loaded(saved["scales"]), saved["given"]
        self._watch.load(saved["watch"])

    def _up_to_date(self) -> Controller:
        """A controller that has taken in any waiting observations. The run may yet go on."""
        if self._controller.observed is None:
            return self._controller
        own = copy.deepcopy(self._controller)
        own.take_observations(own.entries.count > 0)
        return own

    def _rescale(self, norms: Vector, moment: Moment) -> None:
        """Take in a probe's norms."""
        own, before, sides = self._controller, self.scales.values, self._sides()
        # Near a minimum outside the sides the gradient vanishes. A scale that followed it would
        # blow up every small step away from there.
        standing = self._standing(moment)
        speed = np.maximum(standing.reach, own.entries.fastest * self.scales.fall())
        closable = STALL * speed + SIGNIFICANT * own.entries.noise
        hopeless = (standing.excess.max(0) + self._grace > closable) & (standing.reach > 0)
        norms = np.maximum(norms, before * (hopeless & (norms > 0)))
        self.scales = self.scales.observe(norms, moment.clock)
        own.rescale(sides[0] == sides[1], before, self.scales.values)

    def _standing(self, moment: Moment) -> Standing:
        widened = self._sides() + OUTWARD * self._grace
        return self._controller.standing(widened, self.scales.values, moment)

    def _plan(self, moment: Moment) -> tuple[Standing, Vector]:
        """Where the groups stand, and their multipliers. One with no gradient has none."""
        own, standing = self._controller, self._standing(moment)
        # A migrated checkpoint has needs, but no probe yet by which to size a push.
        xi = own.multipliers(standing) if self.scales.probed_at >= 0 else own.need
        return standing, xi * (self.scales.values > 0)

    def _sides(self) -> Vector:
        return finite(self.limit.side_array(self.groups))
