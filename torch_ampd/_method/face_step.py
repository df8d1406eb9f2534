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
from torch_ampd._method.model import Model, Step
from torch_ampd._utils.batch import choose, dot
from torch_ampd._utils.hull import combine

# With rows, the projection resolves a diagonal whose entries span this much.
_SPAN = 1e8
# A pair is used on a face that holds at least this share of its curvature.
_ON_FACE = 0.1
# The improved step must promise this share of what the diagonal one does.
_PROMISE = 0.1


def face_step(region: Region, model: Model, last: Step, *, isotropic: bool = False) -> Step:
    """The step. `last` is the warm start. An `isotropic` diagonal is taken for a scalar."""
    x, pairs, stretch = model.point, model.metric, model.stretch
    W = stretch.square() / pairs.diagonal
    longest = W.amax(1, keepdim=True)
    shape = None if isotropic else (W / longest).clamp(min=1 / _SPAN if region.duals else 0)
    # The diagonal is fitted to the mean curvature of the last move. This is its largest.
    stiffness = (pairs.changes[:, -1:].square() / pairs.diagonal[:, None]).sum((1, 2)).clamp(min=1)
    length = longest / stiffness[:, None]

    # An entry that rests beside a singular bound is taken to be on it.
    lower, upper = model.box.unbind(1)
    base = region.upper.where(x >= upper, region.lower.where(x <= lower, x))
    G, offsets, dual = length[:, :, None] * model.rows, length * model.offsets, length * last.dual
    problem = Subproblem(G, base, base, offsets, dual, shape, base, (model.lower, model.upper))
    weights, found = solve_subproblem(region, problem, last.weights)
    move, dual = found.point - base, found.dual / length
    push = move / (length if shape is None else length * shape)
    plain = Step(found.point, move, push, weights, weights, region.multipliers(dual), dual)
    if not pairs.moves.shape[1]:
        return plain

    better, move = _along_face(region, model, plain, found.face, shape, longest)
    if region.affine:
        target = region.project(base + move, metric=shape).point
    else:
        force = combine(better, G)
        centre = base + move + (force if shape is None else shape * force)
        problem = problem._replace(centre=centre, dual=None, near=None)
        target = solve_subproblem(region, problem, better)[1].point
    push = push - combine(better - weights, model.rows)
    step = plain._replace(target=target, move=target - base, push=push, weights=better)
    promises = [_promise(model, s.move, better) for s in (step, plain)]
    return choose(promises[0] >= _PROMISE * promises[1].clamp(min=0), step, plain)


def _along_face(
    region: Region,
    model: Model,
    plain: Step,
    face: ActiveSet,
    shape: Tensor | None,
    longest: Tensor,
) -> tuple[Tensor, Tensor]:
    """The weights and the move of the quasi-Newton step that ends on `face`."""
    W = 1.0 if shape is None else shape[:, None]

    def tangent(vectors: Tensor) -> Tensor:
        return region.tangent(vectors, face, metric=shape)

    S, Y = model.metric.moves, model.metric.changes
    if not region.affine:
        S, Y = tangent(S * model.stretch[:, None]), Y / model.stretch[:, None]
        share = dot(S, Y)[:, :, None]
        S = (S / share).where(share > _ON_FACE, 0)
        S, Y = S * share.abs().sqrt(), (Y / share.abs().sqrt()).where(share > _ON_FACE, 0)
    pairs = model.metric._replace(moves=S, changes=Y)
    along = tangent(torch.cat([plain.move[:, None], W * model.rows], 1))
    onto, rows = plain.move - along[:, 0], along[:, 1:] / W
    images = metric.solve(pairs, rows, lambda v: longest[:, :, None] * tangent(W * v))
    offsets = model.offsets + dot(model.rows, onto[:, None])
    qp = DualQP(rows, images, offsets, model.lower, model.upper)
    weights, move = solve_dual(qp, plain.weights)
    return weights, onto + move


def _promise(model: Model, move: Tensor, weights: Tensor) -> Tensor:
    """The fall of the largest linear model, with missed rows charged at `weights`."""
    m = model.rows.shape[1] - model.upper.shape[1]

    def level(values: Tensor) -> Tensor:
        misses = values[:, m:].abs().where((model.lower < 0) | (values[:, m:] > 0), 0)
        return values[:, :m].amax(1) + dot(weights[:, m:].abs(), misses)

    return level(model.offsets) - level(model.offsets + dot(model.rows, move[:, None]))
