"""The batches whose gradients are in `.grad`, waiting for a step."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_ampd._autograd.stamps import Stamps, nonzero, stamps
from torch_ampd._balancing.records import Batch
from torch_ampd._compat.fsdp_private import fsdp_holds_gradients
from torch_ampd._compat.torch_private import backward_pass, version
from torch_ampd._measuring.measurement import Probes

# After this many lost steps in a row, the weights themselves may be what overflows.
_LOST_STEPS = 2


class Accumulation:
    """The batches of the coming step, and what has been measured on them.

    A batch joins when its backward pass runs, so one that is only evaluated leaves no mark.

    The methods' `params` are the tensors whose `.grad` shows whether the batches are still there.
    With none, a batch stays until the next step.

    Attributes:
        batches: In order, as the keys of a dict.
        lone_probes: The measurements of lone passes, which wait until their refresh is complete.
        overflows: How many lone passes in a row have given a gradient that was not finite.
        lost: How many times since the last step the batches have been dropped.
        skipped: How many times they have been dropped in the whole run.
        scaler_acted: Whether a `GradScaler` is known to have handled these batches.
    """

    def __init__(self) -> None:
        self.batches: dict[Batch, None] = {}
        self._probes: dict[int, Probes] = {}  # The batches' probes, by the step they were made for.
        self.lone_probes = Probes()
        self.overflows = self.lost = self.skipped = 0
        self.scaler_acted = False
        self._pass = -1  # Autograd's number for the latest backward pass, or -1 outside one.
        self._first_gradient: Stamps = {}  # The version of the first `.grad` before that pass.

    def current(self, params: Sequence[Tensor]) -> Mapping[Batch, None]:
        """The batches, unless `.grad` has been cleared since, or a scaler skipped their step."""
        if self.batches and (self.scaler_acted or self._cleared(params)):
            self.drop()
        return self.batches

    def add(self, batch: Batch, params: Sequence[Tensor]) -> None:
        """Note a batch whose backward pass is about to write to `.grad`."""
        # One pass may bring several batches before it has written anything, and `AMPD.backward`
        # adds its batch just ahead of the pass.
        if self.scaler_acted or (backward_pass() not in (self._pass, -1) and self._pass != -1):
            self.current(params)
        if batch not in self.batches:
            self.batches[batch] = None
            before = self._probes.get(batch.clock)
            self._probes[batch.clock] = before.merged(batch.probes) if before else batch.probes
        self._pass, self.scaler_acted = backward_pass(), False
        self._first_gradient = stamps(_first_with_gradient(params))

    def probes(self, clock: int) -> Probes:
        """All that has been measured for the step at `clock`."""
        first = self.lone_probes
        if self.lost >= _LOST_STEPS:
            first = first.merged(Probes(refresh=True))
        return first.merged(self._probes[clock]) if clock in self._probes else first

    def keep_lone_probe(self, probes: Probes) -> None:
        """Keep a lone pass's measurement, if it is finite."""
        self.overflows = self.overflows + 1 if probes.not_finite else 0
        if not probes.not_finite:
            self.lone_probes = self.lone_probes.merged(probes.compact())

    def drop(self) -> None:
        """Forget batches that no step has used."""
        if self.batches:
            self.lost += 1
            self.skipped += 1
        self.batches, self._probes, self.scaler_acted = {}, {}, False

    def close(self, *, stepped: bool) -> None:
        """End a step."""
        if stepped:
            self.batches, self.lost = {}, 0
        self.drop()

    def saved(self) -> dict[str, Any]:
        """A checkpoint has no gradient, so any batches that are waiting count as lost."""
        waiting = bool(self.batches)
        counts = {"lost": self.lost + waiting, "skipped": self.skipped + waiting}
        return counts | {"held": self.lone_probes.saved(), "overflows": self.overflows}

    def load(self, saved: Mapping[str, Any]) -> None:
        self.lone_probes = Probes.loaded(saved["held"]) if "held" in saved else Probes()
        counts = (int(saved.get(key, 0)) for key in ("lost", "skipped", "overflows"))
        self.lost, self.skipped, self.overflows = counts

    def _cleared(self, params: Sequence[Tensor]) -> bool:
        first = _first_with_gradient(params)
        empty = self._zeroed(first[0], params) if first else bool(params)
        return empty and not fsdp_holds_gradients(params)

    def _zeroed(self, first: Tensor, params: Sequence[Tensor]) -> bool:
        """Whether `zero_grad(set_to_none=False)` has been called.

        Values are read only if `.grad` has been written more often than the last pass explains.
        A zero gradient proves nothing where the batches trained no task, and ranks that measure
        together might not all find one.
        """
        assert first.grad is not None
        reference, count = self._first_gradient.get(id(first), (lambda: None, 0))
        if version(first.grad) <= (count + 1 if reference() is first.grad else 0):
            return False
        conclusive = any(
            batch.averaging.ranks is None
            and batch.tasks
            and (batch.applied is None or batch.applied.any())
            for batch in self.batches
        )
        return conclusive and not any(nonzero(p.grad) for p in params if p.grad is not None)


def _first_with_gradient(params: Sequence[Tensor]) -> list[Tensor]:
    for p in params:
        if p.grad is not None:
            return [p]
    return []
