"""How an accepted point changes the state."""

from torch import Tensor

from torch_ampd._method import curvature, metric, singular_bounds
from torch_ampd._method.line_search import Merit
from torch_ampd._method.model import no_step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.state import State, model_of
from torch_ampd._utils.batch import choose, dot


def learn(
    state: State, problem: Problem, new: Sample, accepted: Tensor, reference: Tensor | None
) -> State:
    """Move to `new`, and update the metric and the objectives' scales.

    `accepted` `(B,)` marks the members that moved. For the others, `new` must be their old point.
    """
    model = model_of(state, problem, reference)
    step, L = state.step, state.merit.L
    pair, useful = curvature.pair(problem, model, step, state.share[:, None], new, L, state.wall)
    useful &= accepted
    if reference is None and L.shape[1] > 1:
        balanced = curvature.balance(
            L, model, step.weights, new, dot(pair.s, pair.y), state.guessed
        )
        L = choose(useful, balanced, L)
    new_metric = state.metric
    idle = accepted & ~useful
    if idle.any():
        # A step that is lost in rounding teaches nothing, so the metric must give way.
        stiff = idle[:, None] & curvature.too_stiff(problem, model, pair)
        new_metric = metric.soften(metric.forget(new_metric, idle), stiff)
    if state.singular.any():
        mobility = singular_bounds.mobility(problem.region, new.point, state.singular)
        stretch = singular_bounds.mean_mobility(model.stretch.square(), mobility).sqrt()
        pair = pair.stretched(stretch)
    new_metric = metric.learn(new_metric, useful, pair)
    merit = state.merit._replace(L=L)
    factor = metric.drift(new_metric)
    if (factor != 1).any():
        # Only the products of L and the metric matter, and L has the wider range.
        new_metric = metric.divide(new_metric, factor)
        merit = Merit(L * factor, merit.penalties / factor)
        # The last step's multipliers are in the old scale, so they are no warm start.
        cold_start = no_step(new.point, L.shape[1], len(problem.sides), problem.region)
        step = choose(factor[:, 0] == 1, step, cold_start)
    guessed = state.guessed & ~useful
    return state._replace(here=new, step=step, merit=merit, metric=new_metric, guessed=guessed)
