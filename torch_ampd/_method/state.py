"""The state of the adaptive iteration."""

from typing import NamedTuple

from torch import Tensor

from torch_ampd._method.kkt import Residual
from torch_ampd._method.line_search import Merit
from torch_ampd._method.metric import Metric
from torch_ampd._method.model import LocalModel, Step
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.propose import build_model


class State(NamedTuple):
    """Everything the iteration knows. Each tensor has the batch as its first dimension.

    The names of these fields, and of the fields of the records among them, are keys in the
    checkpoints of `FullBatchAMPD`.
    """

    here: Sample  # The last accepted point, exactly as it was evaluated.
    residual: Residual  # The KKT residual of `here`, with `weights` and `multipliers`.
    weights: Tensor  # (B, m + k): λ and ν, for the objectives in their own units.
    multipliers: Tensor  # (B, rows): ξ, on the user's linear rows.
    step: Step  # The step proposed from `here`.
    share: Tensor  # (B,): how much of the step the next trial takes.
    rejections: Tensor  # (B,): the trials rejected since `here` was accepted.
    wall: Tensor  # (B, n): the `curvature.wall` of the last trial if it was rejected, or zero.
    merit: Merit  # The objectives' scales and the nonlinear rows' penalties.
    ceiling: Tensor  # (B, m + k): a running mean of past levels, for `line_search.judge`.
    metric: Metric
    guessed: Tensor  # (B,): whether the metric has yet to see a move.
    singular: Tensor  # (B, 2, n): the lower and upper bounds to keep off.
    regular: Tensor  # (B, 2): whether some lower bound, and some upper one, has been harmless.
    finite: Tensor  # (B,): whether the last evaluation was finite.
    evaluations: Tensor  # (B,): the calls of the oracle so far.

    @property
    def kkt(self) -> Tensor:
        return self.residual.kkt


def model_of(state: State, problem: Problem, reference: Tensor | None) -> LocalModel:
    """The model at the state's point."""
    return build_model(problem, state.here, state.merit, state.metric, state.singular, reference)
