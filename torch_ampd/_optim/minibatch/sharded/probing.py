"""Measuring one loss's gradient under `fully_shard`, where `autograd.grad` finds nothing."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes, torch_private
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.blocks import Directions, directions_of
from torch_ampd._optim.minibatch.probing import BlockMetric, Measurement, Prober, Request
from torch_ampd._optim.minibatch.sharded.layout import ShardedBlocks


class ShardedProber(Prober):
    """Probes through FSDP's own backward pass, given all of this rank's `losses`.

    Every probe passes through all the losses, with a factor of zero on the others. So the ranks
    make the same collective calls as for their plain sums, whichever of them have the task.
    """

    def __init__(
        self,
        blocks: ShardedBlocks,
        state: update.State,
        groups: Sequence[dict[str, Any]],
        losses: Collection[Tensor | None] = (),
    ) -> None:
        super().__init__(blocks, state, groups, blocks.ranks)
        self._sharded = blocks
        self._starts, self._size = blocks.starts, sum(block.size for block in blocks)
        self._losses = [loss for loss in losses if loss is not None and loss.requires_grad]

    def metric(self) -> dict[int, BlockMetric]:
        own = super().metric()
        held = {b.index: sum(p.numel() for p in b.params) / b.size for b in self._blocks}
        (whole,) = self._sharded.total(
            {i: share * (own[i].mean_square or 0.0) for i, share in held.items() if share}
        )
        return {
            i: block if block.mean_square is None else block._replace(mean_square=whole[i])
            for i, block in own.items()
        }

    def _side_passes(self, losses: Sequence[Tensor]) -> contextlib.AbstractContextManager[None]:
        return graph.side_passes(self._losses, self._params)

    def _directions(self, request: Request, seed: float) -> Directions:
        entry, blocks = request.entry, self._sharded
        with torch.enable_grad():
            roots = list(self._losses)
            seeds = [torch.zeros_like(loss) for loss in roots]
            if entry.loss is not None and entry.loss.requires_grad:
                # FSDP takes the mean over all ranks, where that over some is wanted.
                factor = request.mix * entry.share * seed * blocks.ranks.count
                roots.append(entry.loss)
                seeds.append(passes.seeds_like(entry.loss, factor))
        sharded = [p for p in self._params if blocks.held[p] is not p]
        whole = [p for p in self._params if blocks.held[p] is p]
        found: dict[Tensor, Tensor | None] = {}
        if sharded:
            with torch_private.fsdp_side_pass([blocks.held[p] for p in sharded]) as leaves:
                torch.autograd.backward(roots, seeds, retain_graph=True, inputs=leaves)
                found |= {p: blocks.gradient(p) for p in sharded}
        if whole:  # In a pass of their own, since DDP may be watching their `.grad`.
            with torch_private.fsdp_side_pass([]):
                own = torch.autograd.grad(roots, whole, seeds, retain_graph=True, allow_unused=True)
            sums = blocks.ranks.total([passes.dense(g) for g in own], whole)
            pairs = zip(whole, sums, strict=True)
            found |= {p: g / blocks.ranks.count for p, g in pairs if g is not None}
        return directions_of(blocks, found.get)

    def _reduce(
        self,
        directions: Directions,
        seed: float,
        value: float,
        private: Collection[int],
        width: int,
    ) -> Measurement:
        blocks = self._sharded
        left_out = {b.index for b in blocks if b.index in private or b.index in blocks.copies}
        own = super()._reduce(directions, seed, value, left_out, width)
        (pushes,) = blocks.total(own.pushes)
        return own._replace(pushes=pushes, sketch=blocks.ranks.sum(own.sketch))
