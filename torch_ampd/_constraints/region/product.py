"""The feasible set of a whole vector: a product of independent blocks."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region.block import ActiveSet, Block, Projection

Index = Tensor | slice


class Part(NamedTuple):
    """A block, with the indices of its entries in x and of its rows among the user's rows."""

    block: Block
    columns: Index
    rows: Index


class Region:
    """The set {x : A x = b, or ≤ on the rows marked `inequality`; lower ≤ x ≤ upper}.

    Projections use *working rows* Ã x = b̃, which describe the same set: dense equalities are
    orthonormal, and all other rows have unit length. Methods take any leading batch dimensions.

    Attributes:
        size: n, the number of entries of x.
        parts: The independent blocks. An entry that is in no part is unconstrained.
        rows: The number of rows as the user gave them.
        duals: The number of working rows.
        affine: Whether there are equalities alone.
        inequality: Which of the user's rows `(rows,)` are inequalities.
        lower: The lower bounds `(n,)`, or `(1,)` if there are no bounds.
        upper: The upper bounds, likewise.
    """

    def __init__(self, size: int, parts: Sequence[Part], device: torch.device) -> None:
        self.size = size
        self.parts = parts
        self.rows = sum(part.block.given.b.numel() for part in parts)
        self._dual_sizes = [part.block.working.b.numel() for part in parts]
        self.duals = sum(self._dual_sizes)
        self.affine = all(part.block.affine for part in parts)
        self.inequality = torch.zeros(self.rows, dtype=torch.bool, device=device)
        self._bounded = any(part.block.box is not None for part in parts)
        self.lower, self.upper = (
            torch.full((size if self._bounded else 1,), side, dtype=torch.float64, device=device)
            for side in (-torch.inf, torch.inf)
        )
        for block, columns, rows in parts:
            self.inequality[rows] = block.given.inequality.repeat(block.tiling.count)
            if block.box is not None:
                self.lower[columns], self.upper[columns] = block.box
        # One block that spans everything in order needs no gathering and scattering.
        whole = len(parts) == 1 and parts[0].columns == slice(None) == parts[0].rows
        self._whole = parts[0].block if whole else None

    @functools.cached_property
    def norm(self) -> float:
        """The spectral norm ‖A‖ of the user's rows."""
        return max((part.block.given.A.norm() for part in self.parts), default=0.0)

    def residual(self, x: Tensor) -> Tensor:
        """A x − b `(..., rows)` on the user's rows, for x `(..., n)`."""
        if self._whole:
            return self._whole.residual(x)
        result = x.new_zeros(*x.shape[:-1], self.rows)
        for block, columns, rows in self.parts:
            result[..., rows] = block.residual(x[..., columns])
        return result

    def adjoint(self, xi: Tensor) -> Tensor:
        """Aᵀξ `(..., n)`, for multipliers ξ `(..., rows)` of the user's rows."""
        if self._whole:
            return self._whole.adjoint(xi)
        result = xi.new_zeros(*xi.shape[:-1], self.size)
        for block, columns, rows in self.parts:
            result[..., columns] = block.adjoint(xi[..., rows])
        return result

    def multipliers(self, dual: Tensor) -> Tensor:
        """The ξ `(..., rows)` on the user's rows with Aᵀξ = Ãᵀ dual, for `dual` `(..., duals)`."""
        result = dual.new_zeros(*dual.shape[:-1], self.rows)
        for (block, _, rows), block_dual in zip(self.parts, self._split(dual), strict=True):
            result[..., rows] = block.multipliers(block_dual)
        return result

    def clip(self, x: Tensor) -> Tensor:
        """The nearest point of the box."""
        return x.clamp(self.lower, self.upper) if self._bounded else x

    def violation(self, x: Tensor) -> Tensor:
        """The norm of all violations, of the user's rows and of the box."""
        residual = self.residual(x)
        if not self.affine:
            residual = residual.masked_fill(self.inequality & (residual < 0), 0)
            residual = torch.cat([residual, x - self.clip(x)], dim=-1)
        return residual.norm(dim=-1)

    def project(
        self,
        z: Tensor,
        dual: Tensor | None = None,
        softness: Tensor | float = 0.0,
        *,
        metric: Tensor | None = None,
        near: Tensor | None = None,
    ) -> Projection:
        """The implicit dual update, which for `softness` 0 is the Euclidean projection of z.

        Finds point = clip(z − Ãᵀ dual⁺) with Ã point − b̃ = softness (dual⁺ − dual) on the active
        rows. In the paper's symbols, dual = s ξ and softness = θ / (α s).

        Args:
            z: The points `(..., n)`.
            dual: The previous dual `(..., duals)`. Unset, it is zero.
            softness: A number, or one for each point.
            metric: A diagonal W, shaped like z and at most 1. It multiplies Ãᵀ dual⁺, so distance
                is measured by W⁻¹.
            near: Points that probably lie on the same bounds as the answers, for speed.
        """
        batch = z.shape[:-1]
        dual = z.new_zeros(*batch, self.duals) if dual is None else dual.expand(*batch, -1)
        softness = _batched(softness, z, batch)
        if self._whole:
            return self._whole.project(z, dual, softness, metric, near)
        point, free = z.clone(), torch.ones_like(z, dtype=torch.bool)
        solved = torch.ones_like(softness, dtype=torch.bool)
        duals, actives = [dual[..., :0]], [free[..., :0]]
        for (block, columns, _), block_dual in zip(self.parts, self._split(dual), strict=True):
            projection = block.project(
                z[..., columns], block_dual, softness, _part(metric, columns), _part(near, columns)
            )
            point[..., columns], free[..., columns] = projection.point, projection.face.free
            duals.append(projection.dual)
            actives.append(projection.face.active)
            solved = solved & projection.solved
        return Projection(
            point, torch.cat(duals, -1), ActiveSet(free, torch.cat(actives, -1)), solved
        )

    def tangent(
        self,
        G: Tensor,
        active_set: ActiveSet,
        softness: Tensor | float = 0.0,
        *,
        metric: Tensor | None = None,
    ) -> Tensor:
        """The Jacobian of `project` on an active set, applied to each row of G `(..., m, n)`."""
        softness = _batched(softness, G, G.shape[:-2])
        if self._whole:
            return self._whole.tangent(G, active_set, softness, metric)
        result = G.clone()
        for (block, columns, _), active in zip(
            self.parts, self._split(active_set.active), strict=True
        ):
            block_face = ActiveSet(active_set.free[..., columns], active)
            result[..., columns] = block.tangent(
                G[..., columns], block_face, softness, _part(metric, columns)
            )
        return result

    def nearest(self, x: Tensor) -> Tensor:
        """The projection of x `(..., n)`. Raises `EmptyRegionError` if the region is empty.

        Where the variables' units differ too much to resolve the projection, the result is a
        feasible point that is near to x in those units.
        """
        projection = self.project(x)
        if not projection.solved.all():
            for part in self.parts:
                part.block.require_nonempty()
        # Projecting from afar leaves rounding of the start's size, which a second pass removes.
        point = projection.point.where(projection.solved[..., None], x)
        if projection.solved.any():
            point[projection.solved] = self.project(point[projection.solved]).point
        for block, columns, _ in self.parts:
            repaired, feasible = block.repaired(point[..., columns])
            point[..., columns] = repaired.where(
                (feasible | projection.solved)[..., None], projection.point[..., columns]
            )
        return point

    def _split(self, dual: Tensor) -> Sequence[Tensor]:
        """A vector over all the working rows, as one for each part."""
        return dual.split(self._dual_sizes, dim=-1) if self.parts else ()


def _part(values: Tensor | None, columns: Index) -> Tensor | None:
    return None if values is None else values[..., columns]


def _batched(value: Tensor | float, like: Tensor, batch: torch.Size) -> Tensor:
    return torch.as_tensor(value, dtype=like.dtype, device=like.device).expand(batch)
