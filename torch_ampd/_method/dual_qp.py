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
# This ridge keeps the system solvable when rows are dependent. The next solve removes its error.
_RIDGE = 1e-13
# A zero row is given this length, so that dividing by a length is safe.
_SHORTEST = 1e-100
# In this many first solves, rows enter and leave the support in blocks, which usually settles a
# warm start.
_BLOCK_SOLVES = 8
# Later, rows enter one at a time, which ends in exact arithmetic. This cap only guards against
# rounding.
_SOLVES_PER_ROW = 4
# One support is solved again at most this many times, as any error left after that is rounding.
_REFINEMENTS = 4


class DualQP(NamedTuple):
    """A batch of programs with N rows each: m objectives, and then N − m constraints."""

    rows: Tensor  # (B, N, n): the c_i.
    images: Tensor  # (B, N, n): B⁻¹ times the rows.
    offsets: Tensor  # (B, N)
    lower: Tensor  # (B, N − m): the least multiplier of each constraint.
    upper: Tensor  # (B, N − m): the largest multiplier of each.
    noise: Tensor | float = 0.0  # (B, N): the rounding that the offsets carry.


def solve_dual(qp: DualQP, start: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal multipliers z `(B, N)` and their move `(B, n)`.

    `start` `(B, N)` must lie on the simplex and in the box. The *support* is the set of multipliers
    that are free to change. Each pass takes a Newton step on the support, as far as the box allows.
    The move is updated by differences, so it keeps its digits when large terms cancel in it.
    """
    rows, images = qp.rows, qp.images
    z = start
    N = z.shape[1]
    m = N - qp.lower.shape[1]
    if m == N:
        gram = rows @ images.mT
        z = solve_simplex_qp((gram + gram.mT) / 2, -qp.offsets, z)
        return z, -combine(z, images)

    move = -combine(z, images)
    lower = torch.nn.functional.pad(qp.lower, (m, 0))
    upper = torch.nn.functional.pad(qp.upper, (m, 0), value=torch.inf)
    simplex = torch.arange(N, device=z.device) < m
    lengths = dot(rows, images).abs().sqrt().clamp(min=_SHORTEST)
    magnitudes = rows.abs()
    noise = qp.noise + ROUNDING * qp.offsets.abs()
    support = torch.zeros_like(z, dtype=torch.bool)
    renew_support = ~support[:, :1]
    repeats = torch.zeros_like(z[:, :1])
    for solves in range(_BLOCK_SOLVES + _REFINEMENTS + _SOLVES_PER_ROW * N):
        # A multiplier should change if the dual function's slope in it is more than rounding.
        values = _times(rows, move) + qp.offsets
        slopes = values - simplex * dot(z[:, :m], values[:, :m])[:, None]
        rounding = noise + ROUNDING * _times(magnitudes, move.abs())
        rounding = rounding + _VANISHED * lengths * dot(z.abs(), lengths)[:, None]
        rounding = rounding + simplex * dot(z[:, :m], rounding[:, :m])[:, None]
        improvable = ((slopes > rounding) & (z < upper)) | ((slopes < -rounding) & (z > lower))
        inside = (lower < z) & (z < upper)
        entering = improvable & ~inside
        repeats = (repeats + 1) * (renew_support & ~entering.any(1, keepdim=True))
        unsolved = improvable.any(1, keepdim=True) & (repeats <= _REFINEMENTS)
        if not unsolved.any():
            break
        if solves >= _BLOCK_SOLVES:
            urgency = (slopes.abs() / lengths).where(entering, 0)
            entering &= urgency == urgency.amax(1, keepdim=True)
        support = (inside | entering).where(renew_support, support)

        # Only the rows that some member needs enter the linear system.
        used = (support & unsolved).any(0) | simplex
        gram = rows[:, used] @ images[:, used].mT
        step = torch.zeros_like(z)
        step[:, used] = _newton(gram, slopes[:, used], lengths[:, used], support[:, used], m)
        step = step.where(unsolved & step.isfinite().all(1, keepdim=True), 0)
        edge = upper.where(step > 0, lower)
        room = ((edge - z) / step).where(step != 0, torch.inf)
        share = room.amin(1, keepdim=True).clamp(max=1)
        blocked = room <= share
        change = share * step
        renew_support = share == 1
        reached = edge.where(blocked, z + change).clamp(lower, upper)
        if solves < _BLOCK_SOLVES and not renew_support.all():
            # Clipping the whole step to the box drops many rows at once, and may gain more.
            clipped = (z + step).clamp(lower, upper)
            clipped[:, :m] /= clipped[:, :m].sum(1, keepdim=True)
            clipped_gain = _gain(gram, slopes[:, used], (clipped - z)[:, used])
            shortened_gain = _gain(gram, slopes[:, used], change[:, used])
            better = (clipped_gain > shortened_gain)[:, None] & ~renew_support
            change = (clipped - z).where(better, change)
            reached = clipped.where(better, reached)
            renew_support = renew_support | better
        z = reached
        move = move - combine(change, images)
        support = support & ~blocked
    return z, move


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[:, :, None])[:, :, 0]


def _gain(gram: Tensor, slopes: Tensor, change: Tensor) -> Tensor:
    """The rise `(B,)` of the dual function when z moves by `change`."""
    return dot(change, slopes - _times(gram, change) / 2)


def _newton(gram: Tensor, slopes: Tensor, lengths: Tensor, support: Tensor, m: int) -> Tensor:
    """The change of z on the support that levels its slopes, and keeps the sum of the weights."""
    N = slopes.shape[1]
    scale = support / lengths
    system = gram.new_zeros(len(gram), N + 1, N + 1)
    system[:, :N, :N] = gram * scale[:, :, None] * scale[:, None, :]
    system.diagonal(dim1=1, dim2=2)[:, :N].add_(~support).add_(_RIDGE)
    system[:, N, :m] = system[:, :m, N] = scale[:, :m] / scale[:, :m].amax(1, keepdim=True)
    rhs = torch.nn.functional.pad(slopes * scale, (0, 1))
    step = torch.linalg.solve_ex(system, rhs).result[:, :N] * scale
    # The shortest row's weight takes up the rounding of the sum, so a lone weight stays at 1.
    shortest = scale[:, :m].argmax(1, keepdim=True)
    return step.scatter_add(1, shortest, -step[:, :m].sum(1, keepdim=True))
