"""The pieces that `AMPD` updates one at a time: a tensor, or tensors tied by constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_ampd._checks import exact
from torch_ampd._optim._base import state_dtype
from torch_ampd._optim._graph import Gradients
from torch_ampd._optim._layout import Layout
from torch_ampd._optim._ranks import join_gradients
from torch_ampd._region import Face


@dataclass(frozen=True, eq=False)
class Unit:
    """`index` is the position of its first parameter in the optimizer, and `group` its group's."""

    index: int
    group: int
    params: Sequence[Tensor]
    layout: Layout | None  # Only if it is constrained.

    @property
    def dtype(self) -> torch.dtype:
        return max((state_dtype(p) for p in self.params), key=lambda dtype: dtype.itemsize)

    @property
    def has_rows(self) -> bool:
        """Whether rows couple its entries, which must then share one step length."""
        return self.layout is not None and self.layout.region.rows > 0

    def join(self, tensors: Gradients) -> Tensor | None:
        """Tensors shaped like the parameters as one flat one, or `None` if all are."""
        if len(tensors) == 1:
            return None if tensors[0] is None else tensors[0].reshape(-1)
        return None if all(t is None for t in tensors) else join_gradients(tensors, self.params)

    def split(self, flat: Tensor) -> list[Tensor]:
        """Views of a flat tensor, shaped like the parameters."""
        return [flat.view(self.params[0].shape)] if self.layout is None else self.layout.split(flat)

    def gradient(self) -> Tensor | None:
        """The parameters' `.grad`, flat and dense."""
        grads = [p.grad if p.requires_grad else None for p in self.params]
        return self.join([g.to_dense() if g is not None and g.is_sparse else g for g in grads])

    def along_equalities(self, G: Tensor) -> Tensor:
        """The part of each row of G `(k, n)` that the equalities allow."""
        if self.layout is None or not self.has_rows:
            return G
        region = self.layout.region
        block = region.parts[0].block
        active = (~block.working.inequality).repeat(block.tiling.count)
        free = (region.lower < region.upper).expand(region.size)
        return region.tangent(exact(G), Face(free, active)).to(G)


def norms(tensors: Sequence[Tensor], order: float = 2) -> list[float]:
    """The tensors' norms, with one host synchronisation."""
    if not tensors:
        return []
    wide = [t if t.element_size() >= 4 else t.float() for t in tensors]
    return floats(torch._foreach_norm(wide, order))


def floats(scalars: Sequence[Tensor]) -> list[float]:
    """Scalar tensors as numbers, with one host synchronisation."""
    return torch.stack([s.to(scalars[0].device) for s in scalars]).tolist() if scalars else []
