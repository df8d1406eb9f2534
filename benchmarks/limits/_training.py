"""Train one problem with AMPD, a Balancer or Cooper, and measure the result."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.limits._problems import Problem, load
from benchmarks.quality._tasks import Split
from torch_ampd import AMPD, Balancer, Limit

LR = 1e-2
# A run that observes does so this many times, evenly spaced.
OBSERVATIONS = 30
# A limit on each example is judged by this quantile of them.
QUANTILE = 0.95
# The sampling error of a quantity comes from its spread over this many parts of the data.
PARTS = 20

# The losses, the quantity and the rows of the next batch.
Forward = Callable[[], tuple[list[Tensor], Tensor, Tensor]]
Stepper = tuple[torch.optim.Optimizer, Callable[[], object]]


class Run(NamedTuple):
    """``method`` is "AMPD", "Balancer" (with Adam), "Cooper" or "Adam", which ignores the limit.

    The method sees the quantity and its sides multiplied by ``scale``. Cooper's multipliers
    ascend at ``rate``, through nuPI if ``proportional``, its K_p over its K_i, is not 0. It is
    given sides that are tighter by ``margin`` of their size. If it ``observes``, it is told the
    quantity on the validation data.
    """

    problem: str
    method: str
    seed: int
    scale: float = 1.0
    rate: float = 0.0
    proportional: float = 0.0
    margin: float = 0.0
    observes: bool = False


class Outcome(NamedTuple):
    """The sum of the tasks' losses, and each group's value, of the last iterate."""

    loss: float
    values: list[float]
    errors: list[float]  # The standard errors of those values.
    test_loss: float
    test_values: list[float]
    test_errors: list[float]


def _ours(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
    groups = len(problem.train.inputs) if problem.per_example else None
    limits = [Limit("limited", *_sides(problem, run), groups=groups)]
    if run.method == "AMPD":
        optimizer = balancer = AMPD(model.parameters(), lr=LR, constraints=limits)
    else:
        optimizer = _adam(model, forward)[0]
        balancer = Balancer(optimizer, constraints=limits)
    steps = itertools.count(1)

    def step() -> None:
        losses, values, rows = forward()
        entry = (rows, values) if groups else values
        optimizer.zero_grad()
        balancer.combine({**dict(enumerate(losses)), "limited": entry}).backward()
        optimizer.step()
        if run.observes and next(steps) % (problem.steps // OBSERVATIONS) == 0:
            with torch.no_grad():
                balancer.observe({"limited": problem.measure(model, problem.validation)[1]})

    return optimizer, step


def _sides(problem: Problem, run: Run) -> list[float | None]:
    inward = [(1, problem.lower), (-1, problem.upper)]
    return [s and run.scale * (s + sign * run.margin * abs(s)) for sign, s in inward]


def _adam(model: nn.Module, forward: Forward, *_: object) -> Stepper:
    optimizer = torch.optim.Adam(model.parameters(), lr=LR, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        sum(forward()[0]).backward()
        optimizer.step()

    return optimizer, step


def _cooper(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
    import cooper

    lower, upper = _sides(problem, run)
    multipliers = cooper.multipliers
    kind = multipliers.IndexedMultiplier if problem.per_example else multipliers.DenseMultiplier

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
                multiplier=kind(num_constraints=count),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            losses, values, rows = forward()
            features = rows if problem.per_example else None
            state = cooper.ConstraintState(violations(values), constraint_features=features)
            return cooper.CMPState(loss=sum(losses), observed_constraints={self.limit: state})

    with torch.no_grad(), torch.random.fork_rng():
        limited = Limited(len(violations(problem.measure(model, problem.train)[1])))
    primal, duals = _adam(model, forward)[0], limited.dual_parameters()
    dual = (
        cooper.optim.nuPI(duals, lr=run.rate, Kp=run.proportional, ema_nu=0.8, maximize=True)
        if run.proportional
        else torch.optim.SGD(duals, lr=run.rate, maximize=True)
    )
    both = cooper.optim.SimultaneousOptimizer
    return primal, both(cmp=limited, primal_optimizers=primal, dual_optimizers=dual).roll


def fit(problem: Problem, run: Run) -> nn.Module:
    """A seed gives every method the same initial weights and the same batches."""
    torch.manual_seed(run.seed)
    model, size = problem.model(), len(problem.train.inputs)
    epochs = [torch.randperm(size) for _ in range(problem.steps * problem.batch // size + 1)]
    batches = iter(torch.cat(epochs).split(problem.batch))

    def forward() -> tuple[list[Tensor], Tensor, Tensor]:
        losses, values = problem.measure(model, problem.train.select(rows := next(batches)))
        return losses, run.scale * values, rows

    build = {"AMPD": _ours, "Balancer": _ours, "Cooper": _cooper, "Adam": _adam}[run.method]
    optimizer, step = build(model, forward, problem, run)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, problem.steps)
    for _ in range(problem.steps):
        step()
        scheduler.step()
    return model


def train(run: Run) -> Outcome:
    problem = load(run.problem)
    model = fit(problem, run)
    return Outcome(*_judge(problem, model, problem.train), *_judge(problem, model, problem.test))


@torch.no_grad()
def _judge(problem: Problem, model: nn.Module, split: Split) -> tuple[float, list, list]:
    """The loss, the groups' values and their standard errors."""
    torch.manual_seed(0)
    losses, values = problem.measure(model, split)
    if problem.per_example:
        return float(sum(losses)), [values.quantile(QUANTILE).item()], [0.0]
    parts = torch.randperm(len(split.inputs)).chunk(PARTS)
    found = torch.stack([problem.measure(model, split.select(rows))[1] for rows in parts])
    errors = np.nanstd(found.numpy(), axis=0, ddof=1) / PARTS**0.5
    return float(sum(losses)), values.tolist(), errors.tolist()
