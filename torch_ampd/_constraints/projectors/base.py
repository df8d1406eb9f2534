"""What `AMPD` asks of the constraints on one block of parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._core.checks import require_finite

# A point whose distance from the set is this many roundings of its own size is feasible.
_FEASIBLE_ROUNDINGS = 8.0
# The roundings in a gradient and in its projection.
_TANGENT_ROUNDINGS = 8.0


class Projector:
    """Keeps some tensors on their constraints. Call its methods under `torch.no_grad`.

    Attributes:
        params: The tensors. Every list of tensors that a method takes is shaped like them.
        has_rows: Whether rows couple the entries, which must then share one step length.
        dual: Where the next projection starts its search, if it has one. A checkpoint keeps it.
    """

    has_rows = False

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = tuple(params)
        self.dual: Tensor | None = None

    def tangent(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """The part of a gradient that the equalities allow. The input is left as it was."""
        if not self.has_rows:
            return list(gradients)
        along, length = self.measured_tangent(gradients)
        return [part.mul_(length.sign()) for part in along]

    def measured_tangent(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """New tensors with that part, in at least float32, and its norm.

        What is left of a gradient normal to the equalities is rounding, which has no scale. Its
        norm is given as 0, and the tensors must then count as zero.
        """
        along, normal = self._split(gradients)
        length = joint_norm(along)
        # An infinite `normal` may be an overflow of the squares alone, and so proves nothing.
        noise = normal.nan_to_num_(posinf=0).mul_(
            _TANGENT_ROUNDINGS * torch.finfo(normal.dtype).eps
        )
        return along, length.masked_fill_(length < noise, 0)

    def project_(self, velocities: Sequence[Tensor] | None = None) -> None:
        """Move the parameters to the nearest feasible point, and drop the blocked velocity."""
        raise NotImplementedError

    def violation(self) -> Tensor:
        """The norm of all violations, of the user's rows and bounds."""
        raise NotImplementedError

    def start_(self) -> None:
        """Project from afar, but leave rounding alone, so that a run resumes bit for bit."""
        for p in self.params:
            require_finite("A constrained parameter", p)
        before, inside = [p.clone() for p in self.params], self._within_bounds()
        for _ in range(2):  # The first pass leaves rounding of the start's size.
            self.project_()
            self.dual = None
        distance = joint_norm([widened(p) - x for p, x in zip(self.params, before, strict=True)])
        rounding = max(torch.finfo(p.dtype).eps for p in self.params)
        rounding = max(2 * rounding, _FEASIBLE_ROUNDINGS * torch.finfo(distance.dtype).eps)
        if inside and distance < rounding * joint_norm([widened(x) for x in before]):
            for p, x in zip(self.params, before, strict=True):
                p.copy_(x)

    def _split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """A gradient's part along the equalities, as new tensors, and the norm of the rest."""
        raise NotImplementedError

    def _within_bounds(self) -> bool:
        return True


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype of arithmetic on some tensors: the widest of theirs, and at least float32."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def widened(tensor: Tensor) -> Tensor:
    """The tensor itself, or a float32 copy of one in half precision."""
    return tensor if tensor.element_size() >= 4 else tensor.float()


def joint_norm(tensors: Sequence[Tensor]) -> Tensor:
    """The norm of all the tensors' entries."""
    norms = [torch.linalg.vector_norm(t) for t in tensors]
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms))
