"""A user's callback, in either of the forms that SciPy's `minimize` takes."""

import inspect
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.state import State
from torch_ampd._utils.batch import put, select


class Intermediate(NamedTuple):
    """A run so far. With B starts, every tensor has a leading dimension B."""

    x: Tensor
    fun: Tensor  # What is minimised: `(m,)`, or a scalar for one objective or a preference.
    kkt: Tensor
    evaluations: Tensor


class Callback:
    """A `Pursuit.listener` that calls the user's function after each iteration."""

    def __init__(self, function: Any, like: Tensor, batched: bool) -> None:
        if not callable(function):
            raise TypeError(
                f"callback must be a function, got {reprlib.repr(function)}. Write "
                "callback=lambda intermediate_result: ..., or leave it out."
            )
        self._function, self._like, self._batched = function, like, batched
        self._takes_result = _takes_result(function)
        self._latest: Intermediate | None = None

    def __call__(self, places: Tensor, state: State) -> bool:
        values = state.here.values[:, : state.merit.L.shape[1]].squeeze(1)
        new = Intermediate(state.here.point, values, state.kkt, state.evaluations)
        started, self._latest = (
            self._latest,
            put(self._latest, places, new) if self._latest else new,
        )
        return started is not None and self.tell(
            self._latest if self._batched else select(self._latest, 0)
        )

    def tell(self, own: Intermediate) -> bool:
        """Hand the user copies in the dtype and on the device of x0. Returns whether to stop."""
        with torch.inference_mode(False):
            copies = (field.to(self._like, copy=True) for field in own[:-1])
            record = Intermediate._make([*copies, own.evaluations.clone()])
            try:
                if self._takes_result:
                    self._function(intermediate_result=record)
                else:
                    self._function(record.x)
            except StopIteration:
                return True
        return False


def _takes_result(function: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(function).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False
