"""Projecting many small tensors as one, so that an accelerator needs no kernels for each."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import Projector, Terms, widened
from torch_ampd._constraints.projectors.choose import projector_for
from torch_ampd._constraints.region import Box
from torch_ampd._constraints.region.sum_axes import SumAxes

# A larger tensor keeps an accelerator busy by itself, and its copy in a stack would cost memory.
_MOST_ENTRIES = 2**20


def stacking_key(projector: Projector) -> Hashable | None:
    """A key that projectors share if they can be stacked, or `None` if stacking does not pay."""
    param = projector.params[0]
    terms = projector.terms
    if terms is None or param.is_cpu or param.numel() > _MOST_ENTRIES:
        return None
    return terms.axes, terms.box is None, param.shape, param.dtype, param.device


class StackedProjector:
    """Does the work of several projectors with one `stacking_key`, on a stacked copy.

    Every list that a method takes has a tensor for each of those projectors.
    """

    def __init__(self, projectors: Sequence[Projector]) -> None:
        self._params = [projector.params[0] for projector in projectors]
        self._stack = torch.stack([p.detach() for p in self._params])
        terms = _stacked([p.terms for p in projectors if p.terms], self._params[0].numel())
        self._projector = projector_for(self._stack, terms)
        self._bounded = terms.box is not None

    def split(self, gradients: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """For each gradient, what `Projector.split` gives. The terms must include a fixed sum."""
        (along,), normal = self._projector.split([widened(torch.stack(list(gradients)))])
        assert normal is not None
        return list(zip(along, normal, strict=True))

    def project_(self, velocities: Sequence[Tensor], directions: Sequence[Tensor]) -> Tensor | None:
        """As `Projector.project_`. Returns the allowed norm of all the directions together."""
        torch.stack(self._params, out=self._stack)
        velocity = direction = [torch.stack(list(velocities))] if self._bounded else []
        if self._bounded and directions[0] is not velocities[0]:
            direction = [torch.stack(list(directions))]
        allowed = self._projector.project_(velocity, direction).allowed
        torch._foreach_copy_(self._params, self._stack.unbind())
        if self._bounded:
            torch._foreach_copy_(list(velocities), velocity[0].unbind())
        return allowed


def _stacked(members: Sequence[Terms], entries: int) -> Terms:
    """The terms of a stack, from those of its tensors, which have this many entries each."""
    axes, values, box = members[0]
    if axes is not None:
        axes = SumAxes((len(members), *axes.shape), tuple(dim + 1 for dim in axes.dims))
        values = torch.cat([terms.values.cpu() for terms in members if terms.values is not None])
    if box is not None:
        sides = zip(*(terms.box for terms in members if terms.box is not None), strict=True)
        box = Box(*(torch.cat([one.expand(entries) for one in side]) for side in sides))
    return Terms(axes, values, box)
