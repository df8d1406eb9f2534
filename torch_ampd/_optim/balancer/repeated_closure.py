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
    """The calls of `combine` within one step's closure.

    Attributes:
        weighted: Whether the optimizer compares the closure's values.
        count: The evaluations that have ended.
    """

    def __init__(self, weighted: bool) -> None:
        self.weighted, self.count = weighted, 0
        self._first: list[Batch] = []
        self._calls = 0  # In this evaluation.

    def repeated(self) -> Batch | None:
        """The batch of the first evaluation that the next call stands for, if that is over."""
        if not self.count or not self._first:
            return None
        return self._first[min(self._calls, len(self._first) - 1)]

    def note(self, batch: Batch) -> None:
        self._calls += 1
        if not self.count:
            self._first.append(batch)

    def restart(self) -> None:
        """Forget the first evaluation, which is about to be repeated."""
        self._first, self._calls = [], 0

    def end(self) -> None:
        self.count, self._calls = self.count + 1, 0


def weighted_value(batch: Batch, first: Batch | None) -> Tensor:
    """The value whose gradient the batch's factors give.

    It leaves out what was NaN, and so absent, in the `first` evaluation. A NaN that comes later
    marks a trial point where the losses are not defined, and must not pass for a lower value.
    """
    values, first = batch.values, first or batch
    factors = batch.weights.vector(batch.tasks, batch.sizes)
    factors = on_device(factors.to(values.dtype), values.device)
    alike = (first.tasks, first.sizes) == (batch.tasks, batch.sizes)
    absent = (first.values if alike else values).isnan()
    return torch.where(absent | (factors == 0), 0, factors * values).sum()


def weighted_value_alone(losses: Named, first: Batch) -> Tensor:
    """The same for an evaluation that takes no gradient. Such a one never communicates."""
    like = first.values
    own = [
        like.new_full((size,), math.nan) if (x := losses.get(name)) is None else x.to(like).view(-1)
        for name, size in (dict.fromkeys(first.tasks, 1) | first.sizes).items()
    ]
    return weighted_value(dataclasses.replace(first, values=torch.cat([like[:0], *own])), first)
