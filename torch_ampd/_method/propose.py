"""Build the model at a point, and minimise it in the way that suits the problem's size."""

import torch
from torch import Tensor

from torch_ampd._method import metric, singular_bounds
from torch_ampd._method.curvature import divided
from torch_ampd._method.dense_step import dense_step
from torch_ampd._method.face_step import face_step
from torch_ampd._method.line_search import Merit
from torch_ampd._method.metric import Metric
from torch_ampd._method.model import LocalModel, Step, no_step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._utils.batch import choose, dot, put, select

# The exact step costs about members × rows² × n operations, and is taken up to this many.
_DENSE_WORK = 2e8
# Beyond this many operations, a region of equalities alone is much cheaper in a scalar metric,
# where each projection is two products with a fixed matrix.
_SCALAR_WORK = 1e6
# A scalar replaces only a diagonal whose logarithms have at most this standard deviation. The pairs
# soon make up for so small a difference.
_SCALAR_SPREAD = 1.5
# A nonlinear row's price is at least this many times the multiplier that would balance the
# objectives' slope, so a step misses the row only if meeting it is nearly impossible.
_PRICE = 1e3
# The price is also at least this many times the row's penalty. A missed row's penalty is its last
# price, so the price grows until the row is met.
_PRICE_GROWTH = 10.0
# The price of a row that is never met stops here, in the objectives' own units, short of overflow.
_HIGHEST_PRICE = 1e60
# A step lowers the merit only if each penalty exceeds its row's multiplier. This is the margin.
_PENALTY_MARGIN = 1.5


def build_model(
    problem: Problem,
    here: Sample,
    merit: Merit,
    learned_metric: Metric,
    singular: Tensor,
    reference: Tensor | None,
) -> LocalModel:
    """The model at `here`. With a `reference` r `(B, m)`, it is that of max_j (f_j − r_j)."""
    m = merit.L.shape[1]
    rows = divided(here.gradients, merit.L)
    offsets = here.values.clone()
    if reference is None:
        offsets[:, :m] = 0
    else:
        gaps = here.values[:, :m] - reference
        offsets[:, :m] = (gaps - gaps.amax(1, keepdim=True)) / merit.L
    mobility = singular_bounds.mobility(problem.region, here.point, singular)
    prices = merit.penalties
    if len(problem.sides):
        lengths = dot(rows.square(), (mobility / learned_metric.diagonal)[:, None]).sqrt()
        # A row with no penalty yet must also pay for the move that would meet it.
        first_move = problem.sides.violations(here.values).where(prices == 0, 0) / lengths[:, m:]
        balancing = _PRICE * (lengths[:, :m].amax(1, keepdim=True) + first_move) / lengths[:, m:]
        prices = balancing.nan_to_num(0.0, 0.0).maximum(_PRICE_GROWTH * prices)
        prices = prices.minimum(_HIGHEST_PRICE / merit.L.amin(1, keepdim=True))
    box = singular_bounds.box(problem.region, singular, problem.eps)
    lower = -prices * problem.sides.equality
    return LocalModel(
        here.point, rows, offsets, lower, prices, box, mobility.sqrt(), learned_metric
    )


def propose(problem: Problem, model: LocalModel, last: Step) -> Step:
    """The step that minimises `model`. The `last` step is a warm start."""
    region = problem.region
    members, model_rows, n = model.rows.shape
    k = len(problem.sides)
    m = model_rows - k
    nu = last.weights[:, m:].clamp(model.lower, model.upper)
    last = last._replace(weights=torch.cat([last.weights[:, :m], nu], 1))
    region_rows = region.duals + len(problem.bounds)
    if region_rows:
        work = members * (model_rows + region_rows) ** 2 * n
        scalar_suits = region.affine and problem.units is None
        if scalar_suits and work > _SCALAR_WORK and metric.spread(model.metric) <= _SCALAR_SPREAD:
            scalar = model._replace(metric=metric.scalar(model.metric))
            return face_step(region, scalar, last, isotropic=True)
        if work > _DENSE_WORK:
            return face_step(region, model, last)
    step, solved = dense_step(problem, model, last)
    if solved.all():
        return step
    # The pairs have skewed the metric too much for these rows, or the warm start has misled.
    model = select(model._replace(metric=metric.forget(model.metric, ~solved)), ~solved)
    cold = no_step(model.point, m, k, region)
    retry, retry_solved = dense_step(problem, model, cold)
    if not retry_solved.all():
        retry = choose(retry_solved, retry, face_step(region, model, cold))
    return put(step, ~solved, retry)


def penalties(old: Tensor, model: LocalModel, step: Step, memory: float) -> Tensor:
    """The next penalties `(B, k)`, with which `step` lowers the merit.

    A penalty keeps the share `memory` of its `old` value. A row that the step misses gets its
    price.
    """
    nu = step.weights[:, step.weights.shape[1] - old.shape[1] :].abs()
    wanted = (_PENALTY_MARGIN * nu).maximum(nu.lerp(old, memory))
    return wanted.where(nu < model.upper, nu)
