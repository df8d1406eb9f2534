"""An orthonormal basis for dense equalities, which may be redundant or contradictory."""

import math
import reprlib
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region.block import EmptyRegionError
from torch_ampd._constraints.region.matrices import DenseMatrix
from torch_ampd._constraints.region.scaling import WIDE_SPAN, equilibrate

# Dependent rows may disagree by this many roundings of the inputs' dtype, since the rounding in a
# user's b = A x grows with sums and cancellations that we cannot see.
_CONSISTENCY = 100.0
# For the same reason they may always disagree by this share of b, even in float64.
_CONSISTENCY_FLOOR = 1e-10
# A singular value counts as zero below this multiple of the rounding that the rows may carry.
_NOISE_MARGIN = 4
# An error names the rows whose miss is at least the largest miss divided by this.
_CULPRIT_RATIO = 1000


class _Basis(NamedTuple):
    """An orthonormal basis of the rows of a matrix A `(r, n)`.

    Attributes:
        rows: The basis `(rank, n)`.
        whitening: The matrix `(rank, r)` for which `rows = whitening @ A`.
        singular_values: Those of A, falling.
        contradictory: The dependent rows of A whose entries of b disagree.
    """

    rows: Tensor
    whitening: Tensor
    singular_values: Tensor
    contradictory: list[int]


def orthonormalise(
    A: Tensor, b: Tensor, A_precision: float, b_precision: float
) -> tuple[Tensor, Tensor]:
    """Orthonormal rows V `(rank, n)` that span the unit rows A `(r, n)`, and W with V = W A.

    The precisions are as in a `System`. Raises `EmptyRegionError` if A x = b has no solution.
    """
    rounding = torch.finfo(A.dtype).eps * math.sqrt(A.shape[1])
    noise = _NOISE_MARGIN * (A_precision * math.sqrt(len(A)) + rounding)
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
    """The basis by an SVD, without singular values below `noise`.

    The rows contradict each other if b misses their range by more than the share `tolerance`.
    """
    V, sigma, U = torch.linalg.svd(A.T, full_matrices=False)
    rank = int((sigma > noise).sum())
    U = U[:rank]
    whitening = U / sigma[:rank, None]
    miss = b - (U @ b) @ U
    culprits = []
    if miss.norm() > tolerance * (b.norm() + (whitening @ b).norm()):
        culprits = (miss.abs() > miss.abs().max() / _CULPRIT_RATIO).nonzero().flatten().tolist()
    return _Basis(V.T[:rank], whitening, sigma, culprits)


def _in_own_units(A: Tensor, b: Tensor, noise: float, tolerance: float, plain: _Basis) -> _Basis:
    """A basis that tells apart rows which look parallel only because of the variables' units.

    Returns `plain`, the basis of A as it is, if the units are not the cause.
    """

    def equilibrated(matrix: Tensor, factors: Tensor, units: Tensor) -> _Basis:
        return _basis(factors[:, None] * matrix * units, factors * b, noise, tolerance)

    factors, units = equilibrate(DenseMatrix(A))
    if units.max() <= WIDE_SPAN:
        return plain
    even = equilibrated(A, factors, units)
    rank = len(plain.rows)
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
