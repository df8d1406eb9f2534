"""Constraint matrices, as the few operations that projection needs."""

import copy
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# This ridge keeps A Aᵀ invertible when rows are redundant on the free entries. Callers iterate, and
# so remove its effect.
_RIDGE = 1e-10
# Two passes of conjugate gradients at this tolerance reach rounding.
_CG_TOLERANCE = 1e-8
# In exact arithmetic, conjugate gradients need one iteration a row. With rounding they need a few.
_CG_ITERATIONS_PER_ROW = 4
# The power iteration stops when it has settled. This cap bounds its time where it settles slowly.
_POWER_ITERATIONS = 1000


class DenseMatrix:
    """A dense matrix A `(r, n)`. `orthonormal` says that A Aᵀ = I."""

    def __init__(self, matrix: Tensor, *, orthonormal: bool = False) -> None:
        self.matrix = matrix
        self.orthonormal = orthonormal

    def times(self, x: Tensor) -> Tensor:
        """A x `(..., r)`, for x `(..., n)`."""
        return x @ self.matrix.T

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy `(..., n)`, for y `(..., r)`."""
        return y @ self.matrix

    def ones(self) -> tuple[Tensor, Tensor]:
        """A vector of ones for the rows, and one for the columns."""
        return self.matrix.new_ones(len(self.matrix)), self.matrix.new_ones(self.matrix.shape[1])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "DenseMatrix":
        """The matrix with `function`, which must keep zeros, applied to each entry."""
        return DenseMatrix(function(self.matrix))

    def rescaled(self, factors: Tensor, units: Tensor) -> "DenseMatrix":
        """diag(factors) A diag(units)."""
        return DenseMatrix(factors[:, None] * self.matrix * units)

    def norm(self) -> float:
        """The spectral norm."""
        gram = self.matrix @ self.matrix.T
        return float(torch.linalg.eigvalsh(gram)[-1].sqrt()) if len(gram) else 0.0

    def solve(self, rhs: Tensor, free: Tensor, active: Tensor, shift: Tensor) -> Tensor:
        """Solve (A diag(free) Aᵀ + shift) y = rhs on the active rows, with y = 0 on the others.

        For B systems with k right-hand sides each, rhs and y are `(B, k, r)`, free is `(B, n)`,
        active is `(B, r)` and shift is `(B, 1)`. `free` is a mask, or holds weights up to 1.
        """
        used = active.any(0)
        matrix, active = self.matrix[used], active[:, used]
        gram = (matrix * free[:, None, :]) @ matrix.T * (active[:, :, None] & active[:, None, :])
        gram.diagonal(dim1=1, dim2=2).add_(shift + _RIDGE + ~active)
        rhs_used = rhs[:, :, used] * active[:, None, :]
        y = torch.zeros_like(rhs)
        if len(matrix) == 1:
            y[:, :, used] = rhs_used / gram
        else:
            y[:, :, used] = torch.linalg.solve_ex(gram, rhs_used.mT).result.mT
        return y


class SparseMatrix:
    """A sparse matrix `(r, n)` with a factor on each row, and the methods of `DenseMatrix`.

    Nothing larger than the matrix itself is ever formed.
    """

    orthonormal = False

    def __init__(self, coo: Tensor) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch warns that its CSR support is in beta.
            self._matrix, self._transpose = coo.to_sparse_csr(), coo.t().to_sparse_csr()
        self._factors = coo.values().new_ones(coo.shape[0])

    def scaled(self, factors: Tensor) -> "SparseMatrix":
        """The same storage with row i multiplied by `factors[i]`."""
        rows = copy.copy(self)
        rows._factors = factors
        return rows

    def ones(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self._factors), self._factors.new_ones(self._matrix.shape[1])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "SparseMatrix":
        entries = self._entries()
        entries.values().copy_(function(entries.values()))
        return SparseMatrix(entries)

    def rescaled(self, factors: Tensor, units: Tensor) -> "SparseMatrix":
        entries = self._entries()
        entries.values().mul_(units[entries.indices()[1]])
        return SparseMatrix(entries).scaled(factors)

    def _entries(self) -> Tensor:
        """A COO copy, with the factors applied."""
        entries = self._matrix.to_sparse_coo().coalesce().clone()
        entries.values().mul_(self._factors[entries.indices()[0]])
        return entries

    def times(self, x: Tensor) -> Tensor:
        return _apply(self._matrix, x) * self._factors

    def adjoint(self, y: Tensor) -> Tensor:
        return _apply(self._transpose, y * self._factors)

    def norm(self) -> float:
        """The spectral norm, by power iteration."""
        seeded = torch.Generator("cpu").manual_seed(0)
        start = torch.rand(len(self._factors), generator=seeded, dtype=torch.float32, device="cpu")
        y = (start - 0.5).to(self._factors)
        value = 0.0
        for _ in range(_POWER_ITERATIONS):
            y = self.times(self.adjoint(y / y.norm()))
            previous, value = value, float(y.norm())
            if value - previous <= _CG_TOLERANCE**2 * value:
                break
        return value**0.5

    def solve(self, rhs: Tensor, free: Tensor, active: Tensor, shift: Tensor) -> Tensor:
        """As `DenseMatrix.solve`, by conjugate gradients."""
        mask = None if (free == 1).all() else free[:, None, :]
        active = active[:, None, :]
        shift = shift[:, :, None] + _RIDGE
        y = torch.zeros_like(rhs)
        residual = direction = rhs * active
        size = residual.square().sum(2, keepdim=True)
        goal = _CG_TOLERANCE**2 * size
        for _ in range(_CG_ITERATIONS_PER_ROW * rhs.shape[2]):
            going = size > goal
            if not going.any():
                break
            force = self.adjoint(direction)
            image = self.times(force if mask is None else force.mul_(mask))
            image = image * active + shift * direction
            length = (size / (direction * image).sum(2, keepdim=True)).where(going, 0)
            y = y + length * direction
            residual = residual - length * image
            previous, size = size, residual.square().sum(2, keepdim=True)
            direction = residual + (size / previous).where(going, 0) * direction
        return y


ConstraintMatrix = DenseMatrix | SparseMatrix


class Linear(NamedTuple):
    """The rows A x = b, with ≤ on those that the mask `inequality` `(r,)` marks.

    b is `(slices, r)`, since the same A applies to each slice of x.
    """

    A: ConstraintMatrix
    b: Tensor
    inequality: Tensor


def _apply(matrix: Tensor, x: Tensor) -> Tensor:
    """A sparse matrix `(r, n)` times each of the vectors x `(..., n)`."""
    vectors = x.reshape(-1, x.shape[-1])
    images = (matrix @ vectors[0])[None] if len(vectors) == 1 else (matrix @ vectors.T).T
    return images.reshape(*x.shape[:-1], matrix.shape[0])
