"""An orthonormal basis for dense equalities, which may be redundant or contradictory."""

import math
import reprlib
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region.block import EmptyRegionError
from torch_ampd._constraints.region.matrices import DenseMatrix
from torch_ampd._constraints.region.scaling import WIDE_SPAN, equilibrate

# Rounding in a user's b = A x grows with sums and cancellations that we cannot see.
_CONSISTENCY = 100.0
_CONSISTENCY_FLOOR = 1e-10


class _Basis(NamedTuple):
    rows: Tensor  # Orthonormal, and equal to whitening @ A.
    whitening: Tensor
    singular_values: Tensor
    contradictory: list[int]


def orthonormalise(
    A: Tensor, b: Tensor, A_precision: float, b_precision: float
) -> tuple[Tensor, Tensor]:
    """Orthonormal rows V that span the unit rows of A, and W with V = W A."""
    rounding = torch.finfo(A.dtype).eps * math.sqrt(A.shape[1])
    noise = 4 * (A_precision * math.sqrt(len(A)) + rounding)
    tolerance = max(_CONSISTENCY * max(A_precision, b_precision), _CONSISTENCY_FLOOR)
    basis = _basis(A, b, noise, tolerance)
    if basis.singular_values[-1] * WIDE_SPAN < 1:
        basis = _in_own_units(A, b, noise, tolerance, basis)
    if basis.contradictory:
        raise EmptyRegionError(
            "The rows of A x = b contradict each other: rows "
            f"{reprlib.repr(basis.contradictory)} are linearly dependent but their entries of b "
            "are inconsistent, so the feasible set is empty (infeasible). Remove one of them or "
            "correct b."
        )
    return basis.rows.contiguous(), basis.whitening


def _basis(A: Tensor, b: Tensor, noise: float, tolerance: float) -> _Basis:
    V, sigma, U = torch.linalg.svd(A.T, full_matrices=False)
    rank = int((sigma > noise).sum())
    U = U[:rank]
    whitening = U / sigma[:rank, None]
    miss, culprits = b - (U @ b) @ U, []
    if miss.norm() > tolerance * (b.norm() + (whitening @ b).norm()):
        culprits = (miss.abs() > miss.abs().max() / 1000).nonzero().flatten().tolist()
    return _Basis(V.T[:rank], whitening, sigma, culprits)


def _in_own_units(A: Tensor, b: Tensor, noise: float, tolerance: float, plain: _Basis) -> _Basis:
    """A basis that tells rows apart which look parallel only for the variables' units.

    Returns `plain` if the units are not the cause.
    """

    def equilibrated(matrix: Tensor, factors: Tensor, units: Tensor) -> _Basis:
        return _basis(factors[:, None] * matrix * units, factors * b, noise, tolerance)

    factors, units = equilibrate(DenseMatrix(A))
    if units.max() <= WIDE_SPAN:
        return plain
    even, rank = equilibrated(A, factors, units), len(plain.rows)
    if len(even.rows) < rank:
        return plain
    if len(even.rows) > rank and not plain.contradictory:
        # Entries that should be zero but for rounding must not make a redundant row count.
        clean = A.where(A.abs() > noise, 0)
        if len(equilibrated(clean, *equilibrate(DenseMatrix(clean))).rows) <= rank:
            return plain
    # Householder's QR keeps the digits of every variable if the largest entries come first.
    order = (even.rows.norm(dim=0) / units).argsort(descending=True)
    Q, R = torch.linalg.qr((even.rows / units).T[order])
    whitening = torch.linalg.solve_triangular(R.T, even.whitening * factors, upper=False)
    return even._replace(rows=Q[order.argsort()].T, whitening=whitening)
