"""A small region's rows as one dense matrix, and the units of the variables that they imply."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._constraints.region.matrices import DenseMatrix
from torch_ampd._constraints.region.scaling import WIDE_SPAN, equilibrate

# Units are read from a matrix with at most this many entries, as that takes several copies of it.
_MOST_ENTRIES = 2**20


class LinearRows(NamedTuple):
    """matrix x ≤ b, or = b on the rows marked `equality`, with `region.duals` rows.

    They are `mix` `(duals, rows)` times the user's, and the equalities are independent.
    """

    matrix: Tensor
    b: Tensor
    equality: Tensor
    mix: Tensor


def implied_units(region: Region) -> Tensor | None:
    """Each variable's unit `(n,)`, if the rows show that they differ widely."""
    if not 0 < region.rows * max(region.rows, region.size) <= _MOST_ENTRIES:
        return None
    units = equilibrate(DenseMatrix(region.adjoint(_identity(region, region.rows))))[1]
    return units / units.log().mean().exp() if units.max() > WIDE_SPAN else None


def dense_rows(region: Region, units: Tensor | None) -> LinearRows:
    """The rows, with equalities that are orthonormal in `units`."""
    mix = region.multipliers(_identity(region, region.duals))
    equality = (mix[:, region.inequality] == 0).all(1)
    if units is not None:
        basis, given = equality & (mix != 0).any(1), _identity(region, region.rows)
        given = given[~region.inequality]
        lengths = (region.adjoint(given) * units).norm(dim=1, keepdim=True)
        given = (given / lengths).where(lengths > 0, 0)
        U, sigma, _ = torch.linalg.svd(region.adjoint(given) * units, full_matrices=False)
        mix[basis] = (U / sigma).T[: int(basis.sum())] @ given
    b = mix @ -region.residual(mix.new_zeros(region.size)).nan_to_num()
    return LinearRows(region.adjoint(mix), b, equality, mix)


def _identity(region: Region, size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device=region.lower.device)
