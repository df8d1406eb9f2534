"""Agreement between the processes of a distributed run."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torch_ampd._autograd.graph import Gradients


class Task(NamedTuple):
    """A task that some rank has a loss for."""

    value: Tensor  # The loss, averaged over the ranks that have it.
    loss: Tensor | None  # This rank's.
    share: float  # One over the number of ranks that have it.

    def terms(self, weight: float = 1.0) -> list[tuple[Tensor, float]]:
        """This rank's part of the weighted loss."""
        return [] if self.loss is None else [(self.loss, weight * self.share)]


class Ranks:
    """A process group: the given one, else the default one, else this process alone."""

    def __init__(self, group: Any) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be None or a torch.distributed group that this process "
                f"belongs to, got {group!r}."
            )
        self._group = group

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def several(self) -> bool:
        running = dist.is_available() and dist.is_initialized()
        return running and dist.get_world_size(self._group) > 1

    @property
    def first(self) -> bool:
        return not self.several or dist.get_rank(self._group) == 0

    def tasks(self, losses: dict[str, Tensor | None]) -> dict[str, Task | None]:
        """Every task that any rank names, in one order. `None` where no rank has a loss."""
        if not self.several:
            return {
                name: None if loss is None else Task(loss.detach().clone(), loss, 1.0)
                for name, loss in losses.items()
            }
        own = {name: None if loss is None else loss.item() for name, loss in losses.items()}
        everyone: list[Any] = [None] * dist.get_world_size(self._group)
        dist.all_gather_object(everyone, own, self._group)
        tasks: dict[str, Task | None] = {}
        for name in {name: None for theirs in sorted(everyone, key=len)[::-1] for name in theirs}:
            values = [theirs[name] for theirs in everyone if theirs.get(name) is not None]
            mean = torch.tensor(
                sum(values) / len(values) if values else math.nan, dtype=torch.float64
            )
            tasks[name] = Task(mean, losses.get(name), 1 / len(values)) if values else None
        return tasks

    def total(self, gradients: Gradients, params: Sequence[Tensor]) -> Gradients:
        """Gradients summed over the ranks. One stays `None` only if it is on all of them."""
        if not self.several or not params:
            return gradients
        counts = torch.tensor([int(g is not None) for g in gradients], device=params[0].device)
        dist.all_reduce(counts, group=self._group)
        buckets: dict[Any, list[int]] = {}
        for i in counts.nonzero().flatten().tolist():
            buckets.setdefault((params[i].device, params[i].dtype), []).append(i)
        totals = list(gradients)
        for bucket in buckets.values():
            flat = join_gradients([gradients[i] for i in bucket], [params[i] for i in bucket])
            dist.all_reduce(flat, group=self._group)
            for i, part in zip(
                bucket, flat.split([params[i].numel() for i in bucket]), strict=True
            ):
                totals[i] = part.view(params[i].shape)
        return totals


def join_gradients(gradients: Gradients, params: Sequence[Tensor]) -> Tensor:
    """A new flat tensor of the gradients, with zeros for the missing ones."""
    pairs = zip(gradients, params, strict=True)
    return torch.cat([p.new_zeros(p.numel()) if g is None else g.reshape(-1) for g, p in pairs])


def refuse_sharded(param: Tensor) -> None:
    """Task gradients need whole parameters on every rank."""
    kind = type(param).__name__
    if kind in ("DTensor", "FlatParameter") or getattr(param, "_fsdp_flattened", False):
        raise TypeError(
            f"Sharded parameters (FSDP, tensor parallelism) are not supported, got a {kind} of "
            f"shape {tuple(param.shape)}. Use DistributedDataParallel."
        )
