"""Blocks of ordinary tensors that stand for a rank's slices of the parameters."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torch_ampd._compat.torch_private import local_shard
from torch_ampd._constraints.projectors import Projector
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._parameters.blocks import (
    Cache,
    Directions,
    Groups,
    Norms,
    ParameterBlock,
    make_blocks,
    params_of,
    read_norms,
    state_dtype,
)
from torch_ampd._parameters.flat_parameters import signature
from torch_ampd._parameters.general_projector import make_projector
from torch_ampd._parameters.layout import EntryReader, Layout, State
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._parameters.sharded_projectors import ShardProjector, shard_projector
from torch_ampd._parameters.shards import Shard, is_sharded
from torch_ampd._utils.host import cpu_vector, floats


class ShardedLayout(Layout):
    """Parameters under `fully_shard`. Every rank has the same blocks, with the whole's `size`."""

    ranks: Ranks

    def __init__(
        self, groups: Groups, constraints: Sequence[Constraint], cached: Cache, ranks: Ranks
    ) -> None:
        self.ranks = ranks
        self._shards: dict[Tensor, Shard] = {
            p: cached(f"shard {i}", signature([p]), lambda p=p: Shard(p))  # type: ignore[misc]
            for i, p in enumerate(params_of(groups))
            if is_sharded(p)
        }
        self.follow()
        super().__init__(make_blocks(groups, constraints, cached, self._projector))
        starts, self.parameter_of, self.starts = self.starts, {}, {}
        for block in self.blocks:
            whole, shards = block.params, [self._shards.get(p) for p in block.params]
            block.params = [s.local if s else p for p, s in zip(whole, shards, strict=True)]
            if not (shards[0].counted if shards[0] else ranks.first):
                self.copies.add(block.index)
            for local, p, shard in zip(block.params, whole, shards, strict=True):
                self.parameter_of[local], self.starts[local] = (
                    p,
                    starts[p] + (shard.offset if shard else 0),
                )
        self.gradient = self._local_gradient
        self._copied = {p for b in self.blocks if b.index in self.copies for p in b.params}

    def follow(self) -> None:
        for shard in self._shards.values():
            shard.follow()

    def _local_gradient(self, tensor: Tensor) -> Tensor | None:
        gradient = self.parameter_of[tensor].grad
        return None if gradient is None else local_shard(gradient)

    def state(self, state: State) -> State:
        """A view, in which each tensor has the very dict that its parameter has in `state`."""
        return _StateView(state, self.parameter_of)

    def read_norms(
        self, directions: Directions, extra: Sequence[Tensor] = ()
    ) -> tuple[Norms, list[float]]:
        return read_norms(directions, extra, self._whole_norms)

    def sum_by_block(self, *parts: Mapping[int, float]) -> list[dict[int, float]]:
        """A NaN on any rank reaches them all."""
        indices = [block.index for block in self.blocks]
        own = [part.get(i, 0.0) * (i not in self.copies) for part in parts for i in indices]
        rows = self.sum(cpu_vector(own)).view(len(parts), len(indices)).tolist()
        return [dict(zip(indices, row, strict=True)) for row in rows]

    def sum(self, values: Tensor) -> Tensor:
        return self.ranks.sum(values)

    def settle(self, allowed: dict[ParameterBlock, Tensor]) -> None:
        """Every rank calls it in the step, so that any one can read the diagnostics alone."""
        if not any(block.projector for block in self.blocks):
            return
        sliced = {b: b.projector for b in self.blocks if isinstance(b.projector, ShardProjector)}
        read = iter(floats([*allowed.values(), *(p.own_violation() for p in sliced.values())]))
        lengths, violations = self._whole_norms(
            {block: next(read) for block in allowed}, {block: next(read) for block in sliced}
        )
        allowed.update({block: cpu_vector([x])[0] for block, x in lengths.items()})
        for block, projector in sliced.items():
            projector.whole_violation = cpu_vector([violations[block]])[0]

    def entry_reader(self, places: Mapping[Tensor, range]) -> EntryReader:
        readers = {p: self._reader(p, read) for p, read in places.items()}
        return lambda tensors: [read(tensors.get(p)) for p, read in readers.items()]

    def _reader(self, tensor: Tensor, places: range) -> Callable[[Tensor | None], Tensor]:
        """The entries that one process would read. This rank fills in its own, among zeros."""
        shape, count = self.parameter_of[tensor].shape, len(places)
        positions = torch.arange(places.start, places.stop, places.step, device="cpu")
        mine = torch.full((count,), tensor not in self._copied, device="cpu")
        if (shard := self._shards.get(self.parameter_of[tensor])) is not None:
            stride, length = math.prod(shape[shard.dim + 1 :]), tensor.shape[shard.dim]
            outer, rest = positions // (shape[shard.dim] * stride), positions % stride
            along = positions // stride % shape[shard.dim] - shard.start
            mine &= (along >= 0) & (along < length)
            positions = (outer * length + along) * stride + rest
        slots, own = mine.nonzero().view(-1).to(tensor.device), positions[mine].to(tensor.device)

        def read(values: Tensor | None) -> Tensor:
            # Of the state's dtype, so that every rank sends the same whichever states it has.
            entries = tensor.new_zeros(count, dtype=state_dtype(tensor))
            if values is not None:
                entries[slots] = (values.reshape(-1)[own] if values.ndim else values).to(entries)
            return entries

        return read

    def _whole_norms(self, *parts: Norms) -> list[Norms]:
        sums = self.sum_by_block(*({b.index: x * x for b, x in part.items()} for part in parts))
        return [
            {b: math.sqrt(squares[b.index]) for b in self.blocks if b in part or squares[b.index]}
            for part, squares in zip(parts, sums, strict=True)
        ]

    def _projector(self, params: Sequence[Tensor], constraints: Sequence[Constraint]) -> Projector:
        shards = [self._shards[p] for p in params if p in self._shards]
        if not shards:
            return make_projector(params, constraints)
        if len(shards) < len(params) or len({tuple(s.param.device_mesh.shape) for s in shards}) > 1:
            raise ValueError(
                "Tensors that rows tie together must be sharded alike, got shapes "
                f"{[tuple(p.shape) for p in params]}, of which some are whole or on another mesh. "
                "Apply fully_shard to them all, with one mesh."
            )
        return shard_projector(shards, constraints)


class _StateView(dict[Tensor, dict[str, Tensor]]):
    """Like torch's `state`, it adds an entry only when that is asked for with brackets."""

    def __init__(self, state: State, held: dict[Tensor, Tensor]) -> None:
        super().__init__({local: state[p] for local, p in held.items() if p in state})
        self._state, self._held = state, held

    def __missing__(self, local: Tensor) -> dict[str, Tensor]:
        return self.setdefault(local, self._state[self._held[local]])
