"""The matrix of task gradients on shared parameters."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_ampd._autograd.graph import Gradients
from torch_ampd._optim.minibatch.units import Unit

# Tensors below this size share one matrix, since a call then costs more than its arithmetic.
_SMALL = 2**18
# A product of few, long rows is several times faster as a batch of blocks this wide.
_BLOCK = 2048
_FEW_ROWS = 24
# An edited `.grad` within this many roundings of a multiple of the old one was only rescaled.
_RESCALED = 16


class Rows:
    """One row for each task that has reached some units. The buffer lives on between steps."""

    def __init__(self, units: Sequence[Unit], capacity: int) -> None:
        self.units = tuple(units)
        self.params = [p for unit in units for p in unit.params]
        self.tasks: list[str] = []
        self._sizes = [p.numel() for p in self.params]
        self._allocate(capacity)

    @property
    def matrix(self) -> Tensor:
        return self.buffer[: len(self.tasks)]

    def split(self, flat: Tensor) -> list[Tensor]:
        """Views of a row, shaped like the parameters."""
        parts = zip(flat.split_with_sizes(self._sizes), self.params, strict=True)
        return [part if p.ndim == 1 else part.view(p.shape) for part, p in parts]

    def by_unit(self, flat: Tensor) -> dict[Unit, Tensor]:
        """Views of a row, one vector for each unit."""
        if self.units[0].layout is not None:
            return {self.units[0]: flat}
        return dict(zip(self.units, self.split(flat), strict=True))

    def add(self, name: str, gradients: Gradients, most: int) -> None:
        """Add to a task's row. `most` is how many tasks there are."""
        write = torch._foreach_add_
        if name not in self.tasks:
            if len(self.tasks) == len(self.buffer):
                old = self.buffer
                self._allocate(most)
                self.buffer[: len(old)] = old
            if any(g is None for g in gradients):
                self.buffer[len(self.tasks)] = 0
            self.tasks.append(name)
            write = torch._foreach_copy_  # type: ignore[assignment]
        views = self._views[self.tasks.index(name)]
        pairs = [(view, g) for view, g in zip(views, gradients, strict=True) if g is not None]
        write(*zip(*pairs, strict=True))

    def total(self) -> Tensor:
        """The sum of the rows."""
        return self.matrix.sum(0)

    def follow(self, unit: Unit, gradient: Tensor | None, factor: float) -> None:
        """Make a unit's columns add up to `gradient`, which is about `factor` times their sum."""
        start = sum(other.size for other in self.units[: self.units.index(unit)])
        matrix = self.matrix[:, start : start + unit.size]
        if gradient is None:
            matrix.zero_()
            return
        old = matrix.sum(0).to(gradient.dtype).to(matrix.dtype)
        new = gradient.reshape(-1).to(matrix.dtype)
        # The sum carries the rounding of its terms, and the factor that of two long sums.
        rounding = _RESCALED * torch.finfo(gradient.dtype).eps
        factor += (((new - factor * old) @ old) / (old @ old)).nan_to_num(0.0).item()
        if (new - factor * old).norm() <= rounding * factor * matrix.norm():
            matrix.mul_(factor)
            return
        noise = rounding * matrix.abs().sum(0)
        if ((new < old.clamp(max=0) - noise) | (new > old.clamp(min=0) + noise)).any():
            raise ValueError(
                "A .grad was changed between optimizer.backward and optimizer.step in a way that "
                "cannot be shared among the tasks. Scaling, clipping and masking are fine. Add "
                "any other term, such as a regulariser, to one of the losses."
            )
        matrix.mul_((new / old).nan_to_num(1.0).clamp(0, 1))

    def _allocate(self, capacity: int) -> None:
        self.buffer = self.params[0].new_empty(
            capacity, sum(self._sizes), dtype=self.units[0].dtype
        )
        self._views = [self.split(row) for row in self.buffer]


def bundles(reach: dict[Unit, list[str]]) -> Iterable[tuple[Unit, ...]]:
    """Sort the shared units into those that can use one matrix."""
    found: dict[object, list[Unit]] = {}
    for unit, tasks in reach.items():
        if len(tasks) > 1:
            alone = unit.layout is not None or unit.size >= _SMALL
            key = (
                unit if alone else (unit.group, unit.params[0].device, unit.dtype, frozenset(tasks))
            )
            found.setdefault(key, []).append(unit)
    return map(tuple, found.values())


def gram(matrix: Tensor) -> Tensor:
    """The matrix times its transpose."""
    rows, count = len(matrix), matrix.shape[1] // _BLOCK
    if rows > _FEW_ROWS or count < 2:
        return matrix @ matrix.T
    blocks = matrix[:, : count * _BLOCK].unflatten(1, (count, _BLOCK)).transpose(0, 1)
    rest = matrix[:, count * _BLOCK :]
    return torch.bmm(blocks, blocks.mT).sum(0).addmm_(rest, rest.T)
