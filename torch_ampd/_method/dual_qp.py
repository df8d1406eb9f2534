"""The dual of a step's quadratic program, by an active-set method.

The primal is: minimise max_j (⟨c_j, d⟩ + offset_j) + ½ ⟨d, B d⟩ over the first m rows c_j, subject
to ⟨c_i, d⟩ + offset_i ≤ 0, or = 0, on the others. Its multipliers z are weights on the simplex for
the first rows, and lie in a box for the others. A finite side of the box is the price at which a
row may be missed. The move is d = −Σ z_i B⁻¹c_i.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._utils.batch import dot
from torch_ampd._utils.hull import combine
from torch_ampd._utils.simplex import solve_simplex_qp

#: The relative rounding of a row's value.
ROUNDING = 16 * torch.finfo(torch.float64).eps
# A move counts as zero at this share of the terms that cancel in it.
_VANISHED = 1e-22
# Keeps dependent rows solvable. The next solve removes its error.
_RIDGE = 1e-13
# Stands in for the length of a zero row.
_SHORTEST = 1e-100
# In this many first solves, rows enter and leave in blocks, which usually settles a warm start.
# Then they enter one at a time, which is finite; the cap only guards against rounding.
_BLOCK_SOLVES = 8
_SOLVES_PER_ROW = 4
# Solves on one support, after which what is left of the error will not go.
_REFINEMENTS = 4


class DualQP(NamedTuple):
    """B programs with N rows each, of which the last k have a box."""

    rows: Tensor  # (B, N, n)
    images: Tensor  # (B, N, n): B⁻¹ times the rows.
    offsets: Tensor  # (B, N)
    lower: Tensor  # (B, k)
    upper: Tensor  # (B, k)
    noise: Tensor | float = 0.0  # (B, N): the rounding that the offsets carry.


def solve_dual(qp: DualQP, start: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal multipliers `(B, N)` and their move `(B, n)`, from an admissible `start`.

    The move is updated by differences, so it keeps its digits when large terms cancel in it.
    """
    rows, images, z = qp.rows, qp.images, start
    N, m = z.shape[1], z.shape[1] - qp.lower.shape[1]
    if m == N:
        gram = rows @ images.mT
        z = solve_simplex_qp((gram + gram.mT) / 2, -qp.offsets, z)
        return z, -combine(z, images)

    move = -combine(z, images)
    lower = torch.nn.functional.pad(qp.lower, (m, 0))
    upper = torch.nn.functional.pad(qp.upper, (m, 0), value=torch.inf)
    simplex = torch.arange(N, device=z.device) < m
    lengths, sizes = dot(rows, images).abs().sqrt().clamp(min=_SHORTEST), rows.abs()
    noise = qp.noise + ROUNDING * qp.offsets.abs()
    support = torch.zeros_like(z, dtype=torch.bool)
    renew, repeats = ~support[:, :1], torch.zeros_like(z[:, :1])
    for solves in range(_BLOCK_SOLVES + _REFINEMENTS + _SOLVES_PER_ROW * N):
        values = _times(rows, move) + qp.offsets
        slopes = values - simplex * dot(z[:, :m], values[:, :m])[:, None]
        rounding = noise + ROUNDING * _times(sizes, move.abs())
        rounding = rounding + _VANISHED * lengths * dot(z.abs(), lengths)[:, None]
        rounding = rounding + simplex * dot(z[:, :m], rounding[:, :m])[:, None]
        wrong = ((slopes > rounding) & (z < upper)) | ((slopes < -rounding) & (z > lower))
        inside = (lower < z) & (z < upper)
        entering = wrong & ~inside
        repeats = (repeats + 1) * (renew & ~entering.any(1, keepdim=True))
        going = wrong.any(1, keepdim=True) & (repeats <= _REFINEMENTS)
        if not going.any():
            break
        if solves >= _BLOCK_SOLVES:
            urgency = (slopes.abs() / lengths).where(entering, 0)
            entering &= urgency == urgency.amax(1, keepdim=True)
        support = (inside | entering).where(renew, support)

        used = (support & going).any(0) | simplex
        gram = rows[:, used] @ images[:, used].mT
        step = torch.zeros_like(z)
        step[:, used] = _newton(gram, slopes[:, used], lengths[:, used], support[:, used], m)
        step = step.where(going & step.isfinite().all(1, keepdim=True), 0)
        edge = upper.where(step > 0, lower)
        room = ((edge - z) / step).where(step != 0, torch.inf)
        share = room.amin(1, keepdim=True).clamp(max=1)
        blocked, change, renew = room <= share, share * step, share == 1
        reached = edge.where(blocked, z + change).clamp(lower, upper)
        if solves < _BLOCK_SOLVES and not renew.all():
            clipped = (z + step).clamp(lower, upper)
            clipped[:, :m] /= clipped[:, :m].sum(1, keepdim=True)
            gains = [_gain(gram, slopes[:, used], c[:, used]) for c in (clipped - z, change)]
            better = (gains[0] > gains[1])[:, None] & ~renew
            change, reached = (clipped - z).where(better, change), clipped.where(better, reached)
            renew = renew | better
        z, move, support = reached, move - combine(change, images), support & ~blocked
    return z, move


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[:, :, None])[:, :, 0]


def _gain(gram: Tensor, slopes: Tensor, change: Tensor) -> Tensor:
    """The rise of the dual function."""
    return dot(change, slopes - _times(gram, change) / 2)


def _newton(gram: Tensor, slopes: Tensor, lengths: Tensor, support: Tensor, m: int) -> Tensor:
    """The change of z on the support that levels its slopes, and keeps the sum of the weights."""
    N, scale = slopes.shape[1], support / lengths
    system = gram.new_zeros(len(gram), N + 1, N + 1)
    system[:, :N, :N] = gram * scale[:, :, None] * scale[:, None, :]
    system.diagonal(dim1=1, dim2=2)[:, :N].add_(~support).add_(_RIDGE)
    system[:, N, :m] = system[:, :m, N] = scale[:, :m] / scale[:, :m].amax(1, keepdim=True)
    rhs = torch.nn.functional.pad(slopes * scale, (0, 1))
    step = torch.linalg.solve_ex(system, rhs).result[:, :N] * scale
    # The shortest row's weight takes up the rounding of the sum, and so a lone one stays at 1.
    shortest = scale[:, :m].argmax(1, keepdim=True)
    return step.scatter_add(1, shortest, -step[:, :m].sum(1, keepdim=True))
