"""One block of the feasible set: rows and a box on variables that belong together."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import newton
from torch_ampd._constraints.region.box import Box
from torch_ampd._constraints.region.matrices import Linear
from torch_ampd._constraints.region.repair import holds, repair
from torch_ampd._constraints.region.scaling import WIDE_SPAN, equilibrate
from torch_ampd._constraints.region.sum_axes import SumAxes

# Finding the units of more variables takes seconds, so it waits until a projection has failed.
_FEW_VARIABLES = 2**16


class EmptyRegionError(ValueError):
    """No point satisfies all the constraints."""


class ActiveSet(NamedTuple):
    """Which entries `(..., n)` are off their bounds, and which working rows hold with equality."""

    free: Tensor
    active: Tensor


class Projection(NamedTuple):
    """A projected point `(..., n)`, its dual on the working rows, and whether it was found."""

    point: Tensor
    dual: Tensor
    face: ActiveSet
    solved: Tensor


@dataclass(frozen=True)
class Block:
    """The user's rows, and equivalent working rows that are well scaled.

    The same rows apply to each slice of x that `tiling` cuts. Only fixed sums have several.
    `to_given` turns duals of the working rows into multipliers of the user's: it is a matrix,
    or a vector of factors. `rounded_b` is b with its entries at rounding level set to zero, if it
    has any. The methods are described at `Region`.
    """

    given: Linear
    working: Linear
    to_given: Tensor
    box: Box | None
    tiling: SumAxes
    rounded_b: Tensor | None = None

    @property
    def affine(self) -> bool:
        return self.box is None and not self.given.inequality.any()

    def residual(self, x: Tensor) -> Tensor:
        return (self.given.A.times(self.tiling.split(x)) - self.given.b).flatten(-2)

    def adjoint(self, xi: Tensor) -> Tensor:
        return self.tiling.join(self.given.A.adjoint(xi.unflatten(-1, self.given.b.shape)))

    def multipliers(self, dual: Tensor) -> Tensor:
        dual = dual.unflatten(-1, self.working.b.shape)
        xi = dual @ self.to_given if self.to_given.ndim == 2 else dual * self.to_given
        return xi.flatten(-2)

    def project(
        self,
        z: Tensor,
        dual: Tensor,
        softness: Tensor,
        metric: Tensor | None = None,
        near: Tensor | None = None,
    ) -> Projection:
        A, b, inequality = self.working
        slices, y0, c = self.tiling.split(z), dual.unflatten(-1, b.shape), softness[..., None, None]
        solved = torch.ones_like(softness, dtype=torch.bool)
        active = torch.ones_like(dual, dtype=torch.bool)
        if not b.numel():
            point = z if self.box is None else z.clamp(*self.box)
            return Projection(point, dual, ActiveSet(point == z, active), solved)
        if self.box is None and A.orthonormal and metric is None:
            y = (A.times(slices) - b + c * y0) / (1 + c)
            active_set = ActiveSet(solved[..., None].expand_as(z), active)
            return Projection(
                self.tiling.join(slices - A.adjoint(y)), y.flatten(-2), active_set, solved
            )

        batch = slices.shape[:-1]
        lower, upper = (self.tiling.split(side) for side in self._sides(z))
        W = z.new_ones(1) if metric is None else self.tiling.split(metric)
        fields = (_flat(field, batch) for field in (slices, lower, upper, b, inequality, y0, c, W))
        near = None if near is None else _flat(self.tiling.split(near), batch)
        found, solved = newton.project(A, newton.Problem._make(fields), near)
        point, free = (self.tiling.join(t.view(slices.shape)) for t in (found.v, found.free))
        active_set = ActiveSet(free, found.active.reshape(dual.shape))
        return Projection(
            point, found.y.reshape(dual.shape), active_set, solved.view(batch).all(-1)
        )

    def tangent(
        self, G: Tensor, active_set: ActiveSet, softness: Tensor, metric: Tensor | None = None
    ) -> Tensor:
        A, b, _ = self.working
        if not b.numel():
            return G * active_set.free[..., None, :]
        slices = self.tiling.split(G)
        if self.box is None and A.orthonormal and metric is None:
            normal = A.adjoint(A.times(slices) / (1 + softness[..., None, None, None]))
            return self.tiling.join(slices - normal)

        slices = slices.movedim(-3, -2)  # (..., slice, m, width)
        batch = slices.shape[:-2]
        free = _flat(self.tiling.split(active_set.free), batch)
        active = _flat(active_set.active.unflatten(-1, b.shape), batch)
        c = _flat(softness[..., None, None], batch)
        result = slices.reshape(-1, *slices.shape[-2:]) * free[:, None]
        if metric is not None:
            free = free * _flat(self.tiling.split(metric), batch)
        y = result.new_zeros(1)
        for _ in range(2):  # The second pass removes the error of the regularised solve.
            change = A.solve(A.times(result) - c[:, None] * y, free, active, c)
            y, result = y + change, result - A.adjoint(change) * free[:, None]
        return self.tiling.join(result.reshape(slices.shape).movedim(-2, -3))

    def repaired(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Points `(..., n)` moved until each row holds to its own rounding, and which now do.

        Without rows that imply units, the points are only clipped, and none is vouched for.
        """
        x = x if self.box is None else x.clamp(*self.box)
        if not self._has_units:
            return x, x.new_zeros(x.shape[:-1], dtype=torch.bool)
        point, succeeded = repair(self.given, self._sides(x), x.reshape(-1, x.shape[-1]))
        return point.view(x.shape), succeeded.view(x.shape[:-1])

    def is_empty(self) -> bool:
        """Whether no point satisfies this block."""
        if self.affine and self.working.A.orthonormal:
            return False  # Contradictory rows have no such basis.
        b = self.working.b
        origin = b.new_zeros(self.tiling.count * self.tiling.width)
        even = not self._has_units or len(origin) > _FEW_VARIABLES
        even = even or bool(equilibrate(self.given.A)[1].max() <= WIDE_SPAN)
        if not even and self.repaired(origin)[1]:
            return False
        found = self.project(origin, b.new_zeros(b.numel()), b.new_zeros(()))
        if not self._has_units:
            return not found.solved
        if (found.solved and even) or holds(self.given, found.point[None]):
            return False
        return not (even and self.repaired(origin)[1])

    def require_nonempty(self) -> None:
        """Raise `EmptyRegionError` unless some point satisfies this block."""
        if self.is_empty():
            raise EmptyRegionError(
                "The constraints contradict each other: no point satisfies all their rows and "
                "bounds, so the feasible set is empty (infeasible). Relax or remove one of them. "
                "If redundant rows agree only to float32 rounding, give them in float64."
            )

    @property
    def _has_units(self) -> bool:
        """Whether there are rows that may weigh the variables differently, as sums do not."""
        return self.tiling.count == 1 and self.working.b.numel() > 0

    def _sides(self, like: Tensor) -> Box:
        """The box, which is open if there is none."""
        infinity = like.new_tensor(torch.inf).expand(like.shape[-1])
        return Box(-infinity, infinity) if self.box is None else self.box


def _flat(values: Tensor, batch: torch.Size) -> Tensor:
    """Broadcast vectors over `batch`, and make that one dimension."""
    return values.expand(*batch, -1).reshape(batch.numel(), values.shape[-1])
