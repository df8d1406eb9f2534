"""Build each method's optimizer and update for one model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk, fused_adam
from benchmarks.quality import _jacobians
from benchmarks.quality._ablation import switched_off
from benchmarks.quality._tasks import Losses
from benchmarks.quality._weightings import WEIGHTINGS, FixedWeights, Sum, present
from torch_ampd import AMPD, Balancer, LinearEquality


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
    steps: int = 0
    validate: Callable[[], dict[int, float]] = dict  # Gives each task's validation error.


class Batch(NamedTuple):
    """One step's losses, the trunk's output, and a way to take the same losses again."""

    losses: Losses
    features: Tensor
    recompute: Callable[[], Losses]


Stepper = tuple[torch.optim.Optimizer, Callable[[Batch], None]]


def _ours(
    setup: Setup,
    optimizer: torch.optim.Optimizer,
    balancer: AMPD | Balancer,
    observations: int,
    without: str | None,
) -> Stepper:
    """The tasks are observed so many times, evenly spaced. ``without`` names a part to ablate."""
    steps = itertools.count(1)

    def update(batch: Batch) -> None:
        optimizer.zero_grad()
        balancer.combine(batch.losses).backward()
        optimizer.step()
        if observations and next(steps) % (setup.steps // observations) == 0:
            balancer.observe(setup.validate())

    return optimizer, update if without is None else switched_off(without)(update)


def _with_rule(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with TorchJD's own object in place of a weighting's name."""
    if "weighting" not in options:
        return options
    return options | {"weighting": _jacobians.weighting(options["weighting"])}


def ampd(
    setup: Setup, observations: int = 0, without: str | None = None, **options: Any
) -> Stepper:
    sums, options = setup.constraint, _with_rule(options)
    constraints = [LinearEquality(sums.weight, sums.A, torch.zeros(len(sums.A)))] if sums else []
    optimizer = AMPD(setup.model.parameters(), setup.lr, constraints=constraints, **options)
    return _ours(setup, optimizer, optimizer, observations, without)


def _optimizer(model: nn.Module, lr: float, soap: bool) -> torch.optim.Optimizer:
    if not soap:
        return fused_adam(model, lr)
    from pytorch_optimizer import SOAP

    return SOAP(model.parameters(), lr, weight_decay=0.0)


def balancer(setup: Setup, soap: bool = False, observations: int = 0, **options: Any) -> Stepper:
    optimizer = _optimizer(setup.model, setup.lr, soap)
    return _ours(setup, optimizer, Balancer(optimizer, **_with_rule(options)), observations, None)


def _descend(optimizer: torch.optim.Optimizer, combine: Sum) -> Stepper:
    def update(batch: Batch) -> None:
        optimizer.zero_grad()
        combine(batch.losses).backward()
        optimizer.step()
        combine.after_step(batch.recompute)

    return optimizer, update


def adam(setup: Setup, weighting: str = "sum", soap: bool = False) -> Stepper:
    """Under a constraint, project both the gradient that Adam sees and the step's result."""
    combine = WEIGHTINGS[weighting](setup.first_losses)
    optimizer = _optimizer(nn.ModuleList([setup.model, combine]), setup.lr, soap)
    if sums := setup.constraint:
        optimizer.register_step_pre_hook(lambda *_: sums.project_gradient())
        optimizer.register_step_post_hook(lambda *_: sums.project(sums.weight))
    return _descend(optimizer, combine)


def fixed(setup: Setup, weights: Sequence[float]) -> Stepper:
    return _descend(fused_adam(setup.model, setup.lr), FixedWeights(weights))


def torchjd(setup: Setup, aggregator: str, soap: bool = False) -> Stepper:
    optimizer = _optimizer(setup.model, setup.lr, soap)
    descent = _jacobians.JacobianDescent(setup.model, _jacobians.aggregator(aggregator))

    def update(batch: Batch) -> None:
        optimizer.zero_grad()
        descent.backward(present(batch.losses)[0], batch.features)
        optimizer.step()

    return optimizer, update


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
    combine = WEIGHTINGS[weighting](setup.first_losses)
    primal = fused_adam(nn.ModuleList([setup.model, combine]), setup.lr)
    rate = dual_factor * 10 * setup.lr / len(sums.A)
    dual = (
        cooper.optim.nuPI(problem.dual_parameters(), lr=rate, Kp=torch.tensor(gain), maximize=True)
        if gain
        else torch.optim.SGD(problem.dual_parameters(), lr=rate, maximize=True)
    )
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)

    def update(batch: Batch) -> None:
        optimizer.roll({"loss": combine(batch.losses), "residual": sums.residual()})
        combine.after_step(batch.recompute)

    return primal, update


BUILDERS: dict[str, Callable[..., Stepper]] = {
    builder.__name__: builder for builder in (ampd, balancer, adam, fixed, torchjd, cooper)
}
OURS = (ampd.__name__, balancer.__name__)
