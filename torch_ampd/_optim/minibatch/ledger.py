"""Whose gradients are in `.grad`: `AMPD`'s own, or those of another backward call."""

import weakref
from collections.abc import Callable, Iterable, Sequence

from torch import Tensor

from torch_ampd._autograd.losses import warn
from torch_ampd._optim.minibatch.balance import Balance
from torch_ampd._optim.minibatch.pending import Pending, Pool
from torch_ampd._optim.minibatch.units import Unit, norms

Stamps = dict[int, tuple[weakref.ref[Tensor], int]]


class Ledger:
    """Holds the pending gradients, and the buffers that they reuse from step to step."""

    def __init__(self) -> None:
        self.pool: Pool = {}
        self._pending: Pending | None = None
        self._own: Stamps = {}

    def open(self, units: Sequence[Unit], balance: Balance, refresh: bool) -> Pending:
        """Begin a step's gradients."""
        self._pending = Pending(units, refresh, balance, self.pool)
        return self._pending

    def current(self) -> Pending | None:
        """The pending gradients, unless something else, such as the model, has cleared `.grad`."""
        params = [] if self._pending is None else self._pending.params
        if any(_changed(p, self._own) for p in params) and not any(
            p.grad.any() for p in params if p.grad is not None
        ):
            self.close()
        return self._pending

    def close(self) -> None:
        """End the step's gradients. `.grad` is left as it is."""
        self._pending = None

    def clear(self, params: Sequence[Tensor]) -> None:
        """Empty `.grad`, and warn if that loses gradients that no step has used."""
        if self.foreign(params):
            warn(
                "optimizer.backward is discarding gradients from another backward call. Pass every "
                "loss to optimizer.backward, and call optimizer.zero_grad() before it."
            )
        for p in params:
            p.grad = None

    def claim(self, params: Sequence[Tensor]) -> None:
        """Note that `.grad`, as it is now, is the optimizer's own."""
        self._own = _stamps(params)

    def foreign(self, params: Sequence[Tensor]) -> bool:
        """Whether something else has put gradients into `.grad`."""
        return _written(params, self._own)

    def watch(self, params: Sequence[Tensor]) -> Callable[[], bool]:
        """A test of whether any backward call has run since now."""
        before, own = _stamps(params), self._own
        return lambda: self._own is not own or _written(params, before)


def _stamps(params: Iterable[Tensor]) -> Stamps:
    """Identifies each `.grad` and its contents, without keeping it alive."""
    return {id(p): (weakref.ref(p.grad), p.grad._version) for p in params if p.grad is not None}


def _changed(param: Tensor, stamps: Stamps) -> bool:
    if param.grad is None or id(param) not in stamps:
        return param.grad is not None or id(param) in stamps
    known, version = stamps[id(param)]
    return known() is not param.grad or version != param.grad._version


def _written(params: Iterable[Tensor], stamps: Stamps) -> bool:
    """Whether any `.grad` has become something new, other than zero, since `stamps`."""
    grads = [p.grad.to_dense() for p in params if p.grad is not None and _changed(p, stamps)]
    return any(norms(grads, 1))
