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
    _block: Block | None = None  # Its rows, factored, if that has been done.

    def linear_system(self) -> System:
        return self._system

    def factored_system(self) -> Block | None:
        return self._block

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_block": None}  # It can be made again, and may not pickle.


class LinearEquality(RowConstraint):
    """`A x = b`.

    Args:
        params: One tensor or several. x is their entries, flattened and joined in order.
        A: Shape `(r, n)`, or `(n,)` for one row: a list, an array, a tensor, or a torch or SciPy
            sparse matrix. Rows may be redundant and of any scale.
        b: Shape `(r,)` or `(r, 1)`, or one number for all rows.
    """

    def __init__(self, params: Tensor | Iterable[Tensor], A: MatrixLike, b: ArrayLike) -> None:
        super().__init__(params)
        self._system = read_system(("A", "b"), A, b, self._size, inequality=False)
        # Finds contradictory rows now, where the traceback points at the line that gave them.
        self._block = make_block([self._system], self._size, None, self._system.b.device)
        self._block.require_nonempty()


class LinearInequality(RowConstraint):
    """`A x <= b`. The arguments are those of `LinearEquality`."""

    def __init__(self, params: Tensor | Iterable[Tensor], A: MatrixLike, b: ArrayLike) -> None:
        super().__init__(params)
        self._system = read_system(("A", "b"), A, b, self._size, inequality=True)


class FixedSum(RowConstraint):
    """`param.sum(dim) = value`, with no matrix stored.

    Args:
        param: One tensor.
        value: A number, or an array that broadcasts to the shape of the sums.
        dim: The dimension or dimensions to sum over. `None` sums every entry.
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
    """`lower <= x <= upper`, entry by entry.

    Args:
        params: One tensor or several.
        lower: `None`, a number, an array that broadcasts to every tensor, or a flat array with
            one entry for each entry of x. Entries may be infinite.
        upper: Likewise.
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
