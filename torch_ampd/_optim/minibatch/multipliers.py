"""The multipliers of a limit that is known only through minibatches.

There is no dual learning rate, since both sides are normalised: the limit's gradient by its
running norm, and its violation by its own running root mean square.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_ampd._constraints.limit import Limit
from torch_ampd._core.host import cpu_vector
from torch_ampd._core.notices import warn

_RATE = 0.02
# Below this size a multiplier grows by additions, and above it by factors.
_KNEE = 0.3
_LARGEST = 1000.0
_DECAY = 0.98
# A violation counts as at most this many times its root mean square.
_OUTLIER = 5.0
# A name that has not appeared after this many steps is reported.
_OVERDUE = 20


class Multipliers:
    """One limit's state. Vectors have one entry for each group, in float64 on the CPU.

    ξ is positive at the upper side and negative at the lower one.
    """

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self.xi = self.mean = self.square = self.count = cpu_vector([])
        self._warned = False

    def check(self, groups: int) -> None:
        """Refuse an entry with this many values, unless it fits the sides and the past."""
        self.limit.sides(groups)
        if len(self.xi) not in (0, groups):
            raise ValueError(
                f"The value of limit {self.limit.name!r} must keep its {len(self.xi)} groups, got "
                f"{groups}. Give every group, with NaN for an absent one."
            )

    def weights(self, groups: int) -> Tensor:
        """The weights of the groups' normalised gradients, beside 1 for the tasks together."""
        return self.xi if len(self.xi) else cpu_vector([0.0] * groups)

    def probe_mix(self, values: Tensor, clock: int) -> Tensor:
        """A combination of the groups present whose gradient is as long as one of theirs."""
        generator = torch.Generator().manual_seed(clock)
        signs = 2 * torch.randint(2, values.shape, generator=generator, device="cpu") - 1
        present = ~values.isnan()
        return (signs * present).double() / present.sum().clamp(min=1).double().sqrt()

    def update(self, values: Tensor | None, clock: int) -> None:
        """Take in a step's values, with NaN for absent groups, or `None` if it had none."""
        if values is None:
            if not len(self.xi) and clock == _OVERDUE:
                warn(
                    f"{self.limit} is not enforced: in {_OVERDUE} steps the losses had no entry "
                    f"{self.limit.name!r}. Add it to them, or correct the name."
                )
            return
        if not len(self.xi):
            self.xi = self.mean = self.square = self.count = torch.zeros_like(values)
        lower, upper = self.limit.sides(len(values))
        present = ~values.isnan()
        self.count = self.count + present
        rate = (1 / self.count).clamp(min=1 - _DECAY).where(present, 0)
        values = values.where(present, self.mean)
        at_upper = torch.where(self.xi != 0, self.xi > 0, values - upper > lower - values)
        error = (values - upper.where(at_upper, lower)).nan_to_num(posinf=0.0, neginf=0.0)
        scale = self.square.where(self.square > 0, error.square()).sqrt()
        signal = (error / scale).nan_to_num(nan=0.0).clamp(-_OUTLIER, _OUTLIER) * present
        sign = 2 * at_upper.double() - 1
        size = (self.xi.abs() + _KNEE) * (_RATE * sign * signal).exp() - _KNEE
        open_side = upper.where(at_upper, lower).isinf()
        self.xi = sign * size.clamp(0, _LARGEST).masked_fill(open_side, 0)
        self.mean, self.square = self.mean.lerp(values, rate), self.square.lerp(error**2, rate)
        if not self._warned and (self.xi.abs() == _LARGEST).any():
            self._warned = True
            warn(
                f"{self.limit} cannot be met: its multiplier is at its cap, so the tasks have "
                "all but stopped. Loosen the limit, and check that its value has a gradient."
            )

    def violation(self) -> float:
        """How far the running means lie outside the sides, as one norm."""
        if not len(self.xi):
            return 0.0
        outside = self.mean - self.mean.clamp(*self.limit.sides(len(self.xi)))
        return math.hypot(*outside[self.count > 0].tolist())

    def saved(self) -> dict[str, Any]:
        return {
            "name": self.limit.name,
            "sides": [self.limit.lower, self.limit.upper],
            "xi": self.xi,
            "mean": self.mean,
            "square": self.square,
            "count": self.count,
            "warned": self._warned,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.limit.set(*saved["sides"])
        self.xi, self.mean, self.square = saved["xi"], saved["mean"], saved["square"]
        self.count, self._warned = saved["count"], saved["warned"]
