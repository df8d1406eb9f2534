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
    """A `Pursuit.listener` that calls the user's function after each iteration.

    The function gets tensors in the dtype and on the device of `like`. They keep their batch
    dimension only if the run is `batched`.
    """

    def __init__(self, function: Any, like: Tensor, batched: bool) -> None:
        if not callable(function):
            raise TypeError(
                f"callback must be a function, got {reprlib.repr(function)}. Write "
                "callback=lambda intermediate_result: ..., or leave it out."
            )
        self._function = function
        self._like = like
        self._batched = batched
        self._takes_result = _takes_result(function)
        self._latest: Intermediate | None = None

    def __call__(self, indices: Tensor, state: State) -> bool:
        """Report the `state` of the members at `indices`, and the last point of all the others."""
        values = state.here.values[:, : state.merit.L.shape[1]].squeeze(1)
        running = Intermediate(state.here.point, values, state.kkt, state.evaluations)
        if self._latest is None:  # The first call comes before any iteration.
            self._latest = running
            return False
        self._latest = put(self._latest, indices, running)
        return self.tell(self._latest if self._batched else select(self._latest, 0))

    def tell(self, progress: Intermediate) -> bool:
        """Hand the user copies in the dtype and on the device of x0. Returns whether to stop."""
        with torch.inference_mode(False):
            copies = (field.to(self._like, copy=True) for field in progress[:-1])
            record = Intermediate._make([*copies, progress.evaluations.clone()])
            try:
                if self._takes_result:
                    self._function(intermediate_result=record)
                else:
                    self._function(record.x)
            except StopIteration:
                return True
        return False


def _takes_result(function: Callable[..., Any]) -> bool:
    """Whether the function's one parameter is named `intermediate_result`, as SciPy decides."""
    try:
        return set(inspect.signature(function).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False
