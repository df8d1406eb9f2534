"""Noticing parameters of another optimizer, to which `AMPD.backward` gives no gradient."""

import gc
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_ampd._autograd import graph
from torch_ampd._compat.torch_private import version
from torch_ampd._utils.notices import warn

# Another optimizer's parameters are given this many steps to move, since it may not step in each.
_GRACE = 10


class ForeignParameters:
    """Notices parameters that the losses reach, but that their own optimizer cannot train."""

    def __init__(self) -> None:
        # Each parameter that has not moved so far, with the version that torch raises at a write.
        self._watched: list[tuple[weakref.ref[Tensor], int]] = []
        self._until: int | None = None  # The step at which they are judged.

    def watch(self, loss: Tensor, params: Sequence[Tensor], steps: int) -> None:
        """Follow the parameters that the first batch's `loss` reaches, beyond AMPD's `params`.

        Call it with each batch, after so many `steps`. It warns once, if some belong to another
        optimizer and have neither had a gradient nor moved.
        """
        if self._until is None:
            others = {p for p in graph.leaves([loss]) if isinstance(p, nn.Parameter)} - set(params)
            self._watched = [(weakref.ref(p), version(p)) for p in others]
            self._until = steps + _GRACE
        idle = [
            (p, first_version)
            for ref, first_version in self._watched
            if (p := ref()) is not None and p.grad is None and version(p) == first_version
        ]
        self._watched = [
            (weakref.ref(p), first_version) for p, first_version in idle if steps < self._until
        ]
        if not idle or steps < self._until:
            return
        starved = _in_some_optimizer({p for p, _ in idle})
        if starved:
            warn(
                f"The losses reach {len(starved)} parameters of another optimizer, such as one of "
                f"shape {tuple(starved[0].shape)}, which do not train: optimizer.backward gives a "
                "gradient to its own parameters alone. Use optimizer.combine(losses).backward()."
            )


def _in_some_optimizer(params: set[Tensor]) -> list[Tensor]:
    """Those of `params` that an optimizer has. torch keeps no list, so this searches the heap."""
    optimizers = [obj for obj in gc.get_objects() if issubclass(type(obj), torch.optim.Optimizer)]
    groups = [
        group for optimizer in optimizers for group in vars(optimizer).get("param_groups", ())
    ]
    return [p for group in groups for p in group["params"] if p in params]
