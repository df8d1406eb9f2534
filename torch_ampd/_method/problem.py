"""What the adaptive iteration works on: objectives, nonlinear rows and a region."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._constraints.region.scaling import WIDE_SPAN
from torch_ampd._method.linear_rows import LinearRows, dense_rows, implied_units
from torch_ampd._utils.batch import dot

#: Maps points `(B, n)` to values `(B, m + k)` and gradients `(B, m + k, n)`, all in float64: those
#: of m objectives, and then those of k nonlinear rows, as `Sides.append` lays them out.
Oracle = Callable[[Tensor], tuple[Tensor, Tensor]]


class Sample(NamedTuple):
    """Points `(B, n)` with an oracle's values and gradients there."""

    point: Tensor
    values: Tensor
    gradients: Tensor

    @property
    def finite(self) -> Tensor:
        return (self.values + self.gradients.norm(dim=2)).isfinite().all(1)

    @property
    def terms(self) -> Tensor:
        """|f| + |g| · |x|: the size of the terms that each value may be a small difference of."""
        return self.values.abs() + dot(self.gradients.abs(), self.point.abs()[:, None])


class Sides:
    """`lower <= c(x) <= upper`, as k rows ±(c_i − side) that are ≤ 0, or = 0 where `equality`.

    An entry of c gives one row for each finite side, and one in all if its sides are equal.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.entries, equal = len(lower), lower == upper
        above, below = upper.isfinite().nonzero()[:, 0], (lower.isfinite() & ~equal).nonzero()[:, 0]
        self.index, self.side = torch.cat([above, below]), torch.cat([upper[above], lower[below]])
        self.sign = torch.ones_like(self.side)
        self.sign[len(above) :] = -1
        self.equality = equal[self.index]

    @classmethod
    def none(cls, device: torch.device) -> "Sides":
        empty = torch.zeros(0, dtype=torch.float64, device=device)
        return cls(empty, empty)

    def __len__(self) -> int:
        return len(self.index)

    def values(self, c: Tensor) -> Tensor:
        """The rows `(B, k)`, from c `(B, entries)`."""
        return self.sign * (c[:, self.index] - self.side)

    def gradients(self, jacobian: Tensor) -> Tensor:
        """The rows' gradients `(..., k, n)`, from those of c `(..., entries, n)`."""
        return self.sign[:, None] * jacobian[..., self.index, :]

    def append(self, f: tuple[Tensor, Tensor], c: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """An oracle's answer, from the values and gradients of the objectives and of c."""
        return torch.cat([f[0], self.values(c[0])], 1), torch.cat([f[1], self.gradients(c[1])], 1)

    def violations(self, values: Tensor) -> Tensor:
        """By how much each row `(B, k)` is missed, given values that end in those of the rows."""
        rows = values[:, values.shape[1] - len(self) :]
        return rows.abs().where(self.equality | ~(rows < 0), 0)

    def multipliers(self, nu: Tensor) -> Tensor:
        """One for each entry of c, from the rows': positive at an upper side, else negative."""
        return nu.new_zeros(*nu.shape[:-1], self.entries).index_add_(-1, self.index, self.sign * nu)


@dataclass(frozen=True)
class Problem:
    """What all members of a batch share, besides their oracle.

    `dtype` is the precision in which the oracle works, and `mu` a lower bound on every curvature.
    A row's penalty keeps the share `penalty_memory` of its value in each step. More keeps the
    points nearer to the rows, and slows their progress along them.
    """

    region: Region
    sides: Sides
    dtype: torch.dtype = torch.float64
    mu: float = 0.0
    penalty_memory: float = 0.5
    known_units: Tensor | None = None

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    @functools.cached_property
    def bounds(self) -> Sides:
        """The region's box, as rows."""
        return Sides(self.region.lower, self.region.upper)

    @functools.cached_property
    def units(self) -> Tensor | None:
        """The variables' units `(n,)`, if they are known or the region shows them."""
        return implied_units(self.region) if self.known_units is None else self.known_units

    def units_at(self, x: Tensor) -> Tensor | None:
        """The `units`, or else those `(B, n)` of a box with a side far shorter than x."""
        if self.units is not None or not len(self.bounds):
            return self.units
        width = self.region.upper - self.region.lower
        units = (
            (width / x.abs().amax(1, keepdim=True).clamp(min=1)).clamp(max=1).where(width > 0, 1)
        )
        return units.where(units.amin(1, keepdim=True) * WIDE_SPAN < 1, 1)

    @functools.cached_property
    def linear_rows(self) -> LinearRows:
        """Only for a region with few rows."""
        return dense_rows(self.region, self.units)
