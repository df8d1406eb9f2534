"""What a workload is made of. Every metric is an error, so lower is better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk

Measure = Callable[[Tensor, Tensor], Tensor]
# One loss a task, or None for a task that has no label in the batch. Hundreds come as a vector.
Losses = list[Tensor | None] | Tensor


class Split(NamedTuple):
    inputs: Tensor
    targets: list[Tensor]

    def select(self, rows: Tensor) -> Split:
        inputs, *targets = (column.index_select(0, rows) for column in (self.inputs, *self.targets))
        return Split(inputs, targets)


def deal(whole: Split) -> tuple[Split, Split, Split]:
    """Return two thirds of the rows for training, and a sixth each for validation and test."""
    sixth = len(whole.inputs) // 6
    rows = torch.randperm(6 * sixth, generator=torch.Generator().manual_seed(0))
    train, validation, test = map(whole.select, rows.split([4 * sixth, sixth, sixth]))
    return train, validation, test


@dataclass(frozen=True)
class Task:
    name: str
    head: Callable[[int], nn.Module]
    loss: Measure
    metric: Measure


@dataclass(frozen=True)
class Workload:
    """Data and model. ``zero_sums`` marks groups of first-layer inputs, one group a row.

    Under constraints, each first-layer unit's weights on each group must sum to zero. If
    ``sparse``, a target of NaN is a missing label. With ``scored``, only that many tasks count, and
    the rest are auxiliaries. Every method's gradient is clipped to a norm of ``clip``, if given.
    Workloads are pickled, so they hold no lambdas.
    """

    train: Split
    validation: Split
    test: Split
    tasks: list[Task]
    trunk: Callable[[], nn.Sequential]
    features: int
    zero_sums: Tensor | None = None
    sparse: bool = False
    scored: int | None = None
    clip: float | None = None

    @property
    def metrics(self) -> list[str]:
        """The names of what ``errors`` returns."""
        return [task.name for task in self.tasks[: self.scored]]

    @property
    def loss_count(self) -> int:
        return len(self.losses(self.model(), self.train.select(torch.arange(2)))[0])

    def model(self) -> SharedTrunk:
        return SharedTrunk(self.trunk(), [task.head(self.features) for task in self.tasks])

    def alone(self, task: int) -> Workload:
        """Return the workload with only one of its tasks."""
        train, validation, test = (
            Split(split.inputs, [split.targets[task]])
            for split in (self.train, self.validation, self.test)
        )
        return replace(
            self, train=train, validation=validation, test=test, tasks=[self.tasks[task]]
        )

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        """Return each task's loss, and the trunk's output."""
        outputs, features = model(batch.inputs)
        return self._measure([task.loss for task in self.tasks], outputs, batch), features

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        return self._each_error(model, split)[: self.scored]

    def observed(self, model: SharedTrunk) -> list[float]:
        """Return each task's validation error, or its loss where it has no error of its own."""
        if self.tasks:
            return self._each_error(model, self.validation)
        return [loss.item() for loss in self.losses(model, self.validation)[0]]

    def _each_error(self, model: SharedTrunk, split: Split) -> list[float]:
        values = self._measure([task.metric for task in self.tasks], model(split.inputs)[0], split)
        return list(map(float, values))

    def _measure(self, measures: list[Measure], outputs: list[Tensor], split: Split) -> Losses:
        values: Losses = []
        for measure, output, target in zip(measures, outputs, split.targets, strict=True):
            if self.sparse and target.ndim == 1:
                known = ~target.isnan()
                output, target = output[known], target[known]
            values.append(measure(output, target) if len(target) else None)
        return values


class ScalarHead(nn.Linear):
    """Predicts one number. A fixed shift and scale let weights of order one reach its units."""

    def __init__(self, features: int, shift: float = 0.0, scale: float = 1.0) -> None:
        super().__init__(features, 1)
        self.shift, self.scale = shift, scale

    def forward(self, features: Tensor) -> Tensor:
        output = super().forward(features).squeeze(1)
        if self.scale != 1:  # On models this small, each operation skipped saves a few per cent.
            output = self.scale * output
        return self.shift + output if self.shift else output


def classification(name: str, classes: int) -> Task:
    head = partial(nn.Linear, out_features=classes)
    return Task(f"{name} (error %)", head, cross_entropy, _class_error)


def detection(name: str) -> Task:
    loss = F.binary_cross_entropy_with_logits
    return Task(f"{name} (error %)", ScalarHead, loss, _detection_error)


def regression(name: str, unit: str, train_targets: Tensor, *, robust: bool = False) -> Task:
    """Fit a target in its own unit, by absolute error if ``robust`` and squared error if not."""
    known = train_targets[~train_targets.isnan()]
    head = partial(ScalarHead, shift=known.mean().item(), scale=known.std().item())
    if robust:
        return Task(f"{name} (MAE, {unit})", head, F.l1_loss, F.l1_loss)
    return Task(f"{name} (RMSE, {unit})", head, F.mse_loss, _root_mean_square_error)


def count(name: str, train_targets: Tensor) -> Task:
    """Fit the logarithm of a Poisson rate."""
    head = partial(ScalarHead, shift=train_targets.mean().log().item())
    return Task(f"{name} (deviance)", head, _deviance, _deviance)


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(logits, labels.long())


def _class_error(logits: Tensor, labels: Tensor) -> Tensor:
    return 100 * (logits.argmax(1) != labels).float().mean()


def _detection_error(logits: Tensor, labels: Tensor) -> Tensor:
    return 100 * ((logits > 0) != labels.bool()).float().mean()


def _root_mean_square_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return F.mse_loss(outputs, targets).sqrt()


def _deviance(log_rate: Tensor, counts: Tensor) -> Tensor:
    return 2 * (counts.xlogy(counts) - counts * log_rate - counts + log_rate.exp()).mean()
