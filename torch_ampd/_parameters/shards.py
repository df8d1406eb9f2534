"""A rank's part of a tensor that `fully_shard` has spread over several ranks."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_ampd._compat import fsdp_private
from torch_ampd._compat.torch_private import local_shard


class Shard:
    """This rank's slice of a parameter.

    Attributes:
        param: The parameter, a `DTensor`.
        local: An ordinary tensor that shares the slice's memory.
        dim: The dimension that is cut.
        start: Where the slice begins along that dimension.
        pieces: The number of slices. Under HSDP several ranks have each.
        counted: Whether this rank is the first to have its slice. Only that one counts in sums.
        offset: The number of entries in the slices before this one.
    """

    def __init__(self, param: Any) -> None:
        mesh = param.device_mesh
        placement = param.placements[-1]  # `fully_shard` cuts along the mesh's last dimension.
        self.param = param
        self.local = local_shard(param).detach()
        self.local.requires_grad_(param.requires_grad)
        replicas = list(mesh.get_coordinate())
        self.dim, self.pieces, index = 0, 1, 0
        if placement.is_shard():
            self.dim = placement.dim
            self.pieces = mesh.size(mesh.ndim - 1)
            index = replicas.pop()
        self.counted = not any(replicas)
        size = param.shape[self.dim]
        self.start = min(index * math.ceil(size / self.pieces), size)
        self.offset = self.start * param.numel() // max(size, 1)

    def follow(self) -> None:
        """Point `local` at the slice's present memory.

        FSDP may give the slice new memory at the first forward pass, or on loading weights.
        """
        current = local_shard(self.param)
        if current.data_ptr() != self.local.data_ptr():
            self.local.data = current.detach()

    def cut(self, whole: Tensor, dim: int | None = None) -> Tensor:
        """This rank's slice of a tensor whose dimension `dim` matches the one that is cut."""
        length = self.local.shape[self.dim]
        return whole.narrow(self.dim if dim is None else dim, self.start, length)

    def spread(self, local: Tensor) -> Any:
        """The `DTensor` of which a tensor shaped like the slice is this rank's part."""
        p = self.param
        return type(p).from_local(
            local.detach(), p.device_mesh, p.placements, shape=p.shape, stride=p.stride()
        )

    def gather(self, local: Tensor) -> Tensor:
        """The whole tensor, from every rank's slice."""
        return self.spread(local.contiguous()).full_tensor().to(local.device)

    def total(self, values: Tensor) -> Tensor:
        """The sum of `values` over the ranks that have the slices. It may overwrite `values`."""
        mesh = self.param.device_mesh
        sums = values.to(mesh.device_type).contiguous()
        dist.all_reduce(sums, group=mesh.get_group(mesh.ndim - 1))
        return sums.to(values.device)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a `DTensor`. The test avoids importing that class, which is slow."""
    return hasattr(tensor, "device_mesh")


def meshes_of(params: Sequence[Any], optimizer: str, takes_shards: bool) -> list[Any]:
    """The meshes that parameters are sharded on. Refuses a sharding that cannot be trained.

    `optimizer` is the public class's name, and `takes_shards` whether it supports `fully_shard`.
    """
    if any(map(fsdp_private.flattened_by_fsdp, params)):
        raise TypeError(
            f"{optimizer} cannot train under FullyShardedDataParallel, which hides the parameters "
            "in flat buffers. Use DistributedDataParallel, or AMPD with fully_shard."
        )
    sharded: list[Any] = [p for p in params if is_sharded(p)]
    managed = fsdp_private.fully_sharded() if sharded else set()
    for p in sharded:
        described = f"a DTensor of shape {tuple(p.shape)} with placements {p.placements}"
        if not takes_shards:
            raise TypeError(
                f"{optimizer} needs whole parameters on every rank, got {described}. Use "
                "DistributedDataParallel, or AMPD with fully_shard."
            )
        if p not in managed or not all(placement.is_replicate() for placement in p.placements[:-1]):
            raise TypeError(
                f"{optimizer} takes parameters that fully_shard alone has sharded, got "
                f"{described}. Tensor parallelism is not supported."
            )
    return list(dict.fromkeys(p.device_mesh for p in sharded))


def spread_state(param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
    """A parameter's state for a checkpoint: its slices as parts of whole tensors."""
    if not is_sharded(param):
        return state
    shard = Shard(param)
    return {key: shard.spread(x) if _per_entry(x) else x for key, x in state.items()}


def local_part(param: Any, value: Any) -> Any:
    """This rank's part of a value in a parameter's saved state: the inverse of `spread_state`.

    The value may also be a whole tensor that a single process saved.
    """
    if not _per_entry(value):
        return value
    if not is_sharded(value):
        return Shard(param).cut(value) if is_sharded(param) else value
    return local_shard(value)


def fits(param: Any, value: Any) -> bool:
    """Whether `local_part` can take this rank's part of a saved value."""
    if not is_sharded(value):
        return True
    if not is_sharded(param):
        return local_shard(value).shape == param.shape
    same_mesh = torch.equal(value.device_mesh.mesh, param.device_mesh.mesh)
    return same_mesh and value.placements == param.placements


def _per_entry(value: Any) -> bool:
    """Whether a value of the state has a number for each entry, unlike a step count."""
    return isinstance(value, Tensor) and value.ndim > 0
