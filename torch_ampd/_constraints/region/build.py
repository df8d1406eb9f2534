"""Blocks made from checked rows and bounds."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.region.block import Block, EmptyRegionError
from torch_ampd._constraints.region.box import Box
from torch_ampd._constraints.region.equalities import orthonormalise
from torch_ampd._constraints.region.input import (
    System,
    require_factorable,
    sparse_matrix,
)
from torch_ampd._constraints.region.matrices import DenseMatrix, Linear, SparseMatrix
from torch_ampd._constraints.region.sum_axes import SumAxes

# Up to these sizes a factorisation beats conjugate gradients, so sparse input is made dense.
_SMALL_ROWS = 256
_SMALL_ENTRIES = 2**20
# On a unit row, an entry of b below this may be a zero that cancellation missed, since it is the
# rounding of float64 terms up to a thousand.
_ZERO = 1e-12
# If b came in a coarser dtype, the same goes for this many roundings of a term near one.
_ZERO_IN_EPS = 8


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
    """One block with the rows of all the `systems` and the `box`, on n entries.

    `columns` gives, for each system, the entries that it is on. By default each spans all n.
    Entries of b that are zero up to rounding become zero, if the set is empty without that.
    """
    rounded = [s._replace(b=s.b.masked_fill(_negligible(s), 0)) for s in systems]
    if all(torch.equal(s.b, r.b) for s, r in zip(systems, rounded, strict=True)):
        return _stack(systems, n, box, device, columns)
    try:
        block = _stack(systems, n, None, device, columns)
    except EmptyRegionError:
        return _stack(rounded, n, box, device, columns)
    b = torch.cat([s.b.to(device) for s in rounded]).view(block.given.b.shape)
    return with_box(dataclasses.replace(block, rounded_b=b), box)


def _negligible(system: System) -> Tensor:
    """Which entries of b are zero up to rounding."""
    A = system.A
    zero = max(_ZERO, _ZERO_IN_EPS * system.b_precision)
    if isinstance(A, SumAxes):
        return system.b.abs() <= zero * math.sqrt(A.width)
    lengths = _row_lengths(A)
    return system.b.abs() <= zero * lengths.where(lengths > 0, 1)


def _row_lengths(A: Tensor) -> Tensor:
    if not A.is_sparse:
        return A.norm(dim=1)
    return A.values().new_zeros(len(A)).index_add_(0, A.indices()[0], A.values().square()).sqrt()


def _stack(
    systems: Sequence[System],
    n: int,
    box: Box | None,
    device: torch.device,
    columns: Sequence[Tensor] | None,
) -> Block:
    """`make_block` with b as it is. It chooses between sums, a dense matrix and a sparse one."""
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
    block = dataclasses.replace(block, box=_placed(box, block.to_given.device))
    b = block.rounded_b
    W = block.to_given
    if b is None or not block.is_empty():
        return block
    working = block.working._replace(b=b @ W.T if W.ndim == 2 else b * W)
    return Block(block.given._replace(b=b), working, W, block.box, block.tiling)


def _placed(box: Box | None, device: torch.device) -> Box | None:
    """The box on `device`, or `None` if it has no finite side."""
    if box is None or not (box.lower.isfinite().any() or box.upper.isfinite().any()):
        return None
    return Box(box.lower.to(device), box.upper.to(device))


def _sums(sums: SumAxes, b: Tensor, box: Box | None) -> Block:
    """The block of fixed sums: one row of ones, which applies to every slice."""
    ones = b.new_ones(1, sums.width)
    factor = 1 / math.sqrt(sums.width)
    given = Linear(DenseMatrix(ones), b[:, None], b.new_zeros(1).bool())
    working = Linear(
        DenseMatrix(ones * factor, orthonormal=True), given.b * factor, given.inequality
    )
    return Block(given, working, b.new_full((1,), factor), box, sums)


def _coo(A: Tensor | SumAxes, columns: Tensor | None, n: int, device: torch.device) -> Tensor:
    """A system's rows as a sparse matrix with n columns, of which its own are at `columns`."""
    if isinstance(A, SumAxes):
        height = A.count
        row = torch.arange(height, device=device).repeat_interleave(A.width)
        column = A.split(torch.arange(height * A.width, device=device)).flatten()
        values = torch.ones(len(row), dtype=torch.float64, device=device)
    else:
        height = len(A)
        entries = A.to_sparse_coo()
        row, column = entries.indices()
        values = entries.values()
    column = column if columns is None else columns.to(column.device)[column]
    return sparse_matrix(torch.stack([row, column]), values, (height, n)).to(device)


def _dense(A: Tensor | SumAxes, columns: Tensor | None, n: int, device: torch.device) -> Tensor:
    """As `_coo`, but dense."""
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
    """A block's `given`, `working` and `to_given`. The working rows have unit length."""
    factors = _unit_factors(_row_lengths(A), b, inequality)
    rows = SparseMatrix(A)
    working = Linear(rows.scaled(factors), (b * factors)[None], inequality)
    return Linear(rows, b[None], inequality), working, factors


def _dense_rows(
    A: Tensor, b: Tensor, inequality: Tensor, equalities: Sequence[System]
) -> tuple[Linear, Linear, Tensor]:
    """A block's `given`, `working` and `to_given`.

    The working rows are an orthonormal basis of the equalities, and then the inequalities at unit
    length. `equalities` are the systems that those rows came from, for their precisions.
    """
    factors = _unit_factors(_row_lengths(A), b, inequality)
    to_given = factors.diag()[inequality]
    rows = A[inequality] * factors[inequality, None]
    if not inequality.all():
        equal = ~inequality
        unit = A[equal].mul_(factors[equal, None])
        precisions = max(s.A_precision for s in equalities), max(s.b_precision for s in equalities)
        basis, whitening = orthonormalise(unit, (b * factors)[equal], *precisions)
        rows = torch.cat([basis, rows]) if len(rows) else basis
        to_given = torch.cat([whitening @ factors.diag()[equal], to_given])
    marks = torch.arange(len(rows), device=A.device) >= len(rows) - inequality.sum()
    working = Linear(DenseMatrix(rows, orthonormal=not marks.any()), (to_given @ b)[None], marks)
    return Linear(DenseMatrix(A), b[None], inequality), working, to_given
