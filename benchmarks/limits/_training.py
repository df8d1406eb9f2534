"""Train one problem with one method, and measure the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, LRScheduler

from benchmarks.limits._ablation import switched_off
from benchmarks.limits._catalogue import load
from benchmarks.limits._methods import METHODS, Run, Stepper
from benchmarks.limits._problems import Problem
from benchmarks.quality._tasks import Split

# A limit on each example is judged by this quantile of them.
QUANTILE = 0.95
# The sampling error of a quantity comes from its spread over this many parts of the data.
PARTS = 20


class Outcome(NamedTuple):
    """The sum of the tasks' losses, and each group's value, of the last iterate."""

    loss: float
    values: list[float]
    errors: list[float]  # The standard errors of those values.
    test_loss: float
    test_values: list[float]
    test_errors: list[float]
    warnings: Sequence[str] = ()  # Those about the limit.


def _schedule(optimizer: Optimizer, problem: Problem) -> LRScheduler:
    steps, warm_up = problem.steps, problem.warm_up
    if not warm_up:
        return CosineAnnealingLR(optimizer, steps)
    return LambdaLR(optimizer, lambda t: min(t / warm_up, (steps - t) / (steps - warm_up)))


def fit(problem: Problem, run: Run, method: Callable[..., Stepper] | None = None) -> nn.Module:
    """A seed gives every method the same initial weights and the same batches.

    A `method` takes the place of the one that the run names.
    """
    torch.manual_seed(run.seed)
    model, size = problem.model(), len(problem.train.inputs)
    epochs = [torch.randperm(size) for _ in range(problem.steps * problem.batch // size + 1)]
    batches = iter(torch.cat(epochs).split(problem.batch))

    def forward() -> tuple[list[Tensor], Tensor, Tensor]:
        losses, values = problem.measure(model, problem.train.select(rows := next(batches)))
        return losses, run.scale * values, rows

    optimizers, step = (method or METHODS[run.method])(model, forward, problem, run)
    schedules = [_schedule(optimizer, problem) for optimizer in optimizers]
    for count in range(problem.steps):
        step(count)
        for schedule in schedules:
            schedule.step()
    return model


def train(run: Run) -> Outcome:
    problem = load(run.problem)
    with warnings.catch_warnings(record=True) as caught, switched_off(run.without):
        warnings.simplefilter("always")
        model = fit(problem, run)
    told = [str(warning.message) for warning in caught if "'limited'" in str(warning.message)]
    judged = (*judge(problem, model, problem.train), *judge(problem, model, problem.test))
    return Outcome(*judged, told)


@torch.no_grad()
def judge(problem: Problem, model: nn.Module, split: Split) -> tuple[float, list, list]:
    """The loss, the groups' values and their standard errors."""
    torch.manual_seed(0)
    losses, values = problem.measure(model, split)
    if problem.per_example:
        return float(sum(losses)), [values.quantile(QUANTILE).item()], [0.0]
    parts = torch.randperm(len(split.inputs)).chunk(PARTS)
    found = torch.stack([problem.measure(model, split.select(rows))[1] for rows in parts])
    errors = np.nanstd(found.numpy(), axis=0, ddof=1) / PARTS**0.5
    return float(sum(losses)), values.tolist(), errors.tolist()
