"""The values and all the gradients of a closure's losses."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph
from torch_ampd._autograd.losses import Losses, read_losses
from torch_ampd._optim.flat_parameters import FlatParameters
from torch_ampd._optim.ranks import Ranks, join_gradients

Closure = Callable[[], Losses]


class Evaluation(NamedTuple):
    """A closure's result, with the values `(m,)` and gradients `(m, n)` of the tasks present."""

    returned: Any
    names: list[str]
    present: list[str]
    values: Tensor
    gradients: Tensor

    @property
    def sound(self) -> bool:
        """Whether there are tasks, and all are finite."""
        return bool(self.present) and not self.not_finite

    @property
    def not_finite(self) -> list[str]:
        """The tasks at fault. One bad loss can spoil the others' gradients, so it comes first."""
        finite = self.values.isfinite()
        finite = self.gradients.isfinite().all(1) if finite.all() else finite
        return [name for name, ok in zip(self.present, finite.tolist(), strict=True) if not ok]


def evaluate(closure: Closure | None, layout: FlatParameters, ranks: Ranks) -> Evaluation:
    """Call the closure, and differentiate each loss. `.grad` is not used."""
    if not callable(closure):
        raise TypeError(
            "This optimizer needs a closure that returns the losses and calls no backward, as "
            f"in optimizer.step(lambda: [loss_a(), loss_b()]), got {reprlib.repr(closure)}."
        )
    with torch.enable_grad():
        returned = closure()
    tasks = ranks.tasks(read_losses(returned))
    present = {name: task for name, task in tasks.items() if task is not None}
    passes = [task.terms() for task in present.values()]
    graph.refuse_reentrant_checkpoints(loss for terms in passes for loss, _ in terms)
    trainable = [p for p in layout.params if p.requires_grad]
    G = torch.empty(len(passes), layout.region.size, dtype=torch.float64, device=layout.device)
    reached = []
    with graph.without_autocast(trainable):
        for j, own in enumerate(graph.backward_passes(passes, trainable)):
            found = dict(zip(trainable, ranks.total(own, trainable), strict=True))
            G[j] = join_gradients([found.get(p) for p in layout.params], layout.params)
            reached.append(any(g is not None for g in found.values()))
    values = G.new_tensor([task.value.item() for task in present.values()])
    keep = torch.tensor(reached, dtype=torch.bool, device=G.device) | ~values.isfinite()
    names = [name for name, kept in zip(present, keep.tolist(), strict=True) if kept]
    return Evaluation(returned, list(tasks), names, values[keep], G if keep.all() else G[keep])
