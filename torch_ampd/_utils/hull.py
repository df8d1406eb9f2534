"""Projection onto the convex hull of a few points."""

import functools
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_ampd._utils.checks import exact, exact_device, real_tensor, require_few, require_finite
from torch_ampd._utils.extras import require
from torch_ampd._utils.simplex import solve_simplex_qp

# The cone solver's default tolerance of 1e-4 would leave the two backends visibly apart.
_CONE_SOLVER = {"eps": 1e-12, "max_iters": 100_000}


def project_onto_hull(
    points: Any, target: Any, *, backend: Literal["torch", "cvxpylayers"] = "torch"
) -> tuple[Tensor, Tensor]:
    """Find the point of the convex hull of `points` that is nearest to `target`.

    With gradients as the points and zero as the target, this is the common descent direction of
    MGDA, up to its sign.

    Args:
        points: Shape `(..., m, n)`: m points with n coordinates each, as a tensor, an array or a
            list. They may be equal, parallel or zero. m is at most 512, and may exceed n.
        target: Shape `(..., n)`. Leading dimensions broadcast with those of `points`.
        backend: `"torch"` is exact and fast, and its results carry no gradient.
            `"cvxpylayers"`, an optional extra, is differentiable in both inputs.

    Returns:
        The projection `(..., n)`, and the weights `(..., m)` on the points that give it, which are
            nonnegative and sum to 1. Both are in the inputs' dtype and on the device of `points`.
            The arithmetic is float64. An Apple GPU has none, so results there take the dtype of
            `points`.

    Raises:
        TypeError: If an input does not hold real numbers.
        ValueError: If the shapes do not fit, an entry is not finite, or the backend is unknown.
    """
    points, target = real_tensor("points", points), real_tensor("target", target)
    if backend not in ("torch", "cvxpylayers"):
        raise ValueError(f"backend must be 'torch' or 'cvxpylayers', got {backend!r}.")
    batch = _batch_shape(points, target)
    require_few("points", points.shape[-2], "For larger hulls, use a general QP solver.")
    require_finite("points", points)
    require_finite("target", target)

    dtype = torch.promote_types(points.dtype, target.dtype)
    if dtype == torch.float64 and exact_device(points.device) != points.device:
        dtype = points.dtype
    vertices, target = points.expand(*batch, -1, -1), target.expand(*batch, -1)
    if backend == "torch":
        vertices = exact(vertices)
        weights = hull_weights(vertices, exact(target).to(vertices.device))
    else:
        vertices = vertices.cpu().double()
        weights = _differentiable_weights(vertices, target.cpu().double())
    projection = combine(weights, vertices)
    return projection.to(dtype).to(points.device), weights.to(dtype).to(points.device)


def combine(weights: Tensor, points: Tensor) -> Tensor:
    """The weighted sum `(..., n)` of points `(..., m, n)`, for weights `(..., m)`."""
    return (weights[..., None, :] @ points)[..., 0, :]


def hull_weights(points: Tensor, target: Tensor, start: Tensor | None = None) -> Tensor:
    """The weights `(..., m)` of the point of the hull of `points` that is nearest to `target`.

    `points` is `(..., m, n)` and `target` is `(..., n)`, in float64 and with equal leading
    dimensions. `start` holds the weights of a similar problem, to speed up the search.
    """
    # With the nearest vertex as the origin, neither a distant target nor a huge vertex swamps the
    # Gram matrix.
    nearest = (points - target[..., None, :]).square().sum(-1, True).argmin(-2, keepdim=True)
    origin = points.take_along_dim(nearest, dim=-2)
    edges = points - origin
    linear = (edges * (origin - target[..., None, :])).sum(-1)
    return solve_simplex_qp(edges @ edges.mT, linear, start)


def _batch_shape(points: Tensor, target: Tensor) -> tuple[int, ...]:
    """The leading dimensions that both inputs broadcast to. Refuses shapes that do not fit."""
    shape_error = ValueError(
        "points must have shape (..., m, n) with m, n >= 1, and target (..., n) with leading "
        f"dimensions that broadcast, got {tuple(points.shape)} and {tuple(target.shape)}. "
        "Put one point in each row."
    )
    if points.ndim < 2 or 0 in points.shape[-2:] or target.shape[-1:] != points.shape[-1:]:
        raise shape_error
    try:
        return np.broadcast_shapes(points.shape[:-2], target.shape[:-1])
    except ValueError:
        raise shape_error from None


def _differentiable_weights(points: Tensor, target: Tensor) -> Tensor:
    m, n = points.shape[-2:]
    offsets = (points - target[..., None, :]).reshape(-1, m, n)
    size = offsets.detach().abs().amax((1, 2), keepdim=True)
    (weights,) = _layer(m, n)(offsets / size.where(size > 0, 1), solver_args=_CONE_SOLVER)
    return weights.reshape(points.shape[:-1])


@functools.lru_cache(maxsize=8)
def _layer(m: int, n: int) -> Any:
    """The cvxpylayers layer that maps m points in n dimensions to the weights nearest to zero."""
    layers = require("cvxpylayers.torch", "cvxpylayers")
    cp = require("cvxpy", "cvxpylayers")
    offsets, weights = cp.Parameter((m, n)), cp.Variable(m)
    distance = cp.Minimize(cp.sum_squares(offsets.T @ weights))
    problem = cp.Problem(distance, [weights >= 0, cp.sum(weights) == 1])
    # The default solver differs between releases, and another would ignore our tolerance.
    return layers.CvxpyLayer(problem, parameters=[offsets], variables=[weights], solver="DIFFCP")
