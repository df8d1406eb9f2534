"""What the optimizers and `Balancer` have in common for those who watch a run."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_ampd._monitoring.diagnostics import Diagnostics, observed_scalars
from torch_ampd._parameters.parameter_set import ParameterSet

# A listener is given the count of steps, and after an observation the observed values by tag.
Listener = Callable[[int, dict[str, float] | None], None]


class StepLog:
    """The count of steps, the record of the last one, and who is to hear of the next.

    It is an object of its own because Lightning calls an optimizer's methods on a proxy, where an
    assignment to `self` would be lost.
    """

    def __init__(self) -> None:
        self.steps = 0
        self._report: Diagnostics | Callable[[], Diagnostics] | None = None
        self._listeners: OrderedDict[int, Listener] = OrderedDict()

    def add(self, report: Callable[[], Diagnostics]) -> None:
        """Count a step, whose record `report` makes if someone reads it. Call it last in a step."""
        self.steps, self._report = self.steps + 1, report
        for listener in list(self._listeners.values()):
            listener(self.steps, None)

    def add_observation(
        self,
        observed: dict[str, Tensor],
        sides: dict[str, tuple[Tensor, Tensor]],
        status: dict[str, str],
        limit_estimates: dict[str, tuple[float, float, float]],
    ) -> None:
        """Put some observed values, and what they have changed, into the last step's record."""
        # A record that has yet to be made will look these up by itself.
        if isinstance(last := self._report, Diagnostics):
            self._report = dataclasses.replace(
                last,
                observed=last.observed | observed,
                limit_sides=sides | last.limit_sides,
                status=status,
                limit_estimates=limit_estimates,
            )
        scalars = observed_scalars(observed, sides)
        for listener in list(self._listeners.values()):
            listener(self.steps, scalars)

    def resume(self, steps: int, latest: Diagnostics | None = None) -> None:
        self.steps, self._report = steps, latest

    def latest(self) -> Diagnostics | None:
        if callable(self._report):
            with torch.no_grad():
                self._report = self._report()
        return self._report

    def listen(self, listener: Listener) -> RemovableHandle:
        """Have a function called after each step and each observation."""
        handle = RemovableHandle(self._listeners)
        self._listeners[handle.id] = listener
        return handle

    def __getstate__(self) -> dict[str, Any]:
        return {"steps": self.steps, "_report": self.latest(), "_listeners": OrderedDict()}


class Monitored:
    """Something that `TensorBoardLogger` can follow."""

    _log: StepLog
    _parameter_set: ParameterSet
    _estimates_limits = False  # Whether the diagnostics have `limit_estimates`.

    @property
    def diagnostics(self) -> Diagnostics | None:
        """The record of the last step, or `None` before the first. It is made when it is read."""
        return self._log.latest()

    def _summary(self) -> str:
        """The report as text, if there is one."""
        return ""

    def _conclude(self) -> None:
        """Warn of what the user should know if the run ends here. It needs no other rank."""
