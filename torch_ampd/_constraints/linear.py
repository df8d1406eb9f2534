"""The linear constraints that users put on parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_ampd._constraints.protocol import Constraint
from torch_ampd._constraints.region import (
    Block,
    Box,
    System,
    make_block,
    read_bounds,
    read_sums,
    read_system,
)
from torch_ampd._utils.checks import ArrayLike, MatrixLike


class RowConstraint(Constraint):
    """A constraint made of linear rows."""

    _system: System
    _block: Block | None = None  # The rows in factored form, if they have been factored.

    def linear_system(self) -> System:
        return self._system

    def factored_system(self) -> Block | None:
        return self._block

    def __getstate__(self) -> dict[str, Any]:
        # The factored rows can be made again, and a sparse matrix in them may not pickle.
        return self.__dict__ | {"_block": None}


class LinearEquality(RowConstraint):
    """Keep parameters on `A x = b`, where x is their n entries, flattened and joined in order.

    Pass it in the `constraints` of any optimizer of this package. `A` and `b` are copied.

    Args:
        params: One tensor or several. They must be the optimizer's own parameters, in one
            parameter group and on one device.
        A: Shape `(r, n)` for r rows, or `(n,)` for one row: a list, an array, a tensor, or a torch
            or SciPy sparse matrix. Rows may be redundant and of any scale. A dense matrix may have
            4,096 rows and 2²⁷ entries, and a sparse one any number.
        b: Shape `(r,)` or `(r, 1)`, or one number for all rows.

    Raises:
        ValueError: If the shapes do not fit, an entry is not finite, or the rows contradict each
            other.
    """

    def __init__(self, params: Tensor | Iterable[Tensor], A: MatrixLike, b: ArrayLike) -> None:
        super().__init__(params)
        self._system = read_system(("A", "b"), A, b, self._size, inequality=False)
        # Factoring now finds contradictory rows while the traceback points at the user's line.
        self._block = make_block([self._system], self._size, None, self._system.b.device)
        self._block.require_nonempty()


class LinearInequality(RowConstraint):
    """Keep parameters within `A x <= b`, where x is their n entries, flattened and joined in order.

    Pass it in the `constraints` of `AMPD`, `FullBatchAMPD`, or a `Balancer` on SGD, Adam or AdamW.
    For `A x >= b`, negate both `A` and `b`. Rows that no point satisfies raise `ValueError` when
    the optimizer is built.

    Args:
        params: One tensor or several, as for `LinearEquality`.
        A: Shape `(r, n)` for r rows, or `(n,)` for one row, dense or sparse as for
            `LinearEquality`.
        b: Shape `(r,)` or `(r, 1)`, or one number for all rows. An entry of `inf` switches its row
            off.

    Raises:
        ValueError: If the shapes do not fit, or another entry is not finite.
    """

    def __init__(self, params: Tensor | Iterable[Tensor], A: MatrixLike, b: ArrayLike) -> None:
        super().__init__(params)
        self._system = read_system(("A", "b"), A, b, self._size, inequality=True)


class FixedSum(RowConstraint):
    """Keep `param.sum(dim) = value`. No matrix is stored, so the tensor may be of any size.

    Pass it in the `constraints` of any optimizer of this package. With `value=1.0` and
    `Bounds(param, lower=0.0)`, the entries of each sum are probabilities.

    Args:
        param: One of the optimizer's parameters.
        value: What the sums must be: a number, or an array that broadcasts to the shape of
            `param.sum(dim)`. The shape that `keepdim=True` gives is accepted too.
        dim: The dimension or dimensions to sum over. `None` sums every entry.

    Raises:
        ValueError: If `dim` or the shape of `value` does not fit the tensor.
    """

    def __init__(
        self, param: Tensor, value: ArrayLike, dim: int | Sequence[int] | None = None
    ) -> None:
        if not isinstance(param, Tensor):
            raise TypeError(
                f"FixedSum: param must be one tensor, such as layer.weight, got "
                f"{type(param).__name__}. For a sum over several, use LinearEquality."
            )
        super().__init__(param)
        self._system = read_sums(param.shape, value, dim)


class Bounds(Constraint):
    """Keep every entry of some parameters within `lower <= entry <= upper`.

    Pass it in the `constraints` of `AMPD`, `FullBatchAMPD`, or a `Balancer` on an optimizer that
    steps entry by entry, such as SGD or Adam.

    Args:
        params: One of the optimizer's parameters, or several.
        lower: The least value allowed: a number, an array that broadcasts to every tensor, a flat
            array with one number for each entry of all the tensors in order, or `None` for no lower
            bound. An entry that is `-inf` or `None` has none either.
        upper: The greatest value allowed, in the same forms. At least one side must be given.

    Raises:
        ValueError: If both sides are `None`, a shape does not fit, or `lower` exceeds `upper`.
    """

    def __init__(
        self,
        params: Tensor | Iterable[Tensor],
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        super().__init__(params)
        if lower is None and upper is None:
            raise ValueError("Bounds needs lower, upper or both, but both are None.")
        self._boxes = read_bounds(lower, upper, [p.shape for p in self.params])

    def entry_bounds(self) -> Mapping[Tensor, Box]:
        return dict(zip(self.params, self._boxes, strict=True))
