"""The implicit step in a learned metric, with a line search, as a pure batched iteration.

`start` makes a `State` and `advance` returns the next, at the price of one evaluation. Every point
lies in the region. docs/adaptive-method.md explains the idea.
"""

import torch
from torch import Tensor

from torch_ampd._method import curvature, line_search, metric, singular_bounds
from torch_ampd._method.kkt import Residual, full_residual
from torch_ampd._method.learning import learn
from torch_ampd._method.line_search import Merit
from torch_ampd._method.model import no_step
from torch_ampd._method.problem import Oracle, Problem, Sample
from torch_ampd._method.propose import penalties, propose
from torch_ampd._method.state import State, model_of
from torch_ampd._utils.batch import choose

# No trial lies farther from its point than this many times the point's length, since a nearly flat
# model can propose a step of any length.
_FARTHEST = 100.0
# The first step rests on a guessed curvature and may be wrong by any factor. If it is rejected, it
# is cut as hard as a step that has had this many more rejections.
_GUESSED_REJECTIONS = 2
# Moving a side *relieves* a row if the row was missed by more than this share of the move, and less
# than this share of the miss is left.
_RELIEF = 0.1


def start(
    oracle: Oracle,
    problem: Problem,
    x0: Tensor,
    *,
    L: float | None = None,
    reference: Tensor | None = None,
) -> State:
    """The state at the projection of x0 `(B, n)`. `L` is a first estimate of the curvature.

    With a `reference` r `(B, m)`, here and in `advance`, the goal is to minimise max_j (f_j − r_j).
    Members that are not `finite` have an infinite residual and must not be advanced.
    """
    region = problem.region
    x = region.nearest(x0)
    singular = _no_singular_bounds(x)
    here = _evaluate(oracle, problem, x, singular)
    evaluations = 1
    singular, regular = singular_bounds.learn(region, here, singular, singular.any(2))
    if singular.any():
        here = _evaluate(oracle, problem, x, singular)
        evaluations = 2
    finite = here.finite
    m = here.values.shape[1] - len(problem.sides)
    # Zeros stand in for a member that is not finite, so that the batch can still be planned.
    usable = choose(finite, here, Sample(here.point, *map(torch.zeros_like, here[1:])))
    scales = curvature.guess(usable, m, problem.units_at(x))
    scales = scales if L is None else torch.full_like(scales, L)
    state = begin(problem, usable, scales, singular, regular, reference)
    return state._replace(
        here=usable._replace(values=here.values),
        residual=Residual(*(part.where(finite, torch.inf) for part in state.residual)),
        finite=finite,
        evaluations=state.evaluations + evaluations,
    )


def begin(
    problem: Problem,
    here: Sample,
    L: Tensor,
    singular: Tensor,
    regular: Tensor,
    reference: Tensor | None = None,
) -> State:
    """The state at an evaluated point of the region, with scales L `(B, m)` and an empty metric.

    `singular` and `regular` are as in `State`.
    """
    if reference is not None:
        # Dividing the objectives by different scales would change which f_j − r_j is largest.
        L = L.amax(1, keepdim=True).expand_as(L)
    x, m, k = here.point, L.shape[1], len(problem.sides)
    step = no_step(x, m, k, problem.region)
    zero = torch.zeros_like(x[:, 0])
    state = State(
        here,
        Residual(zero, zero),
        step.weights,
        step.xi,
        step,
        share=zero,
        rejections=zero.long(),
        wall=torch.zeros_like(x),
        merit=Merit(L, x.new_zeros(len(x), k)),
        ceiling=line_search.levels(here.values, problem.sides, reference),
        metric=metric.first(x, problem.units_at(x)),
        guessed=zero == 0,
        singular=singular,
        regular=regular,
        finite=zero == 0,
        evaluations=zero.long(),
    )
    return _plan(state, problem, reference)


def steepest(
    problem: Problem, here: Sample, L: Tensor | None = None, reference: Tensor | None = None
) -> State:
    """The state at evaluated points, whose step and multipliers are those of steepest descent."""
    if L is None:
        L = torch.ones_like(here.values[:, : here.values.shape[1] - len(problem.sides)])
    singular = _no_singular_bounds(here.point)
    return begin(problem, here, L, singular, singular.any(2), reference)


def certify(problem: Problem, here: Sample) -> Residual:
    """The KKT residual of evaluated points, with the multipliers of steepest descent."""
    return steepest(problem, here).residual


