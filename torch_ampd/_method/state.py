"""The state of the adaptive iteration."""

from typing import NamedTuple

from torch import Tensor

from torch_ampd._method.kkt import Residual
from torch_ampd._method.line_search import Merit
from torch_ampd._method.metric import Metric
from torch_ampd._method.model import Model, Step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.propose import build_model


class State(NamedTuple):
    """Everything the iteration knows. Each tensor has the batch as its first dimension."""

    here: Sample  # The last accepted point, exactly as it was evaluated.
    residual: Residual  # Its residual, with `weights` and `multipliers`.
    weights: Tensor  # (B, m + k): λ, and then the multipliers of the nonlinear rows.
    multipliers: Tensor  # (B, rows): ξ, on the user's linear rows.
    step: Step  # The step proposed from it.
    share: Tensor  # (B,): how much of the step the next trial takes.
    rejections: Tensor  # (B,): the trials since it was accepted.
    wall: Tensor  # (B, n): see `curvature.wall`. Zero if there were none.
    merit: Merit
    ceiling: Tensor  # (B, m + k): see `line_search.judge`.
    metric: Metric
    guessed: Tensor  # (B,): whether the metric has yet to see a move.
    singular: Tensor  # (B, 2, n): the lower and upper bounds to keep off.
    regular: Tensor  # (B, 2): whether some lower, some upper bound has been harmless.
    finite: Tensor  # (B,): whether the last evaluation was.
    evaluations: Tensor  # (B,)

    @property
    def kkt(self) -> Tensor:
        return self.residual.kkt


def model_of(state: State, problem: Problem, reference: Tensor | None) -> Model:
    """The model at the state's point."""
    return build_model(problem, state.here, state.merit, state.metric, state.singular, reference)
