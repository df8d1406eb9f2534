"""A constraint on what the model does, stated on an entry of the losses."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torch_ampd._constraints.protocol import Constraint
from torch_ampd._constraints.region import Box
from torch_ampd._utils.checks import ArrayLike, exact, integer, real_tensor

# Each group has some float64 state on the host, so this many can take hundreds of megabytes.
MOST_GROUPS = 10_000_000
# With up to this many groups, a step updates them all. With more, only those of its batch.
DENSE_GROUPS = 1000


class Limit(Constraint):
    """Keep `lower <= losses[name] <= upper`, on average over the data.

    Pass it in the `constraints` of `AMPD`, `Balancer` or `FullBatchAMPD`. The entry `name` of the
    losses is then not a task: it is kept within its sides, and is not minimised. The entry is a
    scalar, or a 1-D tensor with one value for each group, and NaN for a group that is absent from
    the batch.

    `lower` and `upper` can be assigned during a run.

    Args:
        name: The entry's key in a dict of losses, or its position in a list.
        lower: The least value allowed: a number, one number for each group, or `None` for no
            lower side.
        upper: The greatest value allowed, in the same forms. At least one side must be given.
            Equal sides make an equality.
        groups: The number of groups, up to ten million. If it is given, the entry may be a pair
            `(indices, values)` of 1-D tensors that covers only the batch's groups. The values of
            a repeated index are averaged.

    Raises:
        ValueError: If both sides are `None`, `lower` exceeds `upper`, or the sides do not have one
            number for each group.
    """

    groups: int | None = None

    def __init__(
        self,
        name: str | int,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        groups: int | None = None,
    ) -> None:
        if isinstance(name, bool) or not isinstance(name, str | int):
            raise TypeError(
                "Limit: name must be the key of an entry of the losses, as in "
                f"Limit('gap', upper=0.02), got {reprlib.repr(name)}."
            )
        self.name = str(name)
        if lower is None and upper is None:
            raise ValueError(f"Limit {self.name!r} needs lower, upper or both, but both are None.")
        if groups is not None:
            self.groups = integer(f"Limit {self.name!r}: groups", groups)
            if self.groups > MOST_GROUPS:
                raise ValueError(
                    f"Limit {self.name!r}: groups must be at most {MOST_GROUPS:,}, got "
                    f"{groups:,}. Let several examples share a group."
                )
        self.set(lower, upper)

    @property
    def lower(self) -> float | tuple[float, ...] | None:
        """The lower side: a number, a tuple with one for each group, or `None` if it is open."""
        return _shown(self._box.lower)

    @lower.setter
    def lower(self, value: ArrayLike | None) -> None:
        self.set(value, self._box.upper)

    @property
    def upper(self) -> float | tuple[float, ...] | None:
        """The upper side: a number, a tuple with one for each group, or `None` if it is open."""
        return _shown(self._box.upper)

    @upper.setter
    def upper(self, value: ArrayLike | None) -> None:
        self.set(self._box.lower, value)

    def set(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        """Replace both sides at once.

        Use this to move an equality, where assigning one side first would put `lower` above
        `upper`.

        Args:
            lower: The new lower side, as in the constructor. `None` opens it.
            upper: The new upper side, as in the constructor. `None` opens it.
        """
        low = self._side("lower", lower, -torch.inf)
        high = self._side("upper", upper, torch.inf)
        if low.ndim and high.ndim and len(low) != len(high):
            raise ValueError(
                f"Limit {self.name!r}: lower and upper must have one entry for each group, got "
                f"{len(low)} and {len(high)}."
            )
        count = max(low.numel(), high.numel())
        if self.groups and count not in (1, self.groups):
            raise ValueError(
                f"Limit {self.name!r}: a side must be a number, or one for each of its "
                f"{self.groups:,} groups, got {count:,}."
            )
        if not ((low <= high) & (low < torch.inf) & (high > -torch.inf)).all():
            raise ValueError(
                f"Limit {self.name!r} must have lower <= upper and admit a finite value, got "
                f"lower={reprlib.repr(lower)} and upper={reprlib.repr(upper)}. To move both "
                "sides, call limit.set(lower, upper)."
            )
        self._box = Box(low, high)
        self._array = np.empty((2, 0))  # This empties the cache of `side_array`.

    def sides(self, groups: int) -> Box:
        """Both sides for an entry with this many values: `(groups,)`, in float64 on the CPU."""
        for side in self._box:
            if side.ndim and len(side) != groups:
                raise ValueError(
                    f"Limit {self.name!r} has sides for {len(side)} groups, but its entry of the "
                    f"losses has {groups} values. Give every group, with NaN for an absent one."
                )
        return Box(*(side.expand(groups) for side in self._box))

    # The next three methods serve the optimizers. A docstring would list them in the API reference.

    def side_array(self, groups: int) -> npt.NDArray[np.float64]:
        # Returns `sides` as one array (2, groups), which is cached until they change.
        if self._array.shape[1] != groups:
            self._array = torch.stack(tuple(self.sides(groups))).numpy()
        return self._array

    def sides_of(self, indices: Tensor) -> Box:
        # Returns both sides (k,) of the groups at `indices` (k,).
        return Box(
            *(side[indices] if side.ndim else side.expand(len(indices)) for side in self._box)
        )

    def saved_sides(self) -> list[Any]:
        # Returns both sides for a checkpoint, in forms that `set` takes.
        return [
            side.numpy().copy() if side.numel() > DENSE_GROUPS else _shown(side)
            for side in self._box
        ]

    def loss_limits(self) -> Sequence["Limit"]:
        return (self,)

    def __repr__(self) -> str:
        lower, upper = (reprlib.repr(_shown(s[:DENSE_GROUPS] if s.ndim else s)) for s in self._box)
        return f"{type(self).__name__}({self.name!r}, lower={lower}, upper={upper})"

    def _side(self, name: str, value: ArrayLike | None, default: float) -> Tensor:
        """A checked float64 copy of one side, on the CPU: a scalar, or `(groups,)`."""
        name = f"Limit {self.name!r}: {name}"
        side = exact(real_tensor(name, default if value is None else value)).cpu().clone()
        if side.ndim > 1 or not 1 <= side.numel() <= MOST_GROUPS:
            raise ValueError(
                f"{name} must be a number, or one number for each of at most {MOST_GROUPS:,} "
                f"groups, got shape {tuple(side.shape)}."
            )
        return side.reshape(()) if side.numel() == 1 else side


def _shown(side: Tensor) -> float | tuple[float, ...] | None:
    """A side as the user sees it: a tuple, a number, or `None` for an open one."""
    if side.ndim:
        return tuple(side.tolist())
    return side.item() if side.isfinite() else None