def advance(
    state: State, oracle: Oracle, problem: Problem, *, reference: Tensor | None = None
) -> State:
    """Evaluate one trial point. If it is accepted, learn from it and propose the next step."""
    here = state.here
    share = state.share[:, None]
    trial = _evaluate(oracle, problem, here.point.lerp(state.step.target, share), state.singular)
    rejections = state.rejections + _GUESSED_REJECTIONS * (state.guessed & trial.finite)
    accepted, ceiling, shortening, culprit = line_search.judge(
        problem, state.merit, here, trial, state.ceiling, rejections, reference, state.step.weights
    )
    singular, regular = singular_bounds.learn(problem.region, trial, state.singular, state.regular)
    if accepted.any():
        state = learn(state, problem, choose(accepted, trial, here), accepted, reference)

    wall = torch.zeros_like(state.wall)
    if not accepted.all():
        index = culprit[:, None, None]
        gradient_change = (trial.gradients - here.gradients).take_along_dim(index, dim=1)
        gradient_change = choose(trial.finite, gradient_change[:, 0], state.step.push)
        # The pairs show neither the edge of a domain nor an objective that has no weight.
        hidden_from_pairs = ~trial.finite | (state.merit.L.shape[1] > 1 and reference is None)
        at_a_wall = hidden_from_pairs & ~accepted
        wall = choose(at_a_wall, curvature.wall(state.step, state.share, gradient_change), wall)

    # A new singular bound changes the variables that the pairs were measured in.
    newly_singular = (singular != state.singular).any((1, 2))
    state = state._replace(
        share=state.share * shortening,
        wall=wall * ~newly_singular[:, None],
        rejections=(state.rejections + 1).masked_fill(accepted, 0),
        ceiling=choose(accepted, ceiling, state.ceiling),
        metric=metric.forget(state.metric, newly_singular)
        if newly_singular.any()
        else state.metric,
        singular=singular,
        regular=regular,
        finite=trial.finite,
        evaluations=state.evaluations + 1,
    )

    m = state.merit.L.shape[1]
    stale = accepted & curvature.outdated(state.here, m, state.metric.moves)
    if stale.any():
        state = choose(stale, restart(state, problem, reference), state)
    replanned = accepted | newly_singular
    if not replanned.any():
        return state
    fields = zip(_plan(state, problem, reference), state, strict=True)
    return State._make(old if new is old else choose(replanned, new, old) for new, old in fields)


def shift_rows(state: State, problem: Problem, change: Tensor) -> State | None:
    """The state after `change` `(k,)` is added to the nonlinear rows, as when their sides move.

    Returns `None` if the change relieves a row that was far from met. That row's price may have
    swamped the metric, so the caller should begin afresh.
    """
    values = state.here.values + torch.nn.functional.pad(change, (state.merit.L.shape[1], 0))
    before = problem.sides.violations(state.here.values)
    after = problem.sides.violations(values)
    if ((before > _RELIEF * change.abs()) & (after < _RELIEF * before)).any():
        return None
    state = state._replace(
        here=state.here._replace(values=values),
        ceiling=line_search.levels(values, problem.sides, None),
    )
    return _plan(state, problem, None)


def restart(state: State, problem: Problem, reference: Tensor | None) -> State:
    """Begin again at the same point. Only the counts and the distance travelled are kept."""
    here, old_metric = state.here, state.metric
    L = curvature.guess(here, state.merit.L.shape[1], problem.units_at(here.point))
    fresh = begin(problem, here, L, state.singular, state.regular, reference)
    empty = torch.zeros_like(old_metric.moves)
    blank_metric = fresh.metric._replace(moves=empty, changes=empty, travel=old_metric.travel)
    return fresh._replace(metric=blank_metric, finite=state.finite, evaluations=state.evaluations)


def _no_singular_bounds(x: Tensor) -> Tensor:
    return x.new_zeros(len(x), 2, x.shape[1], dtype=torch.bool)


def _evaluate(oracle: Oracle, problem: Problem, x: Tensor, singular: Tensor) -> Sample:
    """The sample at x, once x is kept off its singular bounds and rounded to the oracle's dtype."""
    box = singular_bounds.box(problem.region, singular, problem.eps)
    x = x.clamp(*box.unbind(1)).to(problem.dtype).double()
    return Sample(x, *oracle(x))


def _plan(state: State, problem: Problem, reference: Tensor | None) -> State:
    """Propose a step from `state.here`. The step's multipliers also give that point's residual."""
    model = model_of(state, problem, reference)
    step = propose(problem, model, state.step)
    L = state.merit.L
    m = L.shape[1]
    # The step's multipliers are for the objectives divided by L, and the user's are not.
    weights = torch.cat([step.certificate[:, :m] / L, step.certificate[:, m:]], 1)
    total = weights[:, :m].sum(1, keepdim=True)
    weights, xi = weights / total, step.xi / total
    farthest = _FARTHEST * model.point.norm(dim=1).clamp(min=1)
    return state._replace(
        residual=full_residual(problem, state.here, weights, xi),
        weights=weights,
        multipliers=xi,
        step=step,
        share=(farthest / step.move.norm(dim=1)).clamp(max=1).masked_fill(state.guessed, 1),
        merit=Merit(L, penalties(state.merit.penalties, model, step, problem.penalty_memory)),
    )
