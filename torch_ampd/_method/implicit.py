"""The implicit step in a diagonal metric: λ, ξ and v from one subproblem, on any region.

For a fixed λ the subproblem is a projection. Its value is concave in λ, and quadratic while the
projection stays on one face, so Newton's method in λ ends as soon as it has found that face.
An affine region has one face, and needs one QP.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Projection, Region
from torch_ampd._method.dual_qp import DualQP, solve_dual
from torch_ampd._utils.batch import choose, dot
from torch_ampd._utils.hull import combine

# This is the relative rounding of a projected point, and so of the models evaluated at it.
_ROUNDING = 16 * torch.finfo(torch.float64).eps
# The share of the predicted rise that a Newton step must deliver (Armijo's rule).
_SUFFICIENT_RISE = 1e-4
# A backtrack shortens the step by a factor in this range.
_BACKTRACK = 1e-3, 0.9
# A warm start needs one or two trials. At the cap, the point is feasible and λ is the best found.
_TRIALS = 60


class Subproblem(NamedTuple):
    """Minimise max_j (⟨g_j, v − origin⟩ + offset_j) + ½ ‖v − centre‖² over the region.

    The step length is folded into G and the offsets. `dual`, `metric` and `near` are those of
    `Region.project`: with a metric W the norm is that of W⁻¹. With `prices`, the last k rows of G
    are constraints, as in `DualQP`, and λ ends in their multipliers, which lie between the two.
    """

    G: Tensor  # (B, m + k, n)
    origin: Tensor  # (B, n)
    centre: Tensor  # (B, n)
    offsets: Tensor | float = 0.0  # (B, m + k)
    dual: Tensor | None = None  # (B, duals)
    metric: Tensor | None = None  # (B, n)
    near: Tensor | None = None  # (B, n)
    prices: tuple[Tensor, Tensor] | None = None  # (B, k) each

    @property
    def box(self) -> tuple[Tensor, Tensor]:
        """The least and the largest multiplier `(B, k)` of each constraint."""
        return self.prices or (self.origin[:, :0], self.origin[:, :0])

    @property
    def m(self) -> int:
        """The number of objectives."""
        return self.G.shape[1] - self.box[0].shape[1]


def best_multipliers(region: Region, x: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """The λ, and the ξ on the user's rows, that certify x `(..., n)` given its gradients G.

    They are the multipliers of a steepest-descent step of unit length. On an affine region they
    minimise the KKT residual; on any region they make it zero at a Pareto-critical point.
    """
    base = region.project(x.reshape(-1, x.shape[-1])).point
    weights, projection = solve_subproblem(
        region, Subproblem(G.reshape(-1, *G.shape[-2:]), base, base)
    )
    xi = region.multipliers(projection.dual)
    return weights.reshape(G.shape[:-1]), xi.reshape(*x.shape[:-1], region.rows)


def solve_subproblem(
    region: Region, problem: Subproblem, start: Tensor | None = None
) -> tuple[Tensor, Projection]:
    """The optimal λ `(B, m + k)` and the projection that goes with it. `start` is a nearby λ."""
    if start is None:
        start = torch.zeros_like(problem.G[:, :, 0])
        start[:, : problem.m] = 1 / problem.m
    if start.shape[1] > 1 and not region.affine:
        return _newton(region, problem, start)
    projection = _project(region, problem, start)
    if start.shape[1] == 1:
        return start, projection
    weights = _best_on_face(region, problem, start, projection, _models(problem, projection))
    return weights, _project(region, problem, weights)


def _project(region: Region, problem: Subproblem, weights: Tensor) -> Projection:
    """The minimiser over the region when λ is fixed at `weights`."""
    force = combine(weights, problem.G)
    W = problem.metric
    z = problem.centre - (force if W is None else W * force)
    return region.project(z, problem.dual, metric=W, near=problem.near)


def _models(problem: Subproblem, projection: Projection) -> Tensor:
    """The terms of the maximum, which are also the dual function's gradient in λ."""
    return (problem.G @ (projection.point - problem.origin)[..., None])[..., 0] + problem.offsets


def _best_on_face(
    region: Region, problem: Subproblem, weights: Tensor, projection: Projection, models: Tensor
) -> Tensor:
    """The optimal λ if the projection stayed on the face of `projection`, that of `weights`."""
    G, W = problem.G, problem.metric
    images = region.tangent(G if W is None else G * W[:, None], projection.face, metric=W)
    # Only the rows' parts along the face count, and using these alone loses fewer digits.
    rows = images if W is None else images / W[:, None]
    offsets = models + dot(rows, combine(weights, images)[:, None])
    return solve_dual(DualQP(rows, images, offsets, *problem.box), weights)[0]


