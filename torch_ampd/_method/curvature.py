"""Estimates of each objective's Lipschitz constant L_j, from two evaluated points."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._core.batch import dot
from torch_ampd._core.hull import combine

# Units of rounding allowed in an objective's value or gradient, for the sums inside it.
_ROUNDING = 16
# The first step is this share of the start's length.
_FIRST_STEP = 0.1
# No step is longer than this many times the point's length, so linear objectives get an L too.
_REACH = 10.0
# The same limit before projection, which loses digits in proportion.
_REACH_OFF_FACE = 1e5
# One move shows the curvature in one direction only, so L keeps this share of its value.
_FALL = 0.5
# After a failed plain step, L grows by a factor in this range: overflow exaggerates curvature.
_GROWTH = 2.0, 100.0
# ‖Δg‖² / ⟨Δg, Δy⟩ is unbounded where convexity fails, so it is cut at this times ‖Δg‖ / ‖Δy‖.
_SKEW = 4.0
# Squares of numbers in this range neither underflow nor overflow.
_RANGE = 1e-150, 1e150


class Sample(NamedTuple):
    """Points `(B, n)` with their values `(B, m)` and gradients `(B, m, n)`."""

    point: Tensor
    values: Tensor
    gradients: Tensor

    @property
    def finite(self) -> Tensor:
        return (self.values + self.gradients.norm(dim=2)).isfinite().all(1)


def guess(here: Sample) -> Tensor:
    """An L `(B, m)` that makes the first step a short probe, whatever the objectives' scales."""
    length = _FIRST_STEP * here.point.norm(dim=1, keepdim=True).clamp(min=1)
    return (here.gradients.norm(dim=2) / length).clamp(*_RANGE)


def value_rounding(here: Sample, L: Tensor, dtype: torch.dtype) -> Tensor:
    """The likely rounding of values `(B, m)`, which may be small differences of large terms."""
    length = here.point.norm(dim=1, keepdim=True)
    terms = here.values.abs() + length * (here.gradients.norm(dim=2) + length * L)
    return _ROUNDING * torch.finfo(dtype).eps * terms


def update(
    L: Tensor,
    old: Sample,
    new: Sample,
    tangent: Callable[[Tensor], Tensor],
    *,
    metric: Tensor | None,
    guessed: Tensor,
    failed: Tensor,
    accepted: Tensor,
    shared: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    """The next L `(B, m)` after a move from `old` to `new`.

    L rises to the curvature seen. It falls toward it only after an `accepted` move, and by at
    most half unless it was `guessed`. Where a plain step `failed`, it at least doubles.
    With `shared` weights, all objectives get one L, that of their weighted sum.
    """
    move, change = new.point - old.point, new.gradients - old.gradients
    slopes = new.gradients.norm(dim=2)
    length = new.point.norm(dim=1, keepdim=True).maximum(move.norm(dim=1, keepdim=True))
    noise = torch.finfo(dtype).eps * (slopes + L * length)
    if shared is not None:
        change, noise = combine(shared, change)[:, None], dot(shared, noise)[:, None]
    rows = torch.cat([new.gradients, change], 1)
    if metric is None:
        along, distance = tangent(rows).norm(dim=2), move.norm(dim=1, keepdim=True)
    else:
        along = (tangent(rows * metric[:, None]) / metric.sqrt()[:, None]).norm(dim=2)
        distance = (move / metric.sqrt()).norm(dim=1, keepdim=True)
    along, change_along = along.split([L.shape[1], change.shape[1]], dim=1)
    seen = _curvature(dot(change, move[:, None]), change_along, distance, noise)

    floor = (along / _REACH).maximum(slopes / _REACH_OFF_FACE) / length.masked_fill(length == 0, 1)
    if shared is not None:
        floor = floor.amax(1, keepdim=True)
    lowered = (_FALL * L).masked_fill(guessed[:, None], 0).maximum(floor)
    least = torch.where(accepted[:, None], lowered, L.where(~failed, _GROWTH[0] * L))
    overflowed = failed & (move == 0).all(1, keepdim=True)
    seen = seen.where(~overflowed, torch.inf).minimum(_GROWTH[1] * L)
    return seen.maximum(least).clamp(*_RANGE)


def _curvature(bend: Tensor, change_along: Tensor, distance: Tensor, noise: Tensor) -> Tensor:
    """A lower bound on L that is sensitive to the stiffest direction in the move.

    Convexity gives ‖Δg‖² ≤ L ⟨Δg, Δy⟩, and `bend` is that inner product. Only the part of Δg
    along the face counts, since no step leaves it. A change within the rounding of the gradients
    shows nothing, and gives 0.
    """
    mean = bend.abs() / distance.square()
    secant = change_along / distance
    seen = (secant * (secant / mean).clamp(max=_SKEW)).nan_to_num(0.0).maximum(mean)
    return seen.where(seen * distance > noise, 0).nan_to_num(0.0)
