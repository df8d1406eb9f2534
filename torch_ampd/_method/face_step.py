"""A model's approximate minimiser on a region of any size, from projections alone.

A step in the diagonal metric finds a face of the region. The pairs then improve the step along
that face, and the result is brought back into the region.
"""

import torch
from torch import Tensor

from torch_ampd._constraints.region import ActiveSet, Region
from torch_ampd._method import metric
from torch_ampd._method.dual_qp import DualQP, solve_dual
from torch_ampd._method.implicit import Subproblem, solve_subproblem
from torch_ampd._method.model import LocalModel, Step
from torch_ampd._utils.batch import choose, dot
from torch_ampd._utils.hull import combine

# A projection onto linear rows can resolve only a diagonal whose entries span at most this factor.
_SPAN = 1e8
# A pair says little about a face unless at least this share of its curvature lies on that face.
_ON_FACE = 0.1
# Projecting the improved step back may spoil it. It is kept only if it promises this share of the
# fall that the diagonal step does.
_PROMISE = 0.1


def face_step(region: Region, model: LocalModel, last: Step, *, isotropic: bool = False) -> Step:
    """An approximate minimiser of `model`. The `last` step is a warm start.

    With `isotropic`, the metric's diagonal must be a scalar, and projections are Euclidean.
    """
    x, learned, stretch = model.point, model.metric, model.stretch
    W = stretch.square() / learned.diagonal
    longest = W.amax(1, keepdim=True)
    least_share = 1 / _SPAN if region.duals else 0
    shape = None if isotropic else (W / longest).clamp(min=least_share)
    # The diagonal fits the mean curvature of the last move, but a safe step must suit the largest.
    stiffness = (
        (learned.changes[:, -1:].square() / learned.diagonal[:, None]).sum((1, 2)).clamp(min=1)
    )
    length = longest / stiffness[:, None]

    # An entry that rests beside a singular bound is taken to be on it.
    lower, upper = model.box.unbind(1)
    base = region.upper.where(x >= upper, region.lower.where(x <= lower, x))
    G = length[:, :, None] * model.rows
    offsets = length * model.offsets
    dual = length * last.dual
    problem = Subproblem(G, base, base, offsets, dual, shape, base, (model.lower, model.upper))
    weights, projection = solve_subproblem(region, problem, last.weights)
    move = projection.point - base
    dual = projection.dual / length
    push = move / (length if shape is None else length * shape)
    diagonal_step = Step(
        projection.point, move, push, weights, weights, region.multipliers(dual), dual
    )
    if not learned.moves.shape[1]:
        return diagonal_step

    better_weights, move = _along_face(
        region, model, diagonal_step, projection.face, shape, longest
    )
    if region.affine:
        target = region.project(base + move, metric=shape).point
    else:
        force = combine(better_weights, G)
        centre = base + move + (force if shape is None else shape * force)
        problem = problem._replace(centre=centre, dual=None, near=None)
        target = solve_subproblem(region, problem, better_weights)[1].point
    push = push - combine(better_weights - weights, model.rows)
    step = diagonal_step._replace(
        target=target, move=target - base, push=push, weights=better_weights
    )
    promise = _promise(model, step.move, better_weights)
    diagonal_promise = _promise(model, diagonal_step.move, better_weights)
    return choose(promise >= _PROMISE * diagonal_promise.clamp(min=0), step, diagonal_step)


def _along_face(
    region: Region,
    model: LocalModel,
    diagonal_step: Step,
    face: ActiveSet,
    shape: Tensor | None,
    longest: Tensor,
) -> tuple[Tensor, Tensor]:
    """The weights `(B, m + k)` and the move `(B, n)` of the quasi-Newton step that ends on `face`.

    The inverse of the metric's diagonal is `longest` `(B, 1)` times `shape` `(B, n)`, or `longest`
    alone.
    """
    W = 1.0 if shape is None else shape[:, None]

    def tangent(vectors: Tensor) -> Tensor:
        return region.tangent(vectors, face, metric=shape)

    S, Y = model.metric.moves, model.metric.changes
    if not region.affine:
        S = tangent(S * model.stretch[:, None])
        Y = Y / model.stretch[:, None]
        share = dot(S, Y)[:, :, None]
        S = (S / share).where(share > _ON_FACE, 0)
        S = S * share.abs().sqrt()
        Y = (Y / share.abs().sqrt()).where(share > _ON_FACE, 0)
    pairs = model.metric._replace(moves=S, changes=Y)
    along = tangent(torch.cat([diagonal_step.move[:, None], W * model.rows], 1))
    onto_face = diagonal_step.move - along[:, 0]
    rows = along[:, 1:] / W
    images = metric.solve(pairs, rows, lambda v: longest[:, :, None] * tangent(W * v))
    offsets = model.offsets + dot(model.rows, onto_face[:, None])
    qp = DualQP(rows, images, offsets, model.lower, model.upper)
    weights, move = solve_dual(qp, diagonal_step.weights)
    return weights, onto_face + move


def _promise(model: LocalModel, move: Tensor, weights: Tensor) -> Tensor:
    """The fall `(B,)` of the largest linear model over `move`. Missed rows cost their `weights`."""
    m = model.rows.shape[1] - model.upper.shape[1]

    def level(values: Tensor) -> Tensor:
        misses = values[:, m:].abs().where((model.lower < 0) | (values[:, m:] > 0), 0)
        return values[:, :m].amax(1) + dot(weights[:, m:].abs(), misses)

    return level(model.offsets) - level(model.offsets + dot(model.rows, move[:, None]))
