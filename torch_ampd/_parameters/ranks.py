"""Agreement between the processes of a distributed run, through tensor collectives."""

import json
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_ampd._autograd.passes import Gradients, join
from torch_ampd._utils.host import cpu_vector, on_device


class Entry(NamedTuple):
    """A task's loss or a limit's values, which some rank has."""

    loss: Tensor | None  # This rank's.
    value: Tensor  # Its mean over the ranks that have it.
    share: Tensor | float  # One over the number of those ranks, shaped like the value.
    differentiable: bool  # On any rank.
    dtype: torch.dtype  # One with the narrowest range among the ranks' losses.
    indices: Tensor | None = None  # As in `GroupValues`.

    @property
    def local(self) -> Tensor:
        """This rank's loss, or a constant in its place."""
        return self.value if self.loss is None else self.loss


def local_entries(losses: dict[str, Tensor | None]) -> dict[str, Entry | None]:
    """The entries of a process that works alone."""
    return {
        name: None if loss is None else Entry(loss, loss, 1.0, loss.requires_grad, loss.dtype)
        for name, loss in losses.items()
    }


class Ranks:
    """A process group: the given one, else the default one, else this process alone."""

    def __init__(self, group: Any) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be None or a torch.distributed group that this process "
                f"belongs to, got {group!r}."
            )
        self._group = group
        # With sharded parameters, the device through which their ranks communicate.
        self._mesh_device: torch.device | None = None
        # Every name that any rank has used, with its number of values. The same on all ranks.
        self._sizes: dict[str, int] = {}

    def __deepcopy__(self, memo: Any) -> "Ranks":
        copy = Ranks(self._group)
        copy._mesh_device = self._mesh_device
        return copy

    @property
    def given(self) -> bool:
        """Whether a group has been named, by the user or by a mesh."""
        return self._group is not None

    @property
    def sharded(self) -> bool:
        return self._mesh_device is not None

    @property
    def running(self) -> bool:
        return dist.is_available() and dist.is_initialized()

    @property
    def count(self) -> int:
        return dist.get_world_size(self._group) if self.running else 1

    @property
    def first(self) -> bool:
        return self.count == 1 or dist.get_rank(self._group) == 0

    def follow(self, mesh: Any) -> None:
        """Become the ranks of a mesh on which parameters are sharded."""
        group = self._group if self.given or self.sharded or mesh.ndim > 1 else mesh.get_group()
        members = sorted(dist.get_process_group_ranks(group or dist.group.WORLD))
        if (wanted := sorted(mesh.mesh.flatten().tolist())) != members:
            raise ValueError(
                f"Some parameters are sharded over the ranks {wanted}, but the optimizer works "
                f"with {members}. Shard them all over the same ranks, and pass a group of just "
                "those as process_group."
            )
        self._group, self._mesh_device = group, torch.device(mesh.device_type)

    def sum(self, values: Tensor) -> Tensor:
        """The sum of a tensor over the ranks that parameters are sharded on."""
        sums = values.to(self._mesh_device, copy=True)
        dist.all_reduce(sums, group=self._group)
        return sums.to(values.device)

    def on_any_shard(self, found: bool) -> bool:
        """Whether what a rank has `found` in its slices holds on some rank."""
        return bool(self.sum(cpu_vector([found]))) if self.sharded else found

    def anywhere(self, found: bool, device: torch.device) -> bool:
        """Whether what this rank has `found` holds on some rank."""
        if self.count == 1:
            return found
        count = torch.tensor(int(found), device=self._mesh_device or device)
        dist.all_reduce(count, group=self._group)
        return bool(count)

    def saved(self) -> list[tuple[str, int]]:
        """The names so far. Their order is that of the sums, and so decides the rounding."""
        return list(self._sizes.items())

    def load(self, saved: Iterable[Any]) -> None:
        self._sizes = dict(saved)

    def common(self, number: Tensor | None, device: torch.device, *, asked: bool) -> Tensor | None:
        """The positive scalar that all the ranks that are `asked` have, if they have the same."""
        if self.count == 1:
            return number
        own = 0.0 if number is None else number.item()
        ends = cpu_vector([own, -own] if asked else [-math.inf] * 2).to(device)
        dist.all_reduce(ends, dist.ReduceOp.MAX, self._group)
        most, least = ends[0].item(), -ends[1].item()
        return ends[0].float() if most == least > 0 else None

    def entries(
        self,
        losses: dict[str, Tensor | None],
        limits: Collection[str],
        device: torch.device,
        *,
        nan_is_absent: bool = True,
    ) -> dict[str, Entry | None]:
        """Every entry that any rank names, in one order. `None` where no rank has a value.

        A constant counts as a value for the names in `limits` alone.
        """
        if self.count == 1:
            return local_entries(losses)
        own = {
            name: loss if loss is not None and (loss.requires_grad or name in limits) else None
            for name, loss in losses.items()
        }
        device = self._mesh_device or device
        while (sums := self._sum_entries(own, device, nan_is_absent)) is None:
            self._learn_names(own, device)
        entries: dict[str, Entry | None] = {}
        for name, (flags, total, count) in sums.items():
            named, given, differentiable, half, double = flags.tolist()
            shape = (-1,) if name in limits else ()
            value, share = (total / count).view(shape), (1 / count.clamp(min=1)).view(shape)
            if named:
                dtype = torch.half if half else torch.double if double == given else torch.float
                entry = Entry(own.get(name), value, share, bool(differentiable), dtype)
                entries[name] = entry if given else None
        return entries

    def union(self, name: str, indices: Tensor | None, device: torch.device) -> Tensor:
        """The groups of an entry that any rank has, rising. The entry is then to be that long."""
        own = torch.zeros(0, dtype=torch.int64, device="cpu") if indices is None else indices
        everyone = torch.cat(self._gather(own, -1, self._mesh_device or device)).cpu()
        groups = everyone[everyone >= 0].unique()
        if name in self._sizes and len(groups):
            self._sizes[name] = len(groups)
        return groups

    def total(self, gradients: Gradients, params: Sequence[Tensor]) -> Gradients:
        """Gradients summed over the ranks. One stays `None` only if it is on all of them."""
        if self.count == 1 or not params:
            return gradients
        counts = torch.tensor([int(g is not None) for g in gradients], device=params[0].device)
        dist.all_reduce(counts, group=self._group)
        buckets: dict[Any, list[int]] = {}
        for i in counts.nonzero().flatten().tolist():
            buckets.setdefault((params[i].device, params[i].dtype), []).append(i)
        totals = list(gradients)
        for bucket in buckets.values():
            flat = join([gradients[i] for i in bucket], [params[i] for i in bucket])
            dist.all_reduce(flat, group=self._group)
            parts = flat.split([params[i].numel() for i in bucket])
            for i, part in zip(bucket, parts, strict=True):
                totals[i] = part.view(params[i].shape)
        return totals

    def _sum_entries(
        self, own: dict[str, Tensor | None], device: torch.device, nan_is_absent: bool
    ) -> dict[str, tuple[Tensor, ...]] | None:
        """One all-reduce over the known names, or `None` if some rank has a new one."""
        new = any(
            name not in self._sizes or (loss is not None and loss.numel() != self._sizes[name])
            for name, loss in own.items()
        )
        losses = [None if new else own.get(name) for name in self._sizes]
        flags = [new, not any(x is not None and x.requires_grad for x in own.values())]
        for name, loss in zip(self._sizes, losses, strict=True):
            dtype, trained = (None, False) if loss is None else (loss.dtype, loss.requires_grad)
            flags += [name in own, loss is not None, trained]
            flags += [dtype == torch.half, dtype == torch.double]
        sizes = list(self._sizes.values())
        absent = on_device(cpu_vector([math.nan] * max(sizes, default=0)), device)
        vectors = [
            absent[:size] if loss is None else on_device(loss.detach().reshape(-1), device)
            for loss, size in zip(losses, sizes, strict=True)
        ]
        values = torch.cat([absent[:0], *vectors]).double()
        held = ~values.isnan()
        if not nan_is_absent:
            given = cpu_vector(np.repeat([loss is not None for loss in losses], sizes))
            held = on_device(given, device) > 0
        flat = torch.cat([on_device(cpu_vector(flags), device), values.where(held, 0), held])
        dist.all_reduce(flat, group=self._group)
        head, answers, totals, counts = flat.cpu().split([2, len(flags) - 2, *[sum(sizes)] * 2])
        anyone_new, idle = head.tolist()
        if self.sharded and 0 < idle < self.count:
            raise ValueError(
                f"{int(idle)} of {self.count} ranks have no loss with a gradient, but under "
                "fully_shard every rank must take part in the backward pass. For a task with no "
                "labels, pass its masked mean, 0 / 0, in place of None."
            )
        if anyone_new or not sizes:
            return None if anyone_new else {}
        sums = zip(answers.view(-1, 5), totals.split(sizes), counts.split(sizes), strict=True)
        return dict(zip(self._sizes, sums, strict=True))

    def _learn_names(self, own: dict[str, Tensor | None], device: torch.device) -> None:
        sizes = {name: 0 if loss is None else loss.numel() for name, loss in own.items()}
        everyone = [json.loads(text) for text in self._gather_text(json.dumps(sizes), device)]
        names = [name for theirs in sorted(everyone, key=len)[::-1] for name in theirs]
        # In the order of the fullest batch, as one process would have them.
        self._sizes = dict.fromkeys(names, 1) | self._sizes
        for name in names:
            found = {theirs.get(name, 0) for theirs in everyone} - {0}
            if len(found) > 1:
                raise ValueError(
                    f"The entry {name!r} must have the same number of values on every rank, got "
                    f"{sorted(found)}. Give every group, with NaN for an absent one."
                )
            self._sizes[name] = found.pop() if found else self._sizes[name]

    def _gather_text(self, text: str, device: torch.device) -> list[str]:
        own = torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")
        return [bytes(theirs.tolist()).decode() for theirs in self._gather(own, ord(" "), device)]

    def _gather(self, own: Tensor, padding: int, device: torch.device) -> list[Tensor]:
        """Every rank's vector, padded to one length."""
        longest = torch.tensor(max(len(own), 1), device=device)
        dist.all_reduce(longest, dist.ReduceOp.MAX, self._group)
        padded = torch.cat([own, own.new_full((int(longest) - len(own),), padding)]).to(device)
        everyone = [torch.empty_like(padded) for _ in range(self.count)]
        dist.all_gather(everyone, padded, self._group)
        return everyone
