"""The processes of a distributed run, and the tensor collectives between them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_ampd._autograd.passes import Gradients, join
from torch_ampd._utils.host import cpu_vector
from torch_ampd._utils.tensor_kinds import by_kind


class ProcessGroup:
    """The user's process group, else the default one, else this process alone."""

    def __init__(self, group: Any) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "process_group must be None or a torch.distributed group that this process "
                f"belongs to, got {group!r}."
            )
        self._group = group
        # With sharded parameters, the device through which their ranks communicate.
        self._mesh_device: torch.device | None = None

    def __deepcopy__(self, memo: Any) -> "ProcessGroup":
        copy = type(self)(self._group)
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

    def common(self, number: Tensor | None, device: torch.device, *, asked: bool) -> Tensor | None:
        """The positive scalar that all the ranks that are `asked` have, if they have the same."""
        if self.count == 1:
            return number
        local = 0.0 if number is None else number.item()
        ends = cpu_vector([local, -local] if asked else [-math.inf] * 2).to(device)
        dist.all_reduce(ends, dist.ReduceOp.MAX, self._group)
        most, least = ends[0].item(), -ends[1].item()
        return ends[0].float() if most == least > 0 else None

    def total(self, gradients: Gradients, params: Sequence[Tensor]) -> Gradients:
        """Gradients summed over the ranks. One stays `None` only if it is `None` on all of them."""
        if self.count == 1 or not params:
            return gradients
        counts = torch.tensor([int(g is not None) for g in gradients], device=params[0].device)
        dist.all_reduce(counts, group=self._group)
        reached = counts.nonzero().flatten().tolist()
        totals = list(gradients)
        for bucket in by_kind(reached, [params[i] for i in reached]):
            flat = join([gradients[i] for i in bucket], [params[i] for i in bucket])
            dist.all_reduce(flat, group=self._group)
            parts = flat.split([params[i].numel() for i in bucket])
            for i, part in zip(bucket, parts, strict=True):
                totals[i] = part.view(params[i].shape)
        return totals

    def gather_text(self, text: str, device: torch.device) -> list[str]:
        """Every rank's text, padded with spaces to one length."""
        encoded = torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")
        return [bytes(row.tolist()).decode() for row in self.gather(encoded, ord(" "), device)]

    def gather(self, vector: Tensor, padding: int, device: torch.device) -> list[Tensor]:
        """Every rank's vector, padded to one length."""
        longest = torch.tensor(max(len(vector), 1), device=device)
        dist.all_reduce(longest, dist.ReduceOp.MAX, self._group)
        filler = vector.new_full((int(longest) - len(vector),), padding)
        padded = torch.cat([vector, filler]).to(device)
        everyone = [torch.empty_like(padded) for _ in range(self.count)]
        dist.all_gather(everyone, padded, self._group)
        return everyone
