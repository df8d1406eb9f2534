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
        """Whether all of a member's values and gradients are finite, `(B,)`."""
        return (self.values + self.gradients.norm(dim=2)).isfinite().all(1)

    @property
    def terms(self) -> Tensor:
        """|f| + |g| · |x| `(B, m + k)`: the size of the terms that may cancel in each value f."""
        return self.values.abs() + dot(self.gradients.abs(), self.point.abs()[:, None])


class Sides:
    """The constraints `lower <= c(x) <= upper`, as k rows ±(c_i − side) that must be ≤ 0 or = 0.

    An entry of c gives one row for each finite side, and one in all if its sides are equal.

    Attributes:
        entries: The number of values that c returns.
        index: For each row, the entry of c that it bounds, `(k,)`.
        side: The bound, `(k,)`.
        sign: 1 for an upper side and −1 for a lower one, `(k,)`.
        equality: Whether the row must be zero, `(k,)`.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.entries = len(lower)
        equal = lower == upper
        with_upper = upper.isfinite().nonzero()[:, 0]
        with_lower = (lower.isfinite() & ~equal).nonzero()[:, 0]
        self.index = torch.cat([with_upper, with_lower])
        self.side = torch.cat([upper[with_upper], lower[with_lower]])
        self.sign = torch.ones_like(self.side)
        self.sign[len(with_upper) :] = -1
        self.equality = equal[self.index]

    @classmethod
    def none(cls, device: torch.device) -> "Sides":
        """The sides of a problem with no nonlinear constraints."""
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
        """An oracle's answer, from the `(values, gradients)` of the objectives f and of c."""
        return torch.cat([f[0], self.values(c[0])], 1), torch.cat([f[1], self.gradients(c[1])], 1)

    def violations(self, values: Tensor) -> Tensor:
        """By how much each row is missed, `(B, k)`. The last k `values` are the rows'."""
        rows = values[:, values.shape[1] - len(self) :]
        return rows.abs().where(self.equality | ~(rows < 0), 0)

    def multipliers(self, nu: Tensor) -> Tensor:
        """One multiplier for each entry of c, `(..., entries)`, from the rows' ν `(..., k)`.

        It is positive at an upper side and negative at a lower one.
        """
        return nu.new_zeros(*nu.shape[:-1], self.entries).index_add_(-1, self.index, self.sign * nu)


@dataclass(frozen=True)
class Problem:
    """What all members of a batch share, besides their oracle.

    Attributes:
        region: The bounds and the linear rows.
        sides: The nonlinear rows.
        dtype: The precision in which the oracle works.
        mu: A lower bound on the curvature of every objective.
        penalty_memory: The share of its value that a nonlinear row's penalty keeps in each step. A
            larger share keeps the points nearer to the rows, and slows their progress along them.
        known_units: Each variable's typical size `(n,)`, if the caller knows it.
    """

    region: Region
    sides: Sides
    dtype: torch.dtype = torch.float64
    mu: float = 0.0
    penalty_memory: float = 0.5
    known_units: Tensor | None = None

    @property
    def eps(self) -> float:
        """The relative rounding of the oracle's dtype."""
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
        """The variables' units for a run that begins at x `(B, n)`, or `None` if nothing shows any.

        They are `units` if there are any. Otherwise the widths of the box serve, `(B, n)`, for each
        member whose x is far larger than the narrowest width.
        """
        if self.units is not None or not len(self.bounds):
            return self.units
        width = self.region.upper - self.region.lower
        length = x.abs().amax(1, keepdim=True).clamp(min=1)
        units = (width / length).clamp(max=1).where(width > 0, 1)
        return units.where(units.amin(1, keepdim=True) * WIDE_SPAN < 1, 1)

    @functools.cached_property
    def linear_rows(self) -> LinearRows:
        """The region's rows as one dense matrix. Ask only if the region has few rows."""
        return dense_rows(self.region, self.units)
