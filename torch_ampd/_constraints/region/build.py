"""Blocks made from checked rows and bounds."""

import dataclasses
import math
import reprlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.region.block import Block, EmptyRegionError, Linear
from torch_ampd._constraints.region.box import Box
from torch_ampd._constraints.region.input import (
    System,
    require_factorable,
    sparse_matrix,
)
from torch_ampd._constraints.region.matrices import DenseMatrix, SparseMatrix
from torch_ampd._constraints.region.sum_axes import SumAxes

# Up to these sizes a factorisation beats conjugate gradients, so sparse input is made dense.
_SMALL_ROWS = 256
_SMALL_ENTRIES = 2**20
# Rounding in a user's b = A x grows with sums and cancellations that we cannot see.
_CONSISTENCY = 100.0
_CONSISTENCY_FLOOR = 1e-10


def round_inward(box: Box, dtype: torch.dtype) -> Box:
    """Shrink the box to numbers of `dtype`, so that a point inside stays inside when cast."""
    low, high = box.lower.to(dtype), box.upper.to(dtype)
    inner_low = low.where(low >= box.lower, low.nextafter(low.new_tensor(torch.inf)))
    inner_high = high.where(high <= box.upper, high.nextafter(high.new_tensor(-torch.inf)))
    fits = inner_low <= inner_high
    return Box(inner_low.where(fits, low).double(), inner_high.where(fits, high).double())


def make_block(
    systems: Sequence[System],
    n: int,
    box: Box | None,
    device: torch.device,
    columns: Sequence[Tensor] | None = None,
) -> Block:
    """Stack systems on n entries. `columns` places each one's; by default each spans all n."""
    box = _placed(box, device)
    b = torch.cat(
        [torch.zeros(0, dtype=torch.float64, device=device)] + [s.b.to(device) for s in systems]
    )
    if len(systems) == 1 and isinstance(systems[0].A, SumAxes):
        return _sums(systems[0].A, b, box)

    marks = [torch.full(s.b.shape, s.inequality, device=device) for s in systems]
    inequality = torch.cat([b[:0].bool(), *marks])
    places: Sequence[Tensor | None] = columns or [None] * len(systems)
    small = len(b) <= _SMALL_ROWS and len(b) * n <= _SMALL_ENTRIES
    if small or all(isinstance(s.A, Tensor) and not s.A.is_sparse for s in systems):
        require_factorable("The stack of constraints on these variables", len(b), n)
        matrices = [_dense(s.A, place, n, device) for s, place in zip(systems, places, strict=True)]
        A = matrices[0] if len(matrices) == 1 else torch.cat([b.new_zeros(0, n), *matrices])
        parts = _dense_rows(A, b, inequality, [s for s in systems if not s.inequality])
    else:
        matrices = [_coo(s.A, place, n, device) for s, place in zip(systems, places, strict=True)]
        parts = _sparse_rows(torch.cat(matrices).coalesce(), b, inequality)
    return Block(*parts, box, SumAxes((n,), (0,)))


def with_box(block: Block, box: Box | None) -> Block:
    """The same rows, already factored, in another box."""
    return dataclasses.replace(block, box=_placed(box, block.to_given.device))


def _placed(box: Box | None, device: torch.device) -> Box | None:
    if box is None or not (box.lower.isfinite().any() or box.upper.isfinite().any()):
        return None
    return Box(box.lower.to(device), box.upper.to(device))


def _sums(sums: SumAxes, b: Tensor, box: Box | None) -> Block:
    ones, factor = b.new_ones(1, sums.width), 1 / math.sqrt(sums.width)
    given = Linear(DenseMatrix(ones), b[:, None], b.new_zeros(1).bool())
    working = Linear(
        DenseMatrix(ones * factor, orthonormal=True), given.b * factor, given.inequality
    )
    return Block(given, working, b.new_full((1,), factor), box, sums)


