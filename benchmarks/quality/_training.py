"""Train one model with one method, and measure it."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from benchmarks._multitask import SharedTrunk
from benchmarks.quality._methods import BUILDERS, Setup, ZeroSums
from benchmarks.quality._tasks import Measure, Split
from benchmarks.quality._workloads import load
from examples.multitask_digits import warm_up_and_decay

FIRST_LOSS_ROWS = 2000


@dataclass(frozen=True)
class Run:
    """Every setting of a training run. With ``task`` set, that task is trained alone."""

    workload: str
    steps: int
    batch: int
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    constrained: bool = False
    task: int | None = None
    lr: float = 1e-2
    seed: int = 0


@dataclass(frozen=True)
class Outcome:
    """Each task's metric and the final ‖Ax − b‖. All are infinite if the run diverged."""

    validation: list[float]
    test: list[float]
    violation: float
    seconds: float


def train(run: Run) -> Outcome:
    """Train. A seed gives every method the same initial weights and the same batches."""
    workload = load(run.workload)
    start = time.perf_counter()
    torch.manual_seed(run.seed)
    model = workload.model()
    batches = torch.randint(len(workload.train.inputs), (run.steps, run.batch))
    chosen = range(len(workload.tasks)) if run.task is None else [run.task]
    model = SharedTrunk(model.trunk, [model.heads[i] for i in chosen])
    losses = [task.loss for task in workload.tasks]
    metrics = [task.metric for task in workload.tasks]

    def measure(
        measures: list[Measure], split: Split, rows: Tensor | slice = slice(None)
    ) -> tuple[list[Tensor], Tensor]:
        outputs, features = model(split.inputs[rows])
        pairs = zip(chosen, outputs, strict=True)
        return [measures[i](output, split.targets[i][rows]) for i, output in pairs], features

    @torch.no_grad()
    def score(split: Split) -> list[float]:
        values = [value.item() for value in measure(metrics, split)[0]]
        return [value if math.isfinite(value) else math.inf for value in values]

    constraint = None
    if run.constrained:
        assert workload.zero_sums is not None
        constraint = ZeroSums(next(model.parameters()), workload.zero_sums)
        constraint.project(constraint.weight)
    with torch.no_grad():
        first = torch.stack(measure(losses, workload.train, batches.flatten()[:FIRST_LOSS_ROWS])[0])
    optimizer, update = BUILDERS[run.method](Setup(model, run.lr, first, constraint), **run.options)
    scheduler = warm_up_and_decay(optimizer, run.steps)

    for rows in batches:
        values, features = measure(losses, workload.train, rows)
        if not torch.stack(values).isfinite().all():
            failed = [math.inf] * len(chosen)
            return Outcome(failed, failed, math.inf, time.perf_counter() - start)
        update(values, features)
        scheduler.step()

    violation = constraint.residual().norm().item() if constraint else 0.0
    seconds = time.perf_counter() - start
    return Outcome(score(workload.validation), score(workload.test), violation, seconds)
