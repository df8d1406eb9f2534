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
    """The parameters under `fully_shard`, as blocks whose tensors are this rank's slices.

    Every rank has the same blocks, and a block's `size` is that of the whole tensors.
    """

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
        # The blocks were made of whole parameters. This rank's slices now take their places.
        whole_starts = self.starts
        self.parameter_of = {}
        self.starts = {}
        for block in self.blocks:
            whole = block.params
            shards = [self._shards.get(p) for p in whole]
            block.params = [s.local if s else p for p, s in zip(whole, shards, strict=True)]
            counted = shards[0].counted if shards[0] else ranks.first
            if not counted:
                self.copies.add(block.index)
            for local, p, shard in zip(block.params, whole, shards, strict=True):
                self.parameter_of[local] = p
                self.starts[local] = whole_starts[p] + (shard.offset if shard else 0)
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
        """As in `Layout`. A NaN on any rank reaches them all, even from a block that is a copy."""
        indices = [block.index for block in self.blocks]
        local = [part.get(i, 0.0) * (i not in self.copies) for part in parts for i in indices]
        rows = self.sum(cpu_vector(local)).view(len(parts), len(indices)).tolist()
        return [dict(zip(indices, row, strict=True)) for row in rows]

    def sum(self, values: Tensor) -> Tensor:
        return self.ranks.sum(values)

    def settle(self, allowed: dict[ParameterBlock, Tensor]) -> None:
        """As in `Layout`. All ranks call it in the step, so one alone can read the diagnostics."""
        if not any(block.projector for block in self.blocks):
            return
        sliced = {b: b.projector for b in self.blocks if isinstance(b.projector, ShardProjector)}
        numbers = iter(floats([*allowed.values(), *(p.local_violation() for p in sliced.values())]))
        lengths, violations = self._whole_norms(
            {block: next(numbers) for block in allowed}, {block: next(numbers) for block in sliced}
        )
        allowed.update({block: cpu_vector([x])[0] for block, x in lengths.items()})
        for block, projector in sliced.items():
            projector.whole_violation = cpu_vector([violations[block]])[0]

    def entry_reader(self, places: Mapping[Tensor, range]) -> EntryReader:
        readers = {p: self._reader(p, positions) for p, positions in places.items()}
        return lambda tensors: [read(tensors.get(p)) for p, read in readers.items()]

    def _reader(self, tensor: Tensor, places: range) -> Callable[[Tensor | None], Tensor]:
        """A function that reads the whole tensor at `places`, with zeros for other ranks' parts."""
        shape = self.parameter_of[tensor].shape
        count = len(places)
        positions = torch.arange(places.start, places.stop, places.step, device="cpu")
        is_local = torch.full((count,), tensor not in self._copied, device="cpu")
        shard = self._shards.get(self.parameter_of[tensor])
        if shard is not None:
            # A position is split into its indices before, along and after the cut dimension.
            stride = math.prod(shape[shard.dim + 1 :])
            length = tensor.shape[shard.dim]
            outer = positions // (shape[shard.dim] * stride)
            inner = positions % stride
            along = positions // stride % shape[shard.dim] - shard.start
            is_local &= (along >= 0) & (along < length)
            positions = (outer * length + along) * stride + inner
        slots = is_local.nonzero().view(-1).to(tensor.device)
        local_positions = positions[is_local].to(tensor.device)

        def read(values: Tensor | None) -> Tensor:
            # Every rank must send the same dtype, whichever states it has.
            entries = tensor.new_zeros(count, dtype=state_dtype(tensor))
            if values is not None:
                entries[slots] = (
                    values.reshape(-1)[local_positions] if values.ndim else values
                ).to(entries)
            return entries

        return read

    def _whole_norms(self, *parts: Norms) -> list[Norms]:
        """For each dict of this rank's norms by block, the norms over all the ranks' slices."""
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
    """An optimizer's state by this rank's slices, in place of the parameters.

    Like torch's `state`, it adds an entry only when one is asked for with brackets.
    """

    def __init__(self, state: State, parameter_of: dict[Tensor, Tensor]) -> None:
        super().__init__({local: state[p] for local, p in parameter_of.items() if p in state})
        self._state = state
        self._parameter_of = parameter_of

    def __missing__(self, local: Tensor) -> dict[str, Tensor]:
        return self.setdefault(local, self._state[self._parameter_of[local]])
