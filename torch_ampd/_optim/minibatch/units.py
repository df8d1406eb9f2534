"""The pieces that `AMPD` updates one at a time: a tensor, or tensors tied by constraints."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._autograd.graph import Gradients, dense
from torch_ampd._constraints.region import ActiveSet
from torch_ampd._core.checks import exact
from torch_ampd._optim.base import state_dtype
from torch_ampd._optim.flat_parameters import FlatParameters
from torch_ampd._optim.ranks import join_gradients

# The roundings in a gradient and in its projection.
_ROUNDINGS = 4


class Unit:
    """`index` is the position of its first parameter in the optimizer, and `group` its group's.

    Only a constrained unit has a `layout`, and its vectors are flat. Any other is one tensor, and
    its vectors have that tensor's shape.
    """

    def __init__(
        self, index: int, group: int, params: Sequence[Tensor], layout: FlatParameters | None
    ) -> None:
        self.index, self.group, self.params, self.layout = index, group, params, layout
        self.size = sum(p.numel() for p in params)
        self.dtype = max((state_dtype(p) for p in params), key=lambda dtype: dtype.itemsize)
        # Rows couple the entries, which must then share one step length.
        self.has_rows = layout is not None and layout.region.rows > 0

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of a vector, shaped like the parameters."""
        return [vector] if self.layout is None else self.layout.split(vector)

    def gradients(self) -> Gradients:
        """Each parameter's `.grad`, dense."""
        return [dense(p.grad) if p.requires_grad else None for p in self.params]

    def gradient(self) -> Tensor | None:
        """The parameters' `.grad` as one vector, or `None` if none has one."""
        if self.layout is None:
            return dense(self.params[0].grad)
        grads = self.gradients()
        return None if all(g is None for g in grads) else join_gradients(grads, self.params)

    def along_equalities(self, G: Tensor) -> Tensor:
        """The part of each row of G `(k, n)` that the equalities allow."""
        if self.layout is None or not self.has_rows:
            return G
        region = self.layout.region
        block = region.parts[0].block
        active = (~block.working.inequality).repeat(block.tiling.count)
        free = (region.lower < region.upper).expand(region.size)
        whole = exact(G)
        along = region.tangent(whole, ActiveSet(free, active))
        # What is left of a gradient normal to the constraints is rounding, and has no scale.
        noise = _ROUNDINGS * torch.finfo(G.dtype).eps * whole.norm(dim=1, keepdim=True)
        return along.masked_fill_(along.norm(dim=1, keepdim=True) < noise, 0).to(G)


def lengths(tensors: Sequence[Tensor], order: float = 2) -> Sequence[Tensor]:
    """The tensors' norms, in at least float32."""
    wide = [t if t.element_size() >= 4 else t.float() for t in tensors]
    return torch._foreach_norm(wide, order) if wide else []


def norms(tensors: Sequence[Tensor], order: float = 2) -> list[float]:
    """The tensors' norms, with one host synchronisation."""
    sizes = floats(lengths(tensors, order))
    if math.inf in sizes:  # Perhaps only the squares overflowed.
        sizes = floats(lengths([exact(t) for t in tensors], order))
    return sizes


def floats(scalars: Sequence[Tensor]) -> list[float]:
    """Scalar tensors as numbers, with one host synchronisation."""
    if all(s.is_cpu for s in scalars):
        return [s.item() for s in scalars]
    device = scalars[0].device
    return torch.stack([s.reshape(()).to(device) for s in scalars]).tolist()
