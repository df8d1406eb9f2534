"""The implicit step in a learned metric, with a line search, as a pure batched iteration.

`start` makes a `State` and `advance` returns the next, at the price of one evaluation. Every point
lies in the region. docs/adaptive-method.md has the rules.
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

# No trial lies farther from its point than this many times the point's length.
_FARTHEST = 100.0
# A guessed step may be wrong by any factor, so it is cut as if after this many rejections.
_GUESSED_REJECTIONS = 2
# A side's move relieves a row that was missed by this share of it, and keeps less of that miss.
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
    region, x = problem.region, problem.region.nearest(x0)
    singular = _no_singular_bounds(x)
    here, evaluations = _evaluate(oracle, problem, x, singular), 1
    singular, regular = singular_bounds.learn(region, here, singular, singular.any(2))
    if singular.any():
        here, evaluations = _evaluate(oracle, problem, x, singular), 2
    finite, m = here.finite, here.values.shape[1] - len(problem.sides)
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
    """The state at an evaluated point of the region, with curvatures L `(B, m)` and no memory."""
    if reference is not None:
        L = L.amax(1, keepdim=True).expand_as(L)
    x, m, k = here.point, L.shape[1], len(problem.sides)
    step, zero = no_step(x, m, k, problem.region), torch.zeros_like(x[:, 0])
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
    """The residual of evaluated points."""
    return steepest(problem, here).residual


def advance(
    state: State, oracle: Oracle, problem: Problem, *, reference: Tensor | None = None
) -> State:
    """Evaluate one trial point. If it is accepted, learn from it and propose the next step."""
    here, share = state.here, state.share[:, None]
    trial = _evaluate(oracle, problem, here.point.lerp(state.step.target, share), state.singular)
    rejections = state.rejections + _GUESSED_REJECTIONS * (state.guessed & trial.finite)
    accepted, ceiling, factor, culprit = line_search.judge(
        problem, state.merit, here, trial, state.ceiling, rejections, reference, state.step.weights
    )
    singular, regular = singular_bounds.learn(problem.region, trial, state.singular, state.regular)
    if accepted.any():
        state = learn(state, problem, choose(accepted, trial, here), accepted, reference)
    wall = torch.zeros_like(state.wall)
    if not accepted.all():
        change = (trial.gradients - here.gradients).take_along_dim(culprit[:, None, None], dim=1)
        change = choose(trial.finite, change[:, 0], state.step.push)
        unseen = ~trial.finite | (state.merit.L.shape[1] > 1 and reference is None)
        wall = choose(unseen & ~accepted, curvature.wall(state.step, state.share, change), wall)
    # A new singular bound changes the variables that the pairs were measured in.
    changed = (singular != state.singular).any((1, 2))
    state = state._replace(
        share=state.share * factor,
        wall=wall * ~changed[:, None],
        rejections=(state.rejections + 1).masked_fill(accepted, 0),
        ceiling=choose(accepted, ceiling, state.ceiling),
        metric=metric.forget(state.metric, changed) if changed.any() else state.metric,
        singular=singular,
        regular=regular,
        finite=trial.finite,
        evaluations=state.evaluations + 1,
    )
    m = state.merit.L.shape[1]
    if (stale := accepted & curvature.outdated(state.here, m, state.metric.moves)).any():
        state = choose(stale, restart(state, problem, reference), state)
    if not (anew := accepted | changed).any():
        return state
    pairs = zip(_plan(state, problem, reference), state, strict=True)
    return State._make(old if new is old else choose(anew, new, old) for new, old in pairs)


def shift_rows(state: State, problem: Problem, change: Tensor) -> State | None:
    """The state after `change` `(k,)` is added to the nonlinear rows, as when their sides move.

    `None` if that relieves a row which was far from met: its price may have swamped the metric.
    """
    values = state.here.values + torch.nn.functional.pad(change, (state.merit.L.shape[1], 0))
    before, after = (problem.sides.violations(v) for v in (state.here.values, values))
    if ((before > _RELIEF * change.abs()) & (after < _RELIEF * before)).any():
        return None
    state = state._replace(
        here=state.here._replace(values=values),
        ceiling=line_search.levels(values, problem.sides, None),
    )
    return _plan(state, problem, None)


def restart(state: State, problem: Problem, reference: Tensor | None) -> State:
    """Begin again at the same point. Only the counts and the distance travelled are kept."""
    here, old = state.here, state.metric
    L = curvature.guess(here, state.merit.L.shape[1], problem.units_at(here.point))
    new = begin(problem, here, L, state.singular, state.regular, reference)
    empty = torch.zeros_like(old.moves)
    blank = new.metric._replace(moves=empty, changes=empty, travel=old.travel)
    return new._replace(metric=blank, finite=state.finite, evaluations=state.evaluations)


def _no_singular_bounds(x: Tensor) -> Tensor:
    return x.new_zeros(len(x), 2, x.shape[1], dtype=torch.bool)


def _evaluate(oracle: Oracle, problem: Problem, x: Tensor, singular: Tensor) -> Sample:
    box = singular_bounds.box(problem.region, singular, problem.eps)
    x = x.clamp(*box.unbind(1)).to(problem.dtype).double()
    return Sample(x, *oracle(x))


def _plan(state: State, problem: Problem, reference: Tensor | None) -> State:
    """Propose a step from `here`, whose multipliers also certify that point."""
    model, L = model_of(state, problem, reference), state.merit.L
    step, m = propose(problem, model, state.step), L.shape[1]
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