def _coo(A: Tensor | SumAxes, columns: Tensor | None, n: int, device: torch.device) -> Tensor:
    if isinstance(A, SumAxes):
        height = A.count
        row = torch.arange(height, device=device).repeat_interleave(A.width)
        column = A.split(torch.arange(height * A.width, device=device)).flatten()
        values = torch.ones(len(row), dtype=torch.float64, device=device)
    else:
        height, entries = len(A), A.to_sparse_coo()
        (row, column), values = entries.indices(), entries.values()
    column = column if columns is None else columns.to(column.device)[column]
    return sparse_matrix(torch.stack([row, column]), values, (height, n)).to(device)


def _dense(A: Tensor | SumAxes, columns: Tensor | None, n: int, device: torch.device) -> Tensor:
    if isinstance(A, SumAxes) or A.is_sparse:
        return _coo(A, columns, n, device).to_dense()
    A = A.to(device)
    return A if columns is None else A.new_zeros(len(A), n).index_copy_(1, columns.to(device), A)


def _unit_factors(lengths: Tensor, b: Tensor, inequality: Tensor) -> Tensor:
    """The factor that gives each row unit length. It is 0 for a zero row, which says nothing."""
    impossible = (lengths == 0) & torch.where(inequality, b < 0, b != 0)
    if impossible.any():
        i = int(impossible.nonzero()[0])
        raise EmptyRegionError(
            f"Row {i} of A is zero but its entry of b is {b[i]:g}, a contradiction: the feasible "
            "set is empty (infeasible). Remove the row or correct b."
        )
    return lengths.reciprocal().where(lengths > 0, 0)


def _sparse_rows(A: Tensor, b: Tensor, inequality: Tensor) -> tuple[Linear, Linear, Tensor]:
    lengths = torch.zeros_like(b).index_add_(0, A.indices()[0], A.values().square()).sqrt()
    factors, rows = _unit_factors(lengths, b, inequality), SparseMatrix(A)
    working = Linear(rows.scaled(factors), (b * factors)[None], inequality)
    return Linear(rows, b[None], inequality), working, factors


def _dense_rows(
    A: Tensor, b: Tensor, inequality: Tensor, equalities: Sequence[System]
) -> tuple[Linear, Linear, Tensor]:
    factors = _unit_factors(A.norm(dim=1), b, inequality)
    to_given = factors.diag()[inequality]
    rows = A[inequality] * factors[inequality, None]
    if not inequality.all():
        equal = ~inequality
        unit = A[equal].mul_(factors[equal, None])
        basis, whitening = _orthonormalise(unit, (b * factors)[equal], equalities)
        rows = torch.cat([basis, rows]) if len(rows) else basis
        to_given = torch.cat([whitening @ factors.diag()[equal], to_given])
    marks = torch.arange(len(rows), device=A.device) >= len(rows) - inequality.sum()
    working = Linear(DenseMatrix(rows, orthonormal=not marks.any()), (to_given @ b)[None], marks)
    return Linear(DenseMatrix(A), b[None], inequality), working, to_given


def _orthonormalise(A: Tensor, b: Tensor, systems: Sequence[System]) -> tuple[Tensor, Tensor]:
    """Orthonormal rows V that span the unit rows of A, and W with V = W A."""
    V, sigma, U = torch.linalg.svd(A.T, full_matrices=False)
    precision = max(s.A_precision for s in systems)
    noise = precision * math.sqrt(len(A)) + torch.finfo(A.dtype).eps * math.sqrt(A.shape[1])
    rank = int((sigma > 4 * noise).sum())
    U = U[:rank]
    whitening = U / sigma[:rank, None]

    miss = b - (U @ b) @ U
    precision = _CONSISTENCY * max(precision, *(s.b_precision for s in systems))
    size = b.norm() + (whitening @ b).norm()
    if miss.norm() > max(precision, _CONSISTENCY_FLOOR) * size + precision / _CONSISTENCY:
        culprits = (miss.abs() > miss.abs().max() / 1000).nonzero().flatten().tolist()
        raise EmptyRegionError(
            f"The rows of A x = b contradict each other: rows {reprlib.repr(culprits)} are "
            "linearly dependent but their entries of b are inconsistent, so the feasible set is "
            "empty (infeasible). Remove one of them or correct b."
        )
    return V.T[:rank].contiguous(), whitening
