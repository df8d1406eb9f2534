"""Noticing parameters of another optimizer, to which `AMPD.backward` gives no gradient."""

import gc
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_ampd._autograd import graph
from torch_ampd._compat.torch_private import version
from torch_ampd._utils.notices import warn

# Another optimizer's parameters have had time to move after this many steps.
_GRACE = 10


class ForeignParameters:
    """Notices parameters that the losses reach, but that their own optimizer cannot train."""

    def __init__(self) -> None:
        self._watched: list[tuple[weakref.ref[Tensor], int]] = []
        self._until: int | None = None

    def watch(self, loss: Tensor, params: Sequence[Tensor], steps: int) -> None:
        """Call with each batch's loss. Warns once, some steps after the first."""
        if self._until is None:
            others = {p for p in graph.leaves([loss]) if isinstance(p, nn.Parameter)} - set(params)
            self._watched = [(weakref.ref(p), version(p)) for p in others]
            self._until = steps + _GRACE
        idle = [
            (p, count)
            for ref, count in self._watched
            if (p := ref()) is not None and p.grad is None and version(p) == count
        ]
        self._watched = [(weakref.ref(p), count) for p, count in idle if steps < self._until]
        if idle and steps >= self._until and (starved := _held_elsewhere({p for p, _ in idle})):
            warn(
                f"The losses reach {len(starved)} parameters of another optimizer, such as one of "
                f"shape {tuple(starved[0].shape)}, which do not train: optimizer.backward gives a "
                "gradient to its own parameters alone. Use optimizer.combine(losses).backward()."
            )


def _held_elsewhere(params: set[Tensor]) -> list[Tensor]:
    """Those that some optimizer holds. torch keeps no list of optimizers, so this searches."""
    optimizers = [o for o in gc.get_objects() if issubclass(type(o), torch.optim.Optimizer)]
    groups = [group for o in optimizers for group in vars(o).get("param_groups", ())]
    return [p for group in groups for p in group["params"] if p in params]
