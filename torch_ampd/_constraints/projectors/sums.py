"""Fixed sums along dimensions of one tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import (
    Projected,
    Projector,
    scratch,
    widened,
    working_dtype,
)
from torch_ampd._constraints.region.sum_axes import SumAxes
from torch_ampd._utils.checks import exact


class SumProjector(Projector):
    """Keeps the sums of a tensor along `axes` at `values`, a flat float64 tensor."""

    has_rows = True

    def __init__(self, param: Tensor, axes: SumAxes, values: Tensor) -> None:
        super().__init__([param])
        self.axes = axes
        self._width = axes.width
        self._unit = 1 / math.sqrt(axes.width)  # A row of unit length has this in each entry.
        shape = [1 if dim in axes.dims else size for dim, size in enumerate(axes.shape)]
        self._exact_values = values.view(shape)
        self._values = self._exact_values.to(working_dtype(param)).to(param.device)
        # torch would convert a plain number to a tensor in every product.
        self._unit_tensor = self._values.new_full((), self._unit)
        self._along = scratch(param.shape, working_dtype(param), param.device)

    def sum(self, x: Tensor, dims: tuple[int, ...]) -> Tensor:
        """The sums of x over `dims`, which are kept. A sharded subclass adds other ranks' parts."""
        return x.sum(dims, keepdim=True)

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        normal = self.sum(gradients[0], self.axes.dims).mul_(self._unit_tensor)
        return [torch.sub(gradients[0], normal, alpha=self._unit, out=self._along)], normal

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        (param,) = self.params
        excess = self.sum(widened(param), self.axes.dims).sub_(self._values)
        param.sub_(excess, alpha=1 / self._width)
        return Projected()

    def release_scratch(self) -> None:
        self._along = None

    def violation(self) -> Tensor:
        sums = self.sum(exact(self.params[0]), self.axes.dims)
        return torch.linalg.vector_norm(sums - self._exact_values.to(sums.device))
