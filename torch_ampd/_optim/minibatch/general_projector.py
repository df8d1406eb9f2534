"""Any rows and bounds on some parameters, enforced through the float64 projection."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.protocol import Constraint
from torch_ampd._constraints.region import ActiveSet
from torch_ampd._core.notices import warn
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.flat_parameters import FlatParameters

# The roundings in a gradient and in its projection.
_ROUNDINGS = 4


class GeneralProjector:
    """Keeps `params` on their constraints. Lists of tensors are shaped like `params`."""

    def __init__(self, params: Sequence[Tensor], constraints: Sequence[Constraint]) -> None:
        self.params = tuple(params)
        self._flat = FlatParameters(params, constraints, strict=True)
        self.has_rows = self._flat.region.rows > 0
        self._active_set: ActiveSet | None = None

    def start(self) -> Tensor | None:
        """The nearest feasible point, for `move_to`, or `None` if the parameters are there."""
        return self._flat.feasible()

    def move_to(self, point: Tensor) -> None:
        self._flat.write(point)

    def tangent(self, gradients: list[Tensor]) -> list[Tensor]:
        """The part of a gradient that the equalities allow."""
        if not self.has_rows:
            return gradients
        region = self._flat.region
        block = region.parts[0].block
        active = (~block.working.inequality).repeat(block.tiling.count)
        free = (region.lower < region.upper).expand(region.size)
        whole = self._flat.read(gradients)
        along = region.tangent(whole[None], ActiveSet(free, active))[0]
        # What is left of a gradient normal to the constraints is rounding, and has no scale.
        noise = _ROUNDINGS * torch.finfo(gradients[0].dtype).eps * whole.norm()
        return self._like(along.masked_fill_(along.norm() < noise, 0), gradients)

    def project_(self, velocities: list[Tensor], dual: Tensor | None) -> Tensor | None:
        """Put the parameters back, and drop the velocity that runs into a bound.

        This is the implicit dual update with θ at its floor. It takes and returns the dual.
        """
        flat = self._flat
        y = flat.read()
        found = flat.region.project(y, None if dual is None else dual.to(y), THETA_FLOOR)
        if not found.solved:
            warn(
                "A step could not be put back exactly on its constraints: see "
                "diagnostics.feasibility."
            )
        flat.write(found.point)
        self._active_set = None if flat.region.affine else found.face
        for old, new in zip(velocities, self.unblocked(velocities), strict=True):
            old.copy_(new)
        return found.dual.where(found.solved, 0)

    def unblocked(self, vectors: list[Tensor]) -> list[Tensor]:
        """A direction less what the last projection's active bounds and inequalities block."""
        if self._active_set is None or not vectors:
            return vectors
        along = self._flat.region.tangent(self._flat.read(vectors)[None], self._active_set)
        return self._like(along[0], vectors)

    def violation(self) -> Tensor:
        """The norm of all violations, in the units of the user's rows."""
        return self._flat.region.violation(self._flat.read())

    def _like(self, vector: Tensor, tensors: list[Tensor]) -> list[Tensor]:
        pairs = zip(self._flat.split(vector), tensors, strict=True)
        return [part.to(like.dtype).to(like.device) for part, like in pairs]
