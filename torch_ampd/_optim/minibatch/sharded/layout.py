"""Blocks of ordinary tensors that stand for a rank's slices of the parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_ampd._autograd.torch_private import local_shard
from torch_ampd._constraints.projectors import Projector
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._core.host import cpu_vector, floats
from torch_ampd._optim.flat_parameters import signature
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.blocks import Norms, ParameterBlock, make_blocks
from torch_ampd._optim.minibatch.general_projector import make_projector
from torch_ampd._optim.minibatch.sharded.projectors import ShardProjector, shard_projector
from torch_ampd._optim.ranks import Ranks
from torch_ampd._optim.shards import Shard, is_sharded


class _StateView(dict[Tensor, dict[str, Tensor]]):
    """Like torch's `state`, it adds an entry only when that is asked for with brackets."""

    def __init__(self, state: update.State, held: dict[Tensor, Tensor]) -> None:
        super().__init__({local: state[p] for local, p in held.items() if p in state})
        self._state, self._held = state, held

    def __missing__(self, local: Tensor) -> dict[str, Tensor]:
        return self.setdefault(local, self._state[self._held[local]])


class ShardedBlocks(list[ParameterBlock]):
    """The blocks that can move, the same on every rank. Each one's `size` is that of the whole.

    Attributes:
        shards: This rank's slice of each sharded parameter.
        held: For each of the blocks' tensors, the parameter that the optimizer holds.
        starts: For each, the position of its first entry among all the whole parameters' entries.
        copies: The indices of the blocks whose values an earlier rank holds too.
    """

    def __init__(
        self,
        groups: Sequence[dict[str, Any]],
        constraints: Sequence[Constraint],
        cached: Callable[[str, Any, Callable[[], Any]], Any],
        ranks: Ranks,
    ) -> None:
        params = [p for group in groups for p in group["params"]]
        self.ranks = ranks
        self.shards: dict[Tensor, Shard] = {
            p: cached(f"shard {i}", signature([p]), lambda p=p: Shard(p))  # type: ignore[misc]
            for i, p in enumerate(params)
            if is_sharded(p)
        }
        self.follow()
        super().__init__(make_blocks(groups, constraints, cached, self._projector))
        self.held: dict[Tensor, Tensor] = {}
        self.starts: dict[Tensor, int] = {}
        self.copies: set[int] = set()
        start = 0
        for block in self:
            whole, shards = block.params, [self.shards.get(p) for p in block.params]
            block.params = [s.local if s else p for p, s in zip(whole, shards, strict=True)]
            block.over_ranks = self._norms_over_ranks
            if not (shards[0].counted if shards[0] else ranks.first):
                self.copies.add(block.index)
            for local, p, shard in zip(block.params, whole, shards, strict=True):
                self.held[local], self.starts[local] = p, start + (shard.offset if shard else 0)
                start += p.numel()

    def follow(self) -> None:
        """Call before the blocks' tensors are read or written."""
        for shard in self.shards.values():
            shard.follow()

    def gradient(self, local: Tensor) -> Tensor | None:
        """This rank's slice of `.grad`."""
        gradient = self.held[local].grad
        return None if gradient is None else local_shard(gradient)

    def state(self, state: update.State) -> update.State:
        """The optimizer's state, by the blocks' tensors. Both hold the same dicts of slices."""
        return _StateView(state, self.held)

    def total(self, *parts: Mapping[int, float]) -> list[dict[int, float]]:
        """Numbers by block index, summed over the slices. A NaN on any rank reaches them all."""
        own = [
            part.get(b.index, 0.0) * (b.index not in self.copies) for part in parts for b in self
        ]
        rows = self.ranks.sum(cpu_vector(own)).view(len(parts), len(self)).tolist()
        return [{block.index: x for block, x in zip(self, row, strict=True)} for row in rows]

    def settle(self, allowed: dict[ParameterBlock, Tensor]) -> None:
        """Turn what a step's diagnostics need into sums over the ranks, while all are here."""
        projectors = {b: b.projector for b in self if isinstance(b.projector, ShardProjector)}
        if not any(block.projector for block in self):
            return
        own = [*allowed.values(), *(p.own_violation() for p in projectors.values())]
        read = iter(floats(own))
        lengths, violations = self._norms_over_ranks(
            {block: next(read) for block in allowed}, {block: next(read) for block in projectors}
        )
        allowed.update({block: cpu_vector([x])[0] for block, x in lengths.items()})
        for block, projector in projectors.items():
            projector.whole_violation = cpu_vector([violations[block]])[0]

    def _norms_over_ranks(self, *parts: Norms) -> list[Norms]:
        sums = self.total(*({b.index: x * x for b, x in part.items()} for part in parts))
        return [
            {b: math.sqrt(squares[b.index]) for b in self if b in part or squares[b.index]}
            for part, squares in zip(parts, sums, strict=True)
        ]

    def _projector(self, params: Sequence[Tensor], constraints: Sequence[Constraint]) -> Projector:
        shards = [self.shards[p] for p in params if p in self.shards]
        if not shards:
            return make_projector(params, constraints)
        if len(shards) < len(params) or len({tuple(s.param.device_mesh.shape) for s in shards}) > 1:
            raise ValueError(
                "Tensors that rows tie together must be sharded alike, got shapes "
                f"{[tuple(p.shape) for p in params]}, of which some are whole or on another mesh. "
                "Apply fully_shard to them all, with one mesh."
            )
        return shard_projector(shards, constraints)
