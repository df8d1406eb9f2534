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

# Finding the units of more variables than this takes seconds, so it waits until a projection fails.
_FEW_VARIABLES = 2**16


class EmptyRegionError(ValueError):
    """No point satisfies all the constraints."""


class ActiveSet(NamedTuple):
    """A face of the region, as two masks.

    Attributes:
        free: Which entries `(..., n)` are off their bounds.
        active: Which working rows `(..., duals)` hold with equality.
    """

    free: Tensor
    active: Tensor


class Projection(NamedTuple):
    """The result of projecting a batch of points.

    Attributes:
        point: The projected points `(..., n)`.
        dual: Their multipliers `(..., duals)` on the working rows.
        face: The bounds and rows on which they lie.
        solved: Whether each projection `(...)` was found.
    """

    point: Tensor
    dual: Tensor
    face: ActiveSet
    solved: Tensor


@dataclass(frozen=True)
class Block:
    """The user's rows, equivalent working rows that are well scaled, and a box.

    The methods without a docstring are described at `Region`.

    Attributes:
        given: The rows as the user gave them.
        working: The rows that projections use.
        to_given: Turns duals of the working rows into multipliers of the user's rows. It is a
            matrix, or a vector of factors.
        box: The bounds, if any is finite.
        tiling: Cuts x into slices, to each of which the same rows apply. Only fixed sums have more
            than one slice.
        rounded_b: The user's b with its entries at rounding level set to zero, if it has such
            entries. It replaces b if a box would otherwise leave no feasible point.
    """

    given: Linear
    working: Linear
    to_given: Tensor
    box: Box | None
    tiling: SumAxes
    rounded_b: Tensor | None = None

    @property
    def affine(self) -> bool:
        """Whether it has equalities alone."""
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
        slices = self.tiling.split(z)
        y0 = dual.unflatten(-1, b.shape)
        c = softness[..., None, None]
        solved = torch.ones_like(softness, dtype=torch.bool)
        active = torch.ones_like(dual, dtype=torch.bool)
        if not b.numel():
            point = z if self.box is None else z.clamp(*self.box)
            return Projection(point, dual, ActiveSet(point == z, active), solved)
        if self.box is None and A.orthonormal and metric is None:
            # Orthonormal equalities alone have a closed form.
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
        solution, solved = newton.project(A, newton.Problem._make(fields), near)
        point, free = (self.tiling.join(t.view(slices.shape)) for t in (solution.v, solution.free))
        active_set = ActiveSet(free, solution.active.reshape(dual.shape))
        return Projection(
            point, solution.y.reshape(dual.shape), active_set, solved.view(batch).all(-1)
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
            y = y + change
            result = result - A.adjoint(change) * free[:, None]
        return self.tiling.join(result.reshape(slices.shape).movedim(-2, -3))

    def repaired(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Move points `(..., n)` until each row holds to its own rounding.

        Returns the points, and for each whether that succeeded. Without rows that imply units, the
        points are only clipped, and none counts as a success.
        """
        x = x if self.box is None else x.clamp(*self.box)
        if not self._has_units:
            return x, x.new_zeros(x.shape[:-1], dtype=torch.bool)
        point, succeeded = repair(self.given, self._sides(x), x.reshape(-1, x.shape[-1]))
        return point.view(x.shape), succeeded.view(x.shape[:-1])

    def is_empty(self) -> bool:
        """Whether no point satisfies this block."""
        if self.affine and self.working.A.orthonormal:
            return False  # Contradictory rows would have raised when the basis was made.
        b = self.working.b
        origin = b.new_zeros(self.tiling.count * self.tiling.width)
        # Where the variables' units differ widely, a Euclidean projection may fail on a set with
        # points, or seem to succeed on an empty one. So its verdict is checked in their own units.
        even_units = not self._has_units or len(origin) > _FEW_VARIABLES
        even_units = even_units or bool(equilibrate(self.given.A)[1].max() <= WIDE_SPAN)
        if not even_units and self.repaired(origin)[1]:
            return False
        projection = self.project(origin, b.new_zeros(b.numel()), b.new_zeros(()))
        if not self._has_units:
            return not projection.solved
        if (projection.solved and even_units) or holds(self.given, projection.point[None]):
            return False
        return not (even_units and self.repaired(origin)[1])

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
