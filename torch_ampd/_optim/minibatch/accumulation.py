"""The batches whose gradients are in `.grad`, waiting for a step."""

import functools
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torch_ampd._autograd.torch_private import (
    backward_pass,
    fsdp_holds_gradients,
    local_shard,
    version,
)
from torch_ampd._optim.minibatch.balancer import Probes, Weights

# After this many lost steps in a row, the weights themselves may be what overflows.
_LOST_STEPS = 2

Values = dict[str, list[Sequence[float]]]


@dataclass(eq=False)
class Batch:
    """The record of one call of `combine` or `backward`, or of a plain loss. It holds no graph."""

    clock: int
    preference: dict[str, float]  # For every task so far.
    sizes: dict[str, int]  # How many of `values` each entry has, in order.
    values: Tensor
    probes: Probes
    weights: Weights
    source: Literal["combine", "backward", "plain"] = "combine"
    loss_scale: Tensor | None = None  # A likely `GradScaler` factor, taken out of `values`.
    local: bool = False  # Whether other ranks may have measured something else.


class Accumulation:
    """A batch joins when its backward pass runs, so one that is only evaluated leaves no mark."""

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.scaler_acted = False  # Whether a `GradScaler` has handled these batches.
        self._lost, self._pass = 0, -1
        self._spent: Stamps = {}

    def current(self, params: Sequence[Tensor]) -> list[Batch]:
        """The batches, unless `.grad` has been cleared since, or a scaler skipped their step."""
        if self.batches and (self.scaler_acted or _cleared(params)):
            self.drop()
        return self.batches

    def add(self, batch: Batch, params: Sequence[Tensor]) -> None:
        """Note a batch whose backward pass is about to write to `.grad`."""
        # One pass may bring several batches before it has written anything, and `AMPD.backward`
        # adds its batch just ahead of the pass.
        if self.scaler_acted or (backward_pass() not in (self._pass, -1) and self._pass != -1):
            self.current(params)
        if batch not in self.batches:
            self.batches.append(batch)
        self._pass, self.scaler_acted = backward_pass(), False

    def probes(self, clock: int) -> Probes:
        """All that has been measured for the step at `clock`."""
        own = [batch.probes for batch in self.batches if batch.clock == clock]
        return functools.reduce(Probes.merged, own, Probes(refresh=self._lost >= _LOST_STEPS))

    def values(self, numbers: Sequence[float]) -> Values:
        """Each entry's values `(batches that have it, size)`, given all the batches' as numbers."""
        rows: Values = {}
        start = 0
        for batch in self.batches:
            for name, size in batch.sizes.items():
                rows.setdefault(name, []).append(numbers[start : start + size])
                start += size
        return rows

    def drop(self) -> None:
        """Forget batches that no step has used."""
        self._lost += bool(self.batches)
        self.batches, self.scaler_acted = [], False

    def close(self, params: Iterable[Tensor], *, stepped: bool) -> None:
        """End a step. What is in `.grad` now has been used."""
        self.drop()
        self._lost *= not stepped
        self._spent = stamps(params)

    def foreign(self, params: Iterable[Tensor]) -> bool:
        """Whether some other backward call has written to `.grad` since the last step."""
        return written(params, self._spent)


def _cleared(params: Sequence[Tensor]) -> bool:
    return all(p.grad is None for p in params) and not fsdp_holds_gradients(params)


Stamps = dict[int, tuple["weakref.ref[Tensor]", int]]


def stamps(params: Iterable[Tensor]) -> Stamps:
    """Identifies each `.grad` and its contents, without keeping it alive."""
    return {id(p): (weakref.ref(g), version(g)) for p in params if (g := p.grad) is not None}


def written(params: Iterable[Tensor], before: Stamps) -> bool:
    """Whether any `.grad` has become something new, other than zero, since the stamps."""

    def new(key: int, gradient: Tensor) -> bool:
        known, count = before.get(key, (lambda: None, 0))
        return known() is not gradient or count != version(gradient)

    return any(
        new(id(p), p.grad) and local_shard(p.grad).to_dense().any()
        for p in params
        if p.grad is not None
    )
