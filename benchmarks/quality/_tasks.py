"""What a workload is made of. Every metric is an error, so lower is better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk

Measure = Callable[[Tensor, Tensor], Tensor]


class Split(NamedTuple):
    inputs: Tensor
    targets: list[Tensor]


@dataclass(frozen=True)
class Task:
    name: str
    head: Callable[[int], nn.Module]
    loss: Measure
    metric: Measure


@dataclass(frozen=True)
class Workload:
    """Data and model. ``zero_sums`` marks groups of first-layer inputs, one group a row.

    Under constraints, each first-layer unit's weights on each group must sum to zero.
    """

    train: Split
    validation: Split
    test: Split
    tasks: list[Task]
    trunk: Callable[[], nn.Sequential]
    features: int
    zero_sums: Tensor | None = None

    def model(self) -> SharedTrunk:
        return SharedTrunk(self.trunk(), [task.head(self.features) for task in self.tasks])


class ScalarHead(nn.Linear):
    """Predicts one number. A fixed shift and scale let weights of order one reach its units."""

    def __init__(self, features: int, shift: float = 0.0, scale: float = 1.0) -> None:
        super().__init__(features, 1)
        self.shift, self.scale = shift, scale

    def forward(self, features: Tensor) -> Tensor:
        return self.shift + self.scale * super().forward(features).squeeze(1)


def classification(name: str, classes: int) -> Task:
    return Task(
        f"{name} (error %)",
        partial(nn.Linear, out_features=classes),
        F.cross_entropy,
        lambda logits, labels: 100 * (logits.argmax(1) != labels).float().mean(),
    )


def detection(name: str) -> Task:
    return Task(
        f"{name} (error %)",
        ScalarHead,
        F.binary_cross_entropy_with_logits,
        lambda logits, labels: 100 * ((logits > 0) != labels.bool()).float().mean(),
    )


def regression(name: str, unit: str, train_targets: Tensor, *, robust: bool = False) -> Task:
    """Fit a target in its own unit, by absolute error if ``robust`` and squared error if not."""
    head = partial(ScalarHead, shift=train_targets.mean().item(), scale=train_targets.std().item())
    if robust:
        return Task(f"{name} (MAE, {unit})", head, F.l1_loss, F.l1_loss)
    return Task(f"{name} (RMSE, {unit})", head, F.mse_loss, lambda x, y: F.mse_loss(x, y).sqrt())


def count(name: str, train_targets: Tensor) -> Task:
    """Fit the logarithm of a Poisson rate."""

    def deviance(log_rate: Tensor, counts: Tensor) -> Tensor:
        return 2 * (counts.xlogy(counts) - counts * log_rate - counts + log_rate.exp()).mean()

    head = partial(ScalarHead, shift=train_targets.mean().log().item())
    return Task(f"{name} (deviance)", head, deviance, deviance)
