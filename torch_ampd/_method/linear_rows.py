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
    """The rows `matrix @ x <= b`, or `== b` where `equality`. There are `region.duals` of them.

    They are `mix` `(duals, rows)` times the user's rows, and the equalities among them are
    independent.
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
    """The region's rows as a dense matrix. Its equalities are orthonormal in `units` `(n,)`."""
    mix = region.multipliers(_identity(region, region.duals))
    equality = (mix[:, region.inequality] == 0).all(1)
    if units is not None:
        basis = equality & (mix != 0).any(1)
        user_equalities = _identity(region, region.rows)[~region.inequality]
        lengths = (region.adjoint(user_equalities) * units).norm(dim=1, keepdim=True)
        user_equalities = (user_equalities / lengths).where(lengths > 0, 0)
        U, sigma, _ = torch.linalg.svd(region.adjoint(user_equalities) * units, full_matrices=False)
        mix[basis] = (U / sigma).T[: int(basis.sum())] @ user_equalities
    b = mix @ -region.residual(mix.new_zeros(region.size)).nan_to_num()
    return LinearRows(region.adjoint(mix), b, equality, mix)


def _identity(region: Region, size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device=region.lower.device)
