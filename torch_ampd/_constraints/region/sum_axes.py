"""Sums along dimensions of a tensor, seen as many copies of a one-row constraint."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class SumAxes:
    """Cuts a flattened tensor of `shape` into slices, each running over the dimensions `dims`."""

    shape: tuple[int, ...]
    dims: tuple[int, ...]

    @property
    def kept(self) -> tuple[int, ...]:
        """The shape that remains when `dims` are summed."""
        return tuple(size for dim, size in enumerate(self.shape) if dim not in self.dims)

    @property
    def count(self) -> int:
        """The number of slices, and so of sums."""
        return math.prod(self.kept)

    @property
    def width(self) -> int:
        """The number of terms in each sum."""
        return math.prod(self.shape[dim] for dim in self.dims)

    def split(self, x: Tensor) -> Tensor:
        """Flat tensors `(..., n)` as slices `(..., count, width)`."""
        batch = x.shape[:-1]
        moved = x.reshape((*batch, *self.shape)).movedim(*self._moves)
        return moved.reshape(*batch, self.count, self.width)

    def join(self, slices: Tensor) -> Tensor:
        """The inverse of `split`."""
        batch = slices.shape[:-2]
        moved = slices.reshape((*batch, *self.kept, *(self.shape[dim] for dim in self.dims)))
        return moved.movedim(*self._moves[::-1]).reshape(*batch, self.count * self.width)

    @property
    def _moves(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The arguments of `movedim` that put the summed dimensions last."""
        return tuple(dim - len(self.shape) for dim in self.dims), tuple(range(-len(self.dims), 0))
