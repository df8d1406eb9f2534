"""Users' matrices and sums, checked and put into one form."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ampd._constraints.region.box import broadcasts
from torch_ampd._constraints.region.labels import labels_of, warn_of_disorder
from torch_ampd._constraints.region.sum_axes import SumAxes
from torch_ampd._utils.checks import exact, real_tensor, require_finite

# A dense matrix is factored in float64. These caps keep a copy near 1 GiB, and that near a minute.
DENSE_ROWS = 4096
DENSE_ENTRIES = 2**27


class System(NamedTuple):
    """The rows of one constraint: `A x = b`, or `A x <= b`.

    Attributes:
        A: A float64 matrix `(r, n)`, dense or coalesced sparse COO, or sums along dimensions.
        b: Shape `(r,)`, in float64.
        inequality: Whether the rows are inequalities.
        A_precision: The machine epsilon of the dtype that A came in, but at most float32's.
        b_precision: The same for b.
    """

    A: Tensor | SumAxes
    b: Tensor
    inequality: bool
    A_precision: float
    b_precision: float


def read_system(names: tuple[str, str], A: Any, b: Any, n: int, *, inequality: bool) -> System:
    """Check and copy the rows of a constraint on n entries. `names` are those of A and b.

    An inequality with b = +inf is switched off: it becomes 0 ≤ 0, and keeps its place.
    """
    A_name, b_name = names
    if getattr(A, "ndim", 0) == 2:
        warn_of_disorder({f"the rows of {A_name}": labels_of(A, 0), b_name: labels_of(b, 0)})
    if hasattr(A, "tocoo"):
        A = _from_scipy(A_name, A)
    elif hasattr(A, "shape") and len(A.shape) == 2 and not _is_sparse(A):
        require_factorable(A_name, *A.shape)  # Refuse it before a conversion allocates memory.
    A, b = real_tensor(A_name, A), real_tensor(b_name, b)
    precisions = _precision(A), _precision(b)
    A = A.detach().to_sparse_coo() if _is_sparse(A) else A
    A = A.unsqueeze(0) if A.ndim == 1 else A
    if A.ndim != 2 or A.shape[1] != n:
        raise ValueError(
            f"{A_name} must have shape (rows, {n}), one column for each entry of the flattened "
            f"variables, got {tuple(A.shape)}."
            + (" Transpose it." if A.ndim == 2 and A.shape[0] == n else "")
        )
    rows = A.shape[0]
    if b.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(
            f"{b_name} must be a number or have shape ({rows},), one entry for each row of "
            f"{A_name}, got {tuple(b.shape)}."
        )
    if not A.is_sparse:
        require_factorable(A_name, rows, n)
    A = exact(A).clone().coalesce() if A.is_sparse else exact(A).clone()
    require_finite(A_name, A.values() if A.is_sparse else A)
    b = exact(b).to(A.device).reshape(-1).expand(rows).clone()
    if inequality and (off := b == torch.inf).any():
        b[off] = 0
        if A.is_sparse:
            A = sparse_matrix(A.indices(), A.values().masked_fill(off[A.indices()[0]], 0), A.shape)
        else:
            A[off] = 0
    require_finite(b_name, b)
    return System(A, b, inequality, *precisions)


def read_sums(shape: torch.Size, value: Any, dim: Any) -> System:
    """Check the arguments of a fixed sum on a tensor of `shape`."""
    ndim = len(shape)
    dims = range(ndim) if dim is None else dim if isinstance(dim, Sequence) else [dim]
    if not all(isinstance(d, numbers.Integral) and not isinstance(d, bool) for d in dims):
        raise TypeError(f"dim must be an integer, a tuple of integers or None, got {dim!r}.")
    unique = sorted({int(d) % ndim for d in dims if -ndim <= d < ndim})
    if len(unique) < len(dims) or (dim is not None and not unique):
        raise ValueError(
            f"dim must name distinct dimensions of a tensor of shape {tuple(shape)}, "
            f"from {-ndim} to {ndim - 1}, got {dim!r}."
        )
    sums = SumAxes(tuple(shape), tuple(unique))
    value = real_tensor("value", value)
    require_finite("value", value)
    if value.shape == tuple(1 if d in unique else size for d, size in enumerate(shape)):
        value = value.reshape(sums.kept)
    if not broadcasts(value, sums.kept):
        raise ValueError(
            f"value must be a number or broadcast to the shape of the sums, {sums.kept}, "
            f"got shape {tuple(value.shape)}."
        )
    b = exact(value).expand(sums.kept).reshape(-1).clone()
    return System(sums, b, False, torch.finfo(torch.float64).eps, _precision(value))


def require_factorable(name: str, rows: int, columns: int) -> None:
    """Refuse a dense matrix past the size limit."""
    if rows > DENSE_ROWS or rows * columns > DENSE_ENTRIES:
        raise ValueError(
            f"{name} is dense with shape ({rows}, {columns}), too large to factor: the limit is "
            f"{DENSE_ROWS:,} rows and {DENSE_ENTRIES:,} entries. Pass a sparse matrix (torch or "
            "SciPy), or use FixedSum or Bounds, which store none."
        )


def sparse_matrix(indices: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """A coalesced COO matrix."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch warns that its sparse support is in beta.
        matrix = torch.sparse_coo_tensor(
            indices, values, tuple(shape), device=values.device, check_invariants=False
        )
        return matrix.coalesce()


def _is_sparse(A: Any) -> bool:
    return isinstance(A, Tensor) and A.layout != torch.strided


def _from_scipy(name: str, A: Any) -> Tensor:
    coo = A.tocoo()
    axes = (coo.row, coo.col)[-len(coo.shape) :]
    indices = torch.from_numpy(np.stack(axes).astype(np.int64))
    return sparse_matrix(indices, real_tensor(name, coo.data), coo.shape)


def _precision(values: Tensor) -> float:
    # Half precision would call most rows redundant; such data is taken as exact to float32.
    return min(torch.finfo(values.dtype).eps, torch.finfo(torch.float32).eps)
