"""The implicit dual update: λ, ξ⁺ and v⁺ from one subproblem, on any region.

For a fixed λ the subproblem is a projection. Its value is concave in λ, and quadratic while the
projection stays on one face, so Newton's method in λ ends as soon as it has found that face.
An affine region has one face, and needs one simplex QP.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Projection, Region
from torch_ampd._core.batch import choose, dot
from torch_ampd._core.hull import combine
from torch_ampd._core.simplex import solve_simplex_qp
from torch_ampd._method.step import Iterate, finish, momentum

# Relative rounding of a projected point, and so of the models evaluated at it.
_ROUNDING = 16 * torch.finfo(torch.float64).eps
# The share of the predicted rise that a Newton step must deliver (Armijo's rule).
_SUFFICIENT_RISE = 1e-4
# A backtrack shortens the step by a factor in this range.
_BACKTRACK = 1e-3, 0.9
# A warm start needs one or two trials. At the cap, the point is feasible and λ is the best found.
_TRIALS = 60


class Subproblem(NamedTuple):
    """Minimise max_j (⟨g_j, v − origin⟩ + offset_j) + ½ ‖v − centre‖² over the region.

    The step length is folded into G and the offsets. The last four fields are those of
    `Region.project`: with a positive softness the rows enter as an augmented Lagrangian, and with
    a metric W the norm is that of W⁻¹.
    """

    G: Tensor  # (..., m, n)
    origin: Tensor  # (..., n)
    centre: Tensor  # (..., n)
    offsets: Tensor | float = 0.0  # (..., m)
    dual: Tensor | None = None  # (..., duals)
    softness: Tensor | float = 0.0  # (...)
    metric: Tensor | None = None  # (..., n)
    near: Tensor | None = None  # (..., n)


def implicit_step(
    state: Iterate,
    G: Tensor,
    alpha: Tensor,
    mu: Tensor | float,
    region: Region,
    start: Tensor | None = None,
    offsets: Tensor | float = 0.0,
    metric: Tensor | None = None,
) -> tuple[Iterate, Tensor, Projection]:
    """The next state, its weights λ, and the projection that gave v⁺.

    G holds the gradients at y, and `state.xi` belongs to the region's working rows. θ may be 0,
    which keeps v⁺ exactly feasible. `offsets` are added to the terms ⟨g_j, v − x⟩ of the maximum.
    """
    s, p = momentum(state, alpha, mu)
    softness, s = state.theta / (alpha * s), s[..., None]
    G, centre = s[..., None] * G, state.x + s * p
    problem = Subproblem(G, state.x, centre, s * offsets, s * state.xi, softness, metric, state.v)
    weights, found = solve_subproblem(region, problem, start)
    return finish(state, found.point, found.dual / s, alpha, mu), weights, found


def best_multipliers(region: Region, x: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """The λ, and the ξ on the user's rows, that certify x `(..., n)` given its gradients G.

    They are the multipliers of a steepest-descent step of unit length. On an affine region they
    minimise the KKT residual; on any region they make it zero at a Pareto-critical point.
    """
    base = region.project(x).point
    weights, found = solve_subproblem(region, Subproblem(G, base, base))
    return weights, region.multipliers(found.dual)


def solve_subproblem(
    region: Region, problem: Subproblem, start: Tensor | None = None
) -> tuple[Tensor, Projection]:
    """The optimal λ and the projection that goes with it. `start` is a nearby λ."""
    G = problem.G
    if G.shape[-2] == 1:
        weights = torch.ones_like(G[..., 0])
    elif region.affine:
        found = region.project(problem.centre, problem.dual, problem.softness)
        H = _hessian(region, problem, found)
        weights = solve_simplex_qp(H, -_models(problem, found), start)
    else:
        uniform = torch.full_like(G[..., 0], 1 / G.shape[-2])
        return _newton(region, problem, uniform if start is None else start)
    return weights, _project(region, problem, weights)


def _project(region: Region, problem: Subproblem, weights: Tensor) -> Projection:
    force, W = combine(weights, problem.G), problem.metric
    z = problem.centre - (force if W is None else W * force)
    return region.project(z, problem.dual, problem.softness, metric=W, near=problem.near)


def _models(problem: Subproblem, found: Projection) -> Tensor:
    """The terms of the maximum, which are also the dual function's gradient in λ."""
    return (problem.G @ (found.point - problem.origin)[..., None])[..., 0] + problem.offsets


