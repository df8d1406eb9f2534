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
    """Move to `new`, and update the metric and the objectives' scales."""
    model, step, L = model_of(state, problem, reference), state.step, state.merit.L
    pair, useful = curvature.pair(problem, model, step, state.share[:, None], new, L, state.wall)
    useful &= accepted
    if reference is None and L.shape[1] > 1:
        balanced = curvature.balance(L, model, step.weights, new, dot(*pair[:2]), state.guessed)
        L = choose(useful, balanced, L)
    learned = state.metric
    if (idle := accepted & ~useful).any():
        # A step that is lost in rounding teaches nothing, so the metric must give way.
        stiff = idle[:, None] & curvature.too_stiff(problem, model, pair)
        learned = metric.soften(metric.forget(learned, idle), stiff)
    if state.singular.any():
        mobility = singular_bounds.mobility(problem.region, new.point, state.singular)
        stretch = singular_bounds.mean_mobility(model.stretch.square(), mobility).sqrt()
        pair = pair.stretched(stretch)
    learned, merit = metric.learn(learned, useful, pair), state.merit._replace(L=L)
    if ((factor := metric.drift(learned)) != 1).any():
        # Only the products of L and the metric matter, and L has the wider range.
        learned, merit = metric.divide(learned, factor), Merit(L * factor, merit.penalties / factor)
        step = choose(
            factor[:, 0] == 1,
            step,
            no_step(new.point, L.shape[1], len(problem.sides), problem.region),
        )
    guessed = state.guessed & ~useful
    return state._replace(here=new, step=step, merit=merit, metric=learned, guessed=guessed)
