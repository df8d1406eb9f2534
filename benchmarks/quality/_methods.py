"""Build each method's optimizer and update for one model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks._multitask import (
    SharedTrunk,
    Update,
    ampd_update,
    autojac_update,
    fused_adam,
    scalar_update,
)
from torch_ampd import AMPD, LinearEquality

RUNNING_MEAN_DECAY = 0.95


class ZeroSums:
    """The constraint A x = 0 on the first layer's weights."""

    def __init__(self, weight: Tensor, groups: Tensor) -> None:
        self.weight = weight
        self.A = torch.block_diag(*[groups] * len(weight))
        self._inverse = torch.linalg.pinv(self.A.double()).float()

    def residual(self) -> Tensor:
        return self.A @ self.weight.flatten()

    @torch.no_grad()
    def project(self, tensor: Tensor) -> None:
        tensor -= (self._inverse @ (self.A @ tensor.flatten())).view_as(tensor)

    def project_gradient(self) -> None:
        assert self.weight.grad is not None
        self.project(self.weight.grad)


class Setup(NamedTuple):
    model: SharedTrunk
    lr: float
    first_losses: Tensor
    constraint: ZeroSums | None


Stepper = tuple[torch.optim.Optimizer, Update]


def combination(weighting: str, first_losses: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the plain sum, or the mean of the losses over their first or running values."""
    running = first_losses.clone()

    def over_running_mean(losses: Tensor) -> Tensor:
        total = (losses / running.clone()).mean()
        running.lerp_(losses.detach(), 1 - RUNNING_MEAN_DECAY)
        return total

    combinations: dict[str, Callable[[Tensor], Tensor]] = {
        "sum": torch.sum,
        "first": lambda losses: (losses / first_losses).mean(),
        "running": over_running_mean,
    }
    return combinations[weighting]


def ampd(setup: Setup, **options: Any) -> Stepper:
    sums = setup.constraint
    constraints = [LinearEquality(sums.weight, sums.A, torch.zeros(len(sums.A)))] if sums else []
    optimizer = AMPD(setup.model.parameters(), setup.lr, constraints=constraints, **options)
    return optimizer, ampd_update(optimizer)


def adam(setup: Setup, weighting: str = "sum") -> Stepper:
    """Under a constraint, project both the gradient that Adam sees and the step's result."""
    optimizer = fused_adam(setup.model, setup.lr)
    if sums := setup.constraint:
        optimizer.register_step_pre_hook(lambda *_: sums.project_gradient())
        optimizer.register_step_post_hook(lambda *_: sums.project(sums.weight))
    return optimizer, scalar_update(optimizer, combination(weighting, setup.first_losses))


def torchjd(setup: Setup, aggregator: str) -> Stepper:
    optimizer = fused_adam(setup.model, setup.lr)
    return optimizer, autojac_update(setup.model, optimizer, aggregator)


def cooper(setup: Setup, weighting: str, dual_factor: float = 1.0, gain: float = 0.0) -> Stepper:
    """Follow Cooper's FAQ: a Lagrangian, dual-primal alternation, and gradient ascent or nuPI.

    The dual rate is ``dual_factor`` times the FAQ's rule of thumb. A proportional ``gain`` above
    zero selects nuPI, the FAQ's remedy for oscillating multipliers.
    """
    import cooper

    sums = setup.constraint
    assert sums is not None

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self, rows: int) -> None:
            super().__init__()
            self.sums = cooper.Constraint(
                constraint_type=cooper.ConstraintType.EQUALITY,
                multiplier=cooper.multipliers.DenseMultiplier(num_constraints=rows),
            )

        def compute_cmp_state(self, loss: Tensor, residual: Tensor) -> cooper.CMPState:
            observed = {self.sums: cooper.ConstraintState(violation=residual)}
            return cooper.CMPState(loss=loss, observed_constraints=observed)

    problem = Problem(len(sums.A))
    primal = fused_adam(setup.model, setup.lr)
    rate = dual_factor * 10 * setup.lr / len(sums.A)
    dual = (
        cooper.optim.nuPI(problem.dual_parameters(), lr=rate, Kp=torch.tensor(gain), maximize=True)
        if gain
        else torch.optim.SGD(problem.dual_parameters(), lr=rate, maximize=True)
    )
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)
    combine = combination(weighting, setup.first_losses)

    def update(losses: list[Tensor], _features: Tensor) -> None:
        optimizer.roll({"loss": combine(torch.stack(losses)), "residual": sums.residual()})

    return primal, update


BUILDERS: dict[str, Callable[..., Stepper]] = {
    builder.__name__: builder for builder in (ampd, adam, torchjd, cooper)
}
