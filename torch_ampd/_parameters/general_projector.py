"""Any rows and bounds on some parameters, enforced through the float64 projection."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors import Projected, Projector, RowProjector, choose_projector
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._constraints.region import ActiveSet
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._utils.notices import warn


def make_projector(params: Sequence[Tensor], constraints: Sequence[Constraint]) -> Projector:
    """The fastest projector that serves a block of parameters."""
    projector = choose_projector(params, constraints)
    if projector is not None:
        return projector
    flat = FlatParameters(params, constraints, strict=True)
    block = flat.region.parts[0].block
    if RowProjector.serves(params, block):
        return RowProjector(params, block)
    return GeneralProjector(flat)


class GeneralProjector(Projector):
    """Keeps some parameters in their region. It makes about ten float64 copies of them a step."""

    def __init__(self, flat: FlatParameters) -> None:
        super().__init__(flat.params)
        self._flat = flat
        self.has_rows = flat.region.rows > 0

    def start(self) -> list[Tensor] | None:
        nearest = self._flat.feasible()
        return None if nearest is None else self._flat.split(nearest)

    def move_to(self, point: Sequence[Tensor]) -> None:
        self._flat.write(self._flat.read(point))

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        if not self.has_rows:
            return list(gradients), None
        region = self._flat.region
        block = region.parts[0].block
        active = (~block.working.inequality).repeat(block.tiling.count)
        free = (region.lower < region.upper).expand(region.size)
        whole = self._flat.read(gradients)
        along = region.tangent(whole[None], ActiveSet(free, active))[0]
        return self._like(along, gradients), (whole - along).norm().to(gradients[0].dtype)

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        """As `Projector.project_`. It is the method's implicit dual update, with θ at its floor."""
        flat = self._flat
        y = flat.read()
        projection = flat.region.project(y, None if dual is None else dual.to(y), THETA_FLOOR)
        if not projection.solved:
            warn(
                "A step could not be put back exactly on its constraints: see "
                "diagnostics.feasibility."
            )
        flat.write(projection.point)
        allowed = None
        if velocities and not flat.region.affine:
            vectors = torch.stack(
                [flat.read(tensors) for tensors in (velocities, direction) if tensors]
            )
            along = flat.region.tangent(vectors, projection.face)
            for old, new in zip(velocities, self._like(along[0], velocities), strict=True):
                old.copy_(new)
            allowed = along[1].norm() if direction else None
        return Projected(projection.dual.where(projection.solved, 0), allowed)

    def violation(self) -> Tensor:
        """The norm of all violations, in the units of the user's rows."""
        return self._flat.region.violation(self._flat.read())

    def _like(self, vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
        """A flat vector as tensors with the shapes, dtypes and devices of `tensors`."""
        pairs = zip(self._flat.split(vector), tensors, strict=True)
        return [part.to(like.dtype).to(like.device) for part, like in pairs]
