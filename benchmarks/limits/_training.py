"""Train one problem with AMPD, a Balancer or Cooper, and measure the result."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.limits._problems import Problem, load
from torch_ampd import AMPD, Balancer, Limit

STEPS, LR = 600, 1e-2
# The sampling error of a quantity comes from its spread over this many parts of the data.
PARTS = 10

Forward = Callable[[], tuple[list[Tensor], Tensor]]
Side = float | None


class Run(NamedTuple):
    """``method`` is "AMPD", "Balancer" (with Adam), "Cooper" or "Adam", which ignores the limit.

    The method sees the quantity and its sides multiplied by ``scale``. Cooper's multipliers
    ascend at ``rate``, through nuPI if ``proportional``, its K_p over its K_i, is not 0.
    """

    problem: str
    method: str
    seed: int
    scale: float = 1.0
    rate: float = 0.0
    proportional: float = 0.0


class Outcome(NamedTuple):
    """The sum of the tasks' losses, and each group's value, of the last iterate."""

    loss: float
    values: list[float]
    errors: list[float]  # The standard errors of those values.
    test_loss: float
    test_values: list[float]


def _ours(
    model: nn.Module, forward: Forward, lower: Side, upper: Side, run: Run
) -> tuple[torch.optim.Optimizer, Callable[[], object]]:
    limits = [Limit("limited", lower, upper)]
    if run.method == "AMPD":
        optimizer = balancer = AMPD(model.parameters(), lr=LR, constraints=limits)
    else:
        optimizer = _adam(model, forward)[0]
        balancer = Balancer(optimizer, constraints=limits)

    def step() -> None:
        losses, values = forward()
        optimizer.zero_grad()
        balancer.combine({**dict(enumerate(losses)), "limited": values}).backward()
        optimizer.step()

    return optimizer, step


def _adam(model: nn.Module, forward: Forward, *_: object) -> tuple[torch.optim.Optimizer, Callable]:
    optimizer = torch.optim.Adam(model.parameters(), lr=LR, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        sum(forward()[0]).backward()
        optimizer.step()

    return optimizer, step


def _cooper(
    model: nn.Module, forward: Forward, lower: Side, upper: Side, run: Run
) -> tuple[torch.optim.Optimizer, Callable[[], object]]:
    import cooper

    def violations(values: Tensor) -> Tensor:
        sides = [(1, upper)] if lower == upper else [(1, upper), (-1, lower)]
        parts = [sign * (values - side) for sign, side in sides if side is not None]
        return torch.cat(parts).nan_to_num(nan=0.0)  # An absent group leaves its multiplier alone.

    class Limited(cooper.ConstrainedMinimizationProblem):
        def __init__(self, count: int) -> None:
            super().__init__()
            kinds = cooper.ConstraintType
            self.limit = cooper.Constraint(
                kinds.EQUALITY if lower == upper else kinds.INEQUALITY,
                multiplier=cooper.multipliers.DenseMultiplier(num_constraints=count),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            losses, values = forward()
            state = cooper.ConstraintState(violation=violations(values))
            return cooper.CMPState(loss=sum(losses), observed_constraints={self.limit: state})

    problem = load(run.problem)
    with torch.no_grad(), torch.random.fork_rng():
        limited = Limited(len(violations(problem.measure(model, problem.test)[1])))
    primal, duals = _adam(model, forward)[0], limited.dual_parameters()
    dual = (
        cooper.optim.nuPI(duals, lr=run.rate, Kp=run.proportional, ema_nu=0.8, maximize=True)
        if run.proportional
        else torch.optim.SGD(duals, lr=run.rate, maximize=True)
    )
    both = cooper.optim.SimultaneousOptimizer
    return primal, both(cmp=limited, primal_optimizers=primal, dual_optimizers=dual).roll


def train(run: Run) -> Outcome:
    """A seed gives every method the same initial weights and the same batches."""
    problem = load(run.problem)
    torch.manual_seed(run.seed)
    model, size = problem.model(), len(problem.train.inputs)
    epochs = [torch.randperm(size) for _ in range(STEPS * problem.batch // size + 1)]
    batches = iter(torch.cat(epochs).split(problem.batch))

    def forward() -> tuple[list[Tensor], Tensor]:
        losses, values = problem.measure(model, problem.train.select(next(batches)))
        return losses, run.scale * values

    sides = (side if side is None else run.scale * side for side in (problem.lower, problem.upper))
    build = {"AMPD": _ours, "Balancer": _ours, "Cooper": _cooper, "Adam": _adam}[run.method]
    optimizer, step = build(model, forward, *sides, run)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        step()
        scheduler.step()
    return _evaluate(problem, model)


@torch.no_grad()
def _evaluate(problem: Problem, model: nn.Module) -> Outcome:
    torch.manual_seed(0)
    losses, values = problem.measure(model, problem.train)
    test_losses, test_values = problem.measure(model, problem.test)
    parts = torch.randperm(len(problem.train.inputs)).chunk(PARTS)
    spread = torch.stack([problem.measure(model, problem.train.select(p))[1] for p in parts]).std(0)
    errors = (spread / PARTS**0.5).tolist()
    loss, test_loss = float(sum(losses)), float(sum(test_losses))
    return Outcome(loss, values.tolist(), errors, test_loss, test_values.tolist())
