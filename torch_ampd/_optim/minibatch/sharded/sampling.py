"""The sample of entries behind the relative KKT residual, where each rank holds some of them."""

import math

import torch
from torch import Tensor

from torch_ampd._optim.base import state_dtype
from torch_ampd._optim.minibatch.sampling import GradientSampler, sampled_positions
from torch_ampd._optim.minibatch.sharded.layout import ShardedBlocks


class ShardedSampler(GradientSampler):
    """Reads the entries that one process would. Each rank fills in its own, and all get the sum."""

    def __init__(self, blocks: ShardedBlocks) -> None:
        self._sharded = blocks
        super().__init__(blocks)
        # For each tensor, which of the sampled entries this rank gives, and where it has them.
        self._places: dict[Tensor, tuple[Tensor, Tensor]] = {}
        for index, p in [(block.index, p) for block in blocks for p in block.params]:
            shape, count = blocks.held[p].shape, self._counts[p]
            positions = sampled_positions(shape.numel(), count, torch.device("cpu"))
            mine = torch.full((count,), index not in blocks.copies, device="cpu")
            if (shard := blocks.shards.get(blocks.held[p])) is not None:
                stride, length = math.prod(shape[shard.dim + 1 :]), p.shape[shard.dim]
                outer, rest = positions // (shape[shard.dim] * stride), positions % stride
                along = positions // stride % shape[shard.dim] - shard.start
                mine &= (along >= 0) & (along < length)
                positions = (outer * length + along) * stride + rest
            self._places[p] = mine.nonzero().view(-1).to(p.device), positions[mine].to(p.device)

    def _size(self, param: Tensor) -> int:
        return self._sharded.held[param].numel()

    def _joined(self, tensors: list[tuple[Tensor, Tensor | None]]) -> Tensor:
        return self._sharded.ranks.sum(super()._joined(tensors))

    def _entries(self, param: Tensor, tensor: Tensor | None) -> Tensor:
        # Zeros of the state's dtype, so that every rank sends the same whichever states it has.
        entries = param.new_zeros(self._counts[param], dtype=state_dtype(param))
        if tensor is not None:
            slots, positions = self._places[param]
            entries[slots] = (tensor.reshape(-1)[positions] if tensor.ndim else tensor).to(entries)
        return entries
