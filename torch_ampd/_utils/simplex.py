"""The exact minimiser of ½ λᵀHλ + qᵀλ over the unit simplex, for positive semidefinite H.

λ has a weight for each of the m vertices. Its *support* is the set of vertices with a positive
weight. The private functions take a batch of B problems: H `(B, m, m)`, and q and λ `(B, m)`.
"""

import torch
from torch import Tensor

# This is the relative rounding of one entry of Hλ + q, with room for the error of a linear solve.
_ROUNDING = 32 * torch.finfo(torch.float64).eps
# Guessing the support settles most problems in a few solves, but it can cycle.
_GUESSES = 4
# The pivoting method is finite and takes about m pivots; the cap only guards against rounding.
_PIVOTS_PER_VERTEX = 20


def solve_simplex_qp(H: Tensor, q: Tensor, start: Tensor | None = None) -> Tensor:
    """Return λ `(..., m)` in float64 for H `(..., m, m)` and q `(..., m)`.

    H may be singular. `start` is a nearby solution, whose support is tried first.
    """
    shape, m = q.shape, q.shape[-1]
    H, q = H.detach().double().reshape(-1, m, m), q.detach().double().reshape(-1, m)
    if m == 1:
        return q.new_ones(shape)
    if m == 2:
        return _segment(H, q).reshape(shape)

    # A common offset in q does not change the minimiser, and would cost digits.
    q = q - q.gather(1, _best_vertex(H, q))
    support = torch.ones_like(q, dtype=torch.bool)
    if start is not None:
        support = start.expand(shape).reshape(-1, m) > 0
    weights, solved = _guess(H, q, support)
    if not solved.all():
        weights[~solved] = _pivot(H[~solved], q[~solved])
    return (weights / weights.sum(-1, keepdim=True)).reshape(shape)


def _segment(H: Tensor, q: Tensor) -> Tensor:
    """The closed form for m = 2, with a formula for each weight so a tiny one keeps its digits."""
    pull = (H.diagonal(dim1=1, dim2=2) - H[:, 0, 1:] + (q - q.flip(1))).flip(1).clamp(min=0)
    total = pull.sum(1, keepdim=True)
    return torch.where(total > 0, pull / total, 0.5)


def _best_vertex(H: Tensor, q: Tensor) -> Tensor:
    """The index `(B, 1)` of the vertex with the least objective."""
    return (H.diagonal(dim1=1, dim2=2) / 2 + q).argmin(1, keepdim=True)


def _times(H: Tensor, weights: Tensor) -> Tensor:
    return (H * weights[:, None, :]).sum(2)


def _slopes(H: Tensor, q: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The slope from λ toward each vertex, and its rounding. At a minimum no slope is negative."""
    gradient = _times(H, weights) + q
    size = _times(H.abs(), weights.abs()) + q.abs()
    slopes = gradient - (weights * gradient).sum(1, keepdim=True)
    return slopes, _ROUNDING * (size + (weights.abs() * size).sum(1, keepdim=True))


def _solve_face(H: Tensor, support: Tensor, rhs: Tensor, total: Tensor) -> Tensor:
    """Solve H d + ν 1 = rhs and Σ d = total on the support, for k right-hand sides `(B, m, k)`.

    Returns d `(B, m, k)`, which is zero off the support. ν is the multiplier of the sum. H is
    scaled to a unit diagonal, so that gradients of very different sizes can share a face.
    """
    m = H.shape[1]
    length = H.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
    shortest = length.masked_fill(~support | (length == 0), torch.inf).amin(1, keepdim=True)
    shortest = shortest.nan_to_num(posinf=1.0)
    scale = support / torch.maximum(length, shortest)
    system = H.new_zeros(len(H), m + 1, m + 1)
    system[:, :m, :m] = H * scale[:, :, None] * scale[:, None, :] + torch.diag_embed(~support)
    system[:, m, :m] = system[:, :m, m] = scale * shortest
    rhs = torch.cat([rhs * scale[:, :, None], total * shortest[:, :, None]], dim=1)
    return torch.linalg.solve_ex(system, rhs).result[:, :m] * scale[:, :, None]


def _guess(H: Tensor, q: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """Exchange whole sets of vertices at once. Returns λ, and where it is verified optimal."""
    for _ in range(_GUESSES):
        weights = _solve_face(H, support, -q[:, :, None], q.new_ones(1))[:, :, 0]
        weights = weights / weights.sum(1, keepdim=True)
        slopes, rounding = _slopes(H, q, weights)
        solved = ((weights >= 0) & (slopes >= -rounding)).all(1)
        if solved.all():
            break
        guess = torch.where(support, weights > 0, slopes < -rounding)
        support = torch.where(solved[:, None], support, guess)
    return weights, solved


def _pivot(H: Tensor, q: Tensor) -> Tensor:
    """A finite active-set method whose support always has a nonsingular system.

    One vertex enters at a time, along the direction that keeps the support stationary. It joins
    the support only at a minimum along that direction, which needs positive curvature. If a
    weight reaches zero first, that vertex leaves and the same one goes on entering.
    """
    m = q.shape[1]
    vertices = torch.arange(m, device=q.device)
    support = vertices == _best_vertex(H, q)
    weights = support.double()
    entering = torch.zeros_like(support)
    totals = q.new_tensor([0.0, -1.0])
    for _ in range(_PIVOTS_PER_VERTEX * m):
        slopes, rounding = _slopes(H, q, weights)
        descends = (slopes < -rounding) & ~support
        steepest = vertices == (slopes / rounding).where(descends, 0).argmin(1, keepdim=True)
        entering = torch.where(entering.any(1, keepdim=True), entering, steepest & descends)
        moving = entering.any(1, keepdim=True)

        rhs = -torch.stack([slopes, _times(H, entering)], dim=2)
        correction, direction = _solve_face(H, support, rhs, totals).unbind(2)
        refined = weights + correction  # This removes the rounding that earlier pivots left.
        weights = torch.where((refined >= 0).all(1, keepdim=True), refined, weights)
        if not moving.any():
            break

        direction = (direction + entering).where(moving, 0)
        slope = (direction * slopes).sum(1, keepdim=True).clamp(max=0)
        curvature = (direction * _times(H, direction)).sum(1, keepdim=True)
        to_minimum = torch.where(curvature > 0, -slope / curvature, torch.inf)
        to_edge, blocker = (weights / -direction).where(direction < 0, torch.inf).min(1, True)
        blocked = moving & (to_edge <= to_minimum)
        leaving = blocked & (vertices == blocker)
        length = torch.minimum(to_minimum, to_edge).where(moving, 0)
        weights = (weights + length * direction).clamp(min=0).masked_fill(leaving, 0)
        support = support & ~leaving
        joins = ~blocked | ~support.any(1, keepdim=True)
        support = support | (entering & joins)
        entering = entering & ~joins
    return weights
