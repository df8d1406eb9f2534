"""Train one model with one method, and measure it."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks._multitask import SharedTrunk
from benchmarks.quality._methods import BUILDERS, OURS, Batch, Setup, ZeroSums
from benchmarks.quality._tasks import Losses, Split
from benchmarks.quality._weightings import present
from benchmarks.quality._workloads import load
from examples.multitask_digits import warm_up_and_decay
from torch_ampd._optim.balancer.attachment import listener_of

FIRST_LOSS_ROWS = 2000
DIVERGED = "diverged"


@dataclass(frozen=True)
class Run:
    """Every setting of a training run.

    With ``task`` set, that task is trained alone. If ``rescaled``, the method sees each loss
    divided by its first value.
    """

    workload: str
    steps: int
    batch: int
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    constrained: bool = False
    task: int | None = None
    rescaled: bool = False
    lr: float = 1e-2
    seed: int = 0


@dataclass(frozen=True)
class Outcome:
    """Each task's metric and the final ‖Ax − b‖. All are infinite after a ``failure``."""

    validation: list[float]
    test: list[float]
    violation: float
    seconds: float
    failure: str | None = None
    weights: list[float] | None = None  # Those that a `Balancer`'s report gives for a rerun.


def train(run: Run) -> Outcome:
    """Train. A seed gives every method the same initial weights and the same batches.

    A peer's exception is its outcome. One from our own methods is a bug, so it is raised.
    """
    workload = load(run.workload)
    start = time.perf_counter()
    torch.manual_seed(run.seed)
    model = workload.model()
    batches = torch.randint(len(workload.train.inputs), (run.steps, run.batch))
    if run.task is not None:
        workload, model = (
            workload.alone(run.task),
            SharedTrunk(model.trunk, [model.heads[run.task]]),
        )

    constraint = None
    if run.constrained:
        assert workload.zero_sums is not None
        constraint = ZeroSums(next(model.parameters()), workload.zero_sums)
        constraint.project(constraint.weight)
    with torch.no_grad():
        sample = workload.train.select(batches.flatten()[:FIRST_LOSS_ROWS])
        first = present(workload.losses(model, sample)[0])[0].detach()

    def forward(examples: Split) -> tuple[Losses, Tensor]:
        losses, features = workload.losses(model, examples)
        if run.rescaled and isinstance(losses, Tensor):
            losses = losses / first
        elif run.rescaled:
            losses = [x if x is None else x / unit for x, unit in zip(losses, first, strict=True)]
        return losses, features

    def recompute(examples: Split) -> Losses:
        return forward(examples)[0]

    def clip(*_: Any) -> None:
        torch.nn.utils.clip_grad_norm_(model.parameters(), workload.clip)

    def failed(reason: str) -> Outcome:
        errors = [math.inf] * len(workload.metrics)
        return Outcome(errors, errors, math.inf, time.perf_counter() - start, reason)

    @torch.no_grad()
    def validate() -> dict[int, float]:
        return dict(enumerate(workload.observed(model)))

    units = torch.ones_like(first) if run.rescaled else first
    setup = Setup(model, run.lr, units, constraint, run.steps, validate)
    optimizer, update = BUILDERS[run.method](setup, **run.options)
    if workload.clip is not None:
        optimizer.register_step_pre_hook(clip)
    scheduler = warm_up_and_decay(optimizer, run.steps)
    for rows in batches:
        examples = workload.train.select(rows)
        losses, features = forward(examples)
        known = [losses.sum()] if isinstance(losses, Tensor) else losses
        values = [loss.item() for loss in known if loss is not None]
        if not all(map(math.isfinite, values)):
            return failed(DIVERGED)
        try:
            if values:
                update(Batch(losses, features, partial(recompute, examples)))
            else:  # An empty step, which the scheduler expects before its own.
                optimizer.zero_grad()
                optimizer.step()
        except Exception as error:
            if run.method in OURS:
                raise
            return failed(f"{type(error).__name__}: {error}")
        scheduler.step()

    seconds = time.perf_counter() - start
    with torch.no_grad():
        validation, test = (workload.errors(model, s) for s in (workload.validation, workload.test))
    if not all(map(math.isfinite, validation + test)):
        return failed(DIVERGED)
    violation = constraint.residual().norm().item() if constraint else 0.0
    weights = None
    if (balancer := listener_of(optimizer)) is not None:
        reported = balancer.report().weights
        weights = [reported.get(str(task), 0.0) for task in range(len(first))]
    return Outcome(validation, test, violation, seconds, weights=weights)
