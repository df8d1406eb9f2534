"""What a step reports about itself."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from torch import Tensor

from torch_ampd._core.host import cpu_vector


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """A record of one step, made from the gradients that the step already had.

    Attributes:
        step: How many steps have been taken, this one included.
        tasks: The task names. Losses given as a list or a tensor are named "0", "1" and so on.
        losses: One value for each task, in float64 on the CPU. NaN for a task that sat out.
        weights: The task weights λ, which sum to 1. Zero for a task that sat out.
        feasibility: ‖Ax − b‖ after the step, with any violation of inequalities, bounds
            and limits.
        stationarity: ‖Gᵀλ + Aᵀξ‖ where the gradients were taken, with complementarity.
        alpha: The step size α.
        gamma: The primal scaling γ.
        theta: The dual scaling θ.
        limits: By name, the values `(groups,)` of each limited entry in this step. NaN for a
            group that was absent.
        multipliers: By name, each limit's multipliers `(groups,)`, in the units of the losses:
            positive at an upper side, negative at a lower one, and zero while it is slack.
    """

    step: int
    tasks: tuple[str, ...]
    losses: Tensor
    weights: Tensor
    feasibility: float
    stationarity: float
    alpha: float
    gamma: float
    theta: float
    limits: dict[str, Tensor] = field(default_factory=dict)
    multipliers: dict[str, Tensor] = field(default_factory=dict)

    @property
    def kkt(self) -> float:
        """The KKT residual: the Euclidean norm of its two parts."""
        return math.hypot(self.feasibility, self.stationarity)


def spread(names: Iterable[str], values: dict[str, float], missing: float) -> Tensor:
    """One entry for each name, for a diagnostics record."""
    return cpu_vector([values.get(name, missing) for name in names])
