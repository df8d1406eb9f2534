"""`AMPD.backward`: the combined loss, differentiated for the optimizer's parameters alone."""

import gc
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.torch_private import version
from torch_ampd._core.checks import exact_device
from torch_ampd._core.notices import warn
from torch_ampd._optim.ranks import Ranks

# Another optimizer's parameters have had time to move after this many steps.
_GRACE = 10


def loss_scale(
    losses: dict[str, Tensor | None], scaled: bool | None, ranks: Ranks, device: torch.device
) -> Tensor | None:
    """The factor that a `GradScaler` has put on the losses, if `scaled` says that there is one.

    Before the first step that is unknown, and a common factor above 1 is taken for a scaler's.
    """
    if scaled is False:
        return None
    own = [x for x in losses.values() if x is not None and x.requires_grad]
    factor = ranks.common(graph.common_factor(own), exact_device(device), asked=bool(own))
    return factor if factor is not None and (scaled or factor > 1) else None


def clear(params: Sequence[Tensor], unused: bool) -> None:
    """Empty `.grad` for a new step, with a warning if it holds gradients that are `unused`."""
    if unused:
        warn(
            "optimizer.backward is discarding gradients from another backward call. Pass every "
            "loss to optimizer.backward, and call optimizer.zero_grad() before it."
        )
    for p in params:
        p.grad = None


def differentiate(
    loss: Tensor, seed: Tensor | float, params: Sequence[Tensor], ranks: Ranks, retain_graph: bool
) -> None:
    """Add `seed` times the loss's gradient, summed over the ranks, to the parameters' `.grad`."""
    # Through `autograd.grad`, so that DDP does not reduce it a second time.
    with graph.side_passes([loss], params):
        found = passes.gradients(loss, seed, params, free=None if retain_graph else [])
    storages: set[int] = set()
    for p, gradient in zip(params, ranks.total(found, params), strict=True):
        if gradient is not None:
            _accumulate(p, gradient, storages)


class Bystanders:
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


@torch.no_grad()
def _accumulate(param: Tensor, gradient: Tensor, storages: set[int]) -> None:
    if param.grad is not None:
        param.grad += gradient
        return
    # Autograd may return an expanded tensor, or the same one for two parameters.
    storage = gradient.untyped_storage().data_ptr()
    own = gradient.stride() == param.stride() and storage not in storages
    param.grad = gradient if own else torch.empty_like(param).copy_(gradient)
    storages.add(storage)
