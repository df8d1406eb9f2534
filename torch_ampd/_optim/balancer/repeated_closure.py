"""A closure that an optimizer calls several times in one step, as LBFGS does.

All its evaluations must be of one function. So the first chooses the factors, and the others
repeat them, call by call.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torch_ampd._autograd.losses import Named
from torch_ampd._balancing.records import Batch
from torch_ampd._utils.host import on_device


class Evaluations:
    """The calls of `combine` within one step's closure. An evaluation is one run of the closure.

    Attributes:
        weighted: Whether the optimizer compares the closure's values, which must then be weighted
            as the gradient is.
        count: The number of evaluations that have ended.
    """

    def __init__(self, weighted: bool) -> None:
        self.weighted = weighted
        self.count = 0
        self._first: list[Batch] = []  # The batches of the first evaluation.
        self._calls = 0  # The calls of `combine` in the present evaluation.

    def repeated(self) -> Batch | None:
        """The first evaluation's batch that the next call repeats, or `None` during the first."""
        if not self.count or not self._first:
            return None
        return self._first[min(self._calls, len(self._first) - 1)]

    def note(self, batch: Batch) -> None:
        """Count a call of `combine`, which gave this batch."""
        self._calls += 1
        if not self.count:
            self._first.append(batch)

    def restart(self) -> None:
        """Forget the first evaluation, which is about to be repeated."""
        self._first = []
        self._calls = 0

    def end(self) -> None:
        """Count an evaluation that has ended."""
        self.count += 1
        self._calls = 0


def weighted_value(batch: Batch, first: Batch | None) -> Tensor:
    """The sum of a batch's entries times their factors, which is what its gradient belongs to.

    It leaves out what was NaN, and so absent, in the `first` evaluation. A NaN that comes later
    marks a trial point where the losses are not defined, and must not pass for a lower value.
    """
    values = batch.values
    first = first or batch
    factors = batch.weights.vector(batch.tasks, batch.sizes)
    factors = on_device(factors.to(values.dtype), values.device)
    alike = (first.tasks, first.sizes) == (batch.tasks, batch.sizes)
    absent = (first.values if alike else values).isnan()
    return torch.where(absent | (factors == 0), 0, factors * values).sum()


def weighted_value_alone(losses: Named, first: Batch) -> Tensor:
    """`weighted_value` for an evaluation that takes no gradient. It never communicates."""
    like = first.values
    parts = [like[:0]]
    for name, size in (dict.fromkeys(first.tasks, 1) | first.sizes).items():
        loss = losses.get(name)
        parts.append(like.new_full((size,), math.nan) if loss is None else loss.to(like).view(-1))
    return weighted_value(dataclasses.replace(first, values=torch.cat(parts)), first)
