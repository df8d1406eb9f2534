"""Build the model at a point, and minimise it in the way that suits the problem's size."""

import torch
from torch import Tensor

from torch_ampd._method import metric, singular_bounds
from torch_ampd._method.curvature import divided
from torch_ampd._method.dense_step import dense_step
from torch_ampd._method.face_step import face_step
from torch_ampd._method.line_search import Merit
from torch_ampd._method.metric import Metric
from torch_ampd._method.model import Model, Step, no_step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._utils.batch import choose, dot, put, select

# The exact step is taken while rows² × n, over the batch, is at most this many operations.
_DENSE_WORK = 2e8
# Beyond this many, equalities alone are much cheaper in a scalar metric. It replaces a diagonal
# whose logarithms have at most this deviation, which the pairs soon make up for.
_SCALAR_WORK = 1e6
_SCALAR_SPREAD = 1.5
# A nonlinear row is missed rather than paid this many times the objectives' slope, or this many
# times its penalty so far. The price of one that stays unmet thus grows until it is met, or to
# the last of these, in the objectives' own units.
_PRICE = 1e3
_PRICE_GROWTH = 10.0
_HIGHEST_PRICE = 1e60
# A penalty is at least this many times its row's multiplier.
_PENALTY_MARGIN = 1.5


def build_model(
    problem: Problem,
    here: Sample,
    merit: Merit,
    learned: Metric,
    singular: Tensor,
    reference: Tensor | None,
) -> Model:
    """The model at `here`. With a `reference` r `(B, m)`, it is that of max_j (f_j − r_j)."""
    m, rows = merit.L.shape[1], divided(here.gradients, merit.L)
    offsets = here.values.clone()
    if reference is None:
        offsets[:, :m] = 0
    else:
        gaps = here.values[:, :m] - reference
        offsets[:, :m] = (gaps - gaps.amax(1, keepdim=True)) / merit.L
    mobility = singular_bounds.mobility(problem.region, here.point, singular)
    prices = merit.penalties
    if len(problem.sides):
        lengths = dot(rows.square(), (mobility / learned.diagonal)[:, None]).sqrt()
        first = problem.sides.violations(here.values).where(prices == 0, 0) / lengths[:, m:]
        fair = _PRICE * (lengths[:, :m].amax(1, keepdim=True) + first) / lengths[:, m:]
        prices = fair.nan_to_num(0.0, 0.0).maximum(_PRICE_GROWTH * prices)
        prices = prices.minimum(_HIGHEST_PRICE / merit.L.amin(1, keepdim=True))
    box = singular_bounds.box(problem.region, singular, problem.eps)
    lower = -prices * problem.sides.equality
    return Model(here.point, rows, offsets, lower, prices, box, mobility.sqrt(), learned)


def propose(problem: Problem, model: Model, last: Step) -> Step:
    """The step that minimises `model`. The `last` one is a warm start."""
    region, (count, own, n) = problem.region, model.rows.shape
    m = own - len(problem.sides)
    nu = last.weights[:, m:].clamp(model.lower, model.upper)
    last = last._replace(weights=torch.cat([last.weights[:, :m], nu], 1))
    if linear := region.duals + len(problem.bounds):
        work, even = count * (own + linear) ** 2 * n, region.affine and problem.units is None
        if even and work > _SCALAR_WORK and metric.spread(model.metric) <= _SCALAR_SPREAD:
            scalar = model._replace(metric=metric.scalar(model.metric))
            return face_step(region, scalar, last, isotropic=True)
        if work > _DENSE_WORK:
            return face_step(region, model, last)
    step, found = dense_step(problem, model, last)
    if found.all():
        return step
    # The pairs have skewed the metric too much for these rows, or the warm start has misled.
    model = select(model._replace(metric=metric.forget(model.metric, ~found)), ~found)
    cold = no_step(model.point, m, own - m, region)
    other, mended = dense_step(problem, model, cold)
    if not mended.all():
        other = choose(mended, other, face_step(region, model, cold))
    return put(step, ~found, other)


def penalties(old: Tensor, model: Model, step: Step, memory: float) -> Tensor:
    """Penalties `(B, k)` with which `step` lowers the merit. A missed row's is its price."""
    nu = step.weights[:, step.weights.shape[1] - old.shape[1] :].abs()
    wanted = (_PENALTY_MARGIN * nu).maximum(nu.lerp(old, memory))
    return wanted.where(nu < model.upper, nu)