class _Trial(NamedTuple):
    """A value of λ with the dual function's value and gradient there, and their rounding."""

    weights: Tensor
    projection: Projection
    value: Tensor
    models: Tensor
    rounding: Tensor


def _try(region: Region, problem: Subproblem, weights: Tensor, lengths: Tensor) -> _Trial:
    """Evaluate the dual function at `weights`. `lengths` `(B, m + k)` are those of G's rows."""
    projection = _project(region, problem, weights)
    models = _models(problem, projection)
    move = projection.point - problem.centre
    force = move if problem.metric is None else move / problem.metric
    value = dot(weights, models) + dot(move, force) / 2
    size = projection.point.norm(dim=-1) + problem.origin.norm(dim=-1) + dot(weights.abs(), lengths)
    rounding = _ROUNDING * (lengths * size[..., None] + abs(problem.offsets))
    return _Trial(weights, projection, value, models, rounding)


def _optimal(problem: Subproblem, trial: _Trial) -> Tensor:
    """Whether each objective with a weight attains the maximum, and no multiplier should move."""
    m = problem.m
    lower, upper = problem.box
    low, high = trial.models - trial.rounding, trial.models + trial.rounding
    supported = high[:, :m].masked_fill(trial.weights[:, :m] == 0, torch.inf)
    nu = trial.weights[:, m:]
    improvable = ((low[:, m:] > 0) & (nu < upper)) | ((high[:, m:] < 0) & (nu > lower))
    return (low[:, :m].amax(-1) <= supported.amin(-1)) & ~improvable.any(-1)


def _newton(region: Region, problem: Subproblem, start: Tensor) -> tuple[Tensor, Projection]:
    """Maximise the dual function by Newton steps in λ, each with a line search."""
    lengths = problem.G.norm(dim=-1)
    best = _try(region, problem, start, lengths)
    unsolved = ~_optimal(problem, best)
    moved = unsolved
    target = start
    length = torch.ones_like(best.value)
    for _ in range(_TRIALS):
        if not unsolved.any():
            break
        problem = problem._replace(dual=best.projection.dual, near=best.projection.point)
        if (moved & unsolved).any():
            target = _best_on_face(region, problem, best.weights, best.projection, best.models)
        weights = best.weights.lerp(target, length.where(unsolved, 0)[..., None])
        trial = _try(region, problem, weights, lengths)

        change = weights - best.weights
        first_slope = _slope(best, change, problem.m)
        last_slope = _slope(trial, change, problem.m)
        rise = trial.value - best.value
        rounding = dot(weights.abs(), trial.rounding) + _ROUNDING * best.value.abs()
        same_face = _same_face(best.projection, trial.projection)
        risen = (rise >= _SUFFICIENT_RISE * first_slope + rounding) | (last_slope >= 0)
        moved = unsolved & (same_face | risen | _optimal(problem, trial))
        # The tangents at the two ends meet where the concave function bends.
        slope_drop = first_slope - last_slope
        bend = (rise - last_slope) / slope_drop
        bend = bend.where(first_slope > rounding, first_slope / slope_drop)
        exhausted = (change.abs() <= _ROUNDING * weights.abs()).all(-1) | ~(first_slope > 0)
        settled = same_face & (length == 1) & (change.abs() <= weights.abs()).all(-1)
        length = (length * bend.nan_to_num(0.5).clamp(*_BACKTRACK)).masked_fill(moved, 1.0)
        best = choose(moved, trial, best)
        unsolved = unsolved & ~(exhausted | settled | _optimal(problem, best))
    return best.weights, best.projection


def _slope(trial: _Trial, change: Tensor, m: int) -> Tensor:
    """The derivative along `change`, whose first m entries sum to zero only up to rounding."""
    models = trial.models.clone()
    models[:, :m] -= dot(trial.weights[:, :m], models[:, :m])[:, None]
    return dot(change, models)


def _same_face(first: Projection, second: Projection) -> Tensor:
    """Whether both lie on one face, with each fixed entry at the same one of its two bounds."""
    entries = (first.face.free & second.face.free) | (first.point == second.point)
    entries &= first.face.free == second.face.free
    return entries.all(-1) & (first.face.active == second.face.active).all(-1)