def _hessian(region: Region, problem: Subproblem, found: Projection) -> Tensor:
    """G J Gᵀ for the projection's Jacobian J. A hard one has J = J², which loses fewer digits."""
    G, W = problem.G, problem.metric
    pushes = G if W is None else G * W[..., None, :]
    T = region.tangent(pushes, found.face, problem.softness, metric=W)
    other = T if W is None else T / W[..., None, :]
    soft = torch.as_tensor(problem.softness, device=T.device)[..., None, None] > 0
    H = T @ (G.where(soft, other) if soft.any() else other).mT
    return (H + H.mT) / 2


class _Trial(NamedTuple):
    """A value of λ with the dual function's value and gradient there, and their rounding."""

    weights: Tensor
    found: Projection
    value: Tensor
    models: Tensor
    rounding: Tensor


def _try(region: Region, problem: Subproblem, weights: Tensor, lengths: Tensor) -> _Trial:
    found = _project(region, problem, weights)
    models = _models(problem, found)
    move = found.point - problem.centre
    force = move if problem.metric is None else move / problem.metric
    value = dot(weights, models) + dot(move, force) / 2
    value = value + problem.softness * found.dual.square().sum(-1) / 2
    size = found.point.norm(dim=-1) + problem.origin.norm(dim=-1) + dot(weights, lengths)
    rounding = _ROUNDING * (lengths * size[..., None] + abs(problem.offsets))
    return _Trial(weights, found, value, models, rounding)


def _optimal(trial: _Trial) -> Tensor:
    """Whether every objective with a positive weight attains the maximum."""
    supported = (trial.models + trial.rounding).masked_fill(trial.weights == 0, torch.inf)
    return (trial.models - trial.rounding).amax(-1) <= supported.amin(-1)


def _newton(region: Region, problem: Subproblem, start: Tensor) -> tuple[Tensor, Projection]:
    lengths = problem.G.norm(dim=-1)
    hard = not torch.as_tensor(problem.softness).any()
    best = _try(region, problem, start, lengths)
    going = ~_optimal(best)
    moved, target, length = going, start, torch.ones_like(best.value)
    for _ in range(_TRIALS):
        if not going.any():
            break
        if hard:  # The dual is then only a warm start, so the latest is the best.
            problem = problem._replace(dual=best.found.dual, near=best.found.point)
        if (moved & going).any():
            H = _hessian(region, problem, best.found)
            q = -best.models - (H @ best.weights[..., None])[..., 0]
            target = solve_simplex_qp(H, q, best.weights)
        weights = best.weights.lerp(target, length.where(going, 0)[..., None])
        trial = _try(region, problem, weights, lengths)

        change = weights - best.weights
        first, last = _slope(best, change), _slope(trial, change)
        rise = trial.value - best.value
        rounding = dot(weights, trial.rounding) + _ROUNDING * best.value.abs()
        same = _same_face(best.found, trial.found)
        risen = (rise >= _SUFFICIENT_RISE * first + rounding) | (last >= 0)
        moved = going & (same | risen | _optimal(trial))
        # The tangents at the two ends meet where the concave function bends.
        bend = ((rise - last) / (first - last)).where(first > rounding, first / (first - last))
        exhausted = (change.abs() <= _ROUNDING * weights).all(-1) | ~(first > 0)
        settled = same & (length == 1) & (change.abs() <= weights).all(-1)
        length = (length * bend.nan_to_num(0.5).clamp(*_BACKTRACK)).masked_fill(moved, 1.0)
        best = choose(moved, trial, best)
        going = going & ~(exhausted | settled | _optimal(best))
    return best.weights, best.found


def _slope(trial: _Trial, change: Tensor) -> Tensor:
    """The derivative along `change`, whose entries sum to zero only up to rounding."""
    return dot(change, trial.models - dot(trial.weights, trial.models)[..., None])


def _same_face(first: Projection, second: Projection) -> Tensor:
    """Whether both lie on one face, with each fixed entry at the same one of its two bounds."""
    entries = (first.face.free & second.face.free) | (first.point == second.point)
    entries &= first.face.free == second.face.free
    return entries.all(-1) & (first.face.active == second.face.active).all(-1)
