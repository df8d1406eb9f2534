"""What a step needs of one limit, however its groups are kept."""

from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._constraints.limit import Limit
from torch_ampd._limits.group_scales import GroupScales
from torch_ampd._limits.limit_watch import Outcome
from torch_ampd._limits.pace import Moment
from torch_ampd._utils.columns import TINY, Mask, Vector, clip
from torch_ampd._weighting.scales import SPIKE

# A group counts as coming at least once in this many steps, which bounds the factor on its value.
LONGEST_SPACING = 100.0


class Multipliers(Protocol):
    """One limit's state. Only `update`, `observe`, `conclude` and `load` change it.

    Attributes:
        limit: The user's limit, whose sides may change during a run.
        groups: The number of groups, or 0 until that is known.
        scales: The running norms of the groups' gradients. Several groups may share one, so each
            group has a *place* among them.
    """

    limit: Limit
    groups: int
    scales: GroupScales

    @property
    def has_values(self) -> bool:
        """Whether some step has had a value."""

    def movement(self, batch: GroupValues) -> tuple[Any, Vector]:
        """The places of a batch's groups, and how much the values at each place move."""

    def weights(
        self, batch: GroupValues | None, norms: Vector | None, moment: Moment
    ) -> tuple[Vector, float]:
        """The factors on a batch's values, and the usual norm of the gradient that they give.

        Both are relative to a tasks' gradient of norm 1. `batch` is `None` if it lacks the limit.
        `norms` holds what this step's probes found, by place, if there were any.
        """

    def update(self, batch: GroupValues, norms: Vector | None, moment: Moment) -> None:
        """Take in a step's values, on the CPU, and any `norms` that it probed."""

    def observe(self, observation: GroupValues) -> None:
        """Take in values that were measured elsewhere, such as on validation data."""

    def observed(self) -> Tensor | None:
        """The latest observed values, for the diagnostics, or `None` if there are none."""

    def violation(self) -> float:
        """How far the values lie outside the sides, as one norm."""

    def outcome(self) -> Outcome:
        """Whether the limit holds now."""

    def conclude(self, occasion: str) -> None:
        """Warn if the run, were it to end now, would miss the limit or leave it in doubt."""

    def saved(self) -> dict[str, Any]: ...

    def load(self, saved: dict[str, Any]) -> None: ...


def finite(sides: Vector) -> Vector:
    """The sides, with a far number in place of an open one, so that no formula meets infinity."""
    return clip(sides, -1 / TINY, 1 / TINY)


def factors(xi: Vector, spacing: Vector, scales: Vector, norms: Vector | None) -> Vector:
    """The factors ξ · spacing / scale on the groups' values. All are vectors `(groups,)`.

    A group that comes every `spacing` steps counts that many times. If one of this step's `norms`
    is an outlier, that group's factor is lowered to match.
    """
    divisors = (scales if norms is None else np.maximum(scales, norms / SPIKE)) / spacing
    weighted: Mask = xi != 0
    return np.divide(xi, divisors, np.zeros_like(xi), where=weighted)
