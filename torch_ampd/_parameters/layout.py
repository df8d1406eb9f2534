"""The parameters that can move, as blocks of ordinary tensors.

Code that measures, steps or reports asks a `Layout` for its tensors and for every sum over them.
So it runs unchanged on a `ShardedLayout`, where the tensors are slices and the sums span ranks.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torch_ampd._parameters.blocks import (
    Directions,
    Norms,
    ParameterBlock,
    Tangent,
    directions_of,
    entry_count,
    read_norms,
    real_entries,
)
from torch_ampd._parameters.ranks import Ranks

# An optimizer's state: for each parameter, its tensors by name.
State = dict[Tensor, dict[str, Tensor]]
# Gives some fixed entries of a tensor shaped like a parameter, of one number, or of `None` (zeros).
EntryReader = Callable[[Tensor | None], Tensor]


class Layout:
    """Whole parameters, which are the blocks' own tensors.

    Attributes:
        blocks: The blocks that can move.
        held: For each of the blocks' tensors, the parameter that the optimizer holds.
        starts: For each, the position of its first entry among all the whole parameters' entries.
        size: The number of those entries.
        copies: The indices of the blocks whose values an earlier rank holds too.
        ranks: Those that hold the other slices, if the parameters are sharded.
    """

    ranks: Ranks | None = None

    def __init__(self, blocks: list[ParameterBlock]) -> None:
        self.blocks = blocks
        self.held = {p: p for block in blocks for p in block.params}
        self.starts: dict[Tensor, int] = {}
        self.size = 0
        self.copies: set[int] = set()
        for p in self.held:
            self.starts[p], self.size = self.size, self.size + entry_count(p)

    def follow(self) -> None:
        """Call before the blocks' tensors are read or written."""

    def gradient(self, tensor: Tensor) -> Tensor | None:
        """The part of `.grad` that belongs to one of the blocks' tensors. It shares its memory."""
        return tensor.grad

    def directions(self) -> Directions:
        """`.grad` as the equalities allow it, for each block that has one."""
        return directions_of(self.blocks, self.gradient)

    def state(self, state: State) -> State:
        """An optimizer's state, by the blocks' tensors."""
        return state

    def read_norms(
        self, directions: Directions, extra: Sequence[Tensor] = ()
    ) -> tuple[Norms, list[float]]:
        """Each whole direction's norm, and the entries of `extra`, in one transfer to the host."""
        return read_norms(directions, extra)

    def norms(self, directions: Directions) -> Norms:
        """The norms, which are read from the device only if `read_norms` has not yet seen them."""
        known = {
            block: own.norm
            for block, own in directions.items()
            if isinstance(own, Tangent) and own.norm is not None
        }
        return known if len(known) == len(directions) else self.read_norms(directions)[0]

    def move_onto_constraints(self) -> None:
        """Move the parameters to the nearest feasible point. If there is none, move nothing."""
        projectors = [block.projector for block in self.blocks if block.projector is not None]
        for projector, point in [(projector, projector.start()) for projector in projectors]:
            if point is not None:
                projector.move_to(point)

    def sum_by_block(self, *parts: Mapping[int, float]) -> list[dict[int, float]]:
        """Numbers by block index, summed over the slices of each block."""
        return [dict(part) for part in parts]

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks that hold slices."""
        return values

    def settle(self, allowed: dict[ParameterBlock, Tensor]) -> None:
        """Make the norms `allowed`, and the projectors' violations, those of whole tensors."""

    def entry_reader(self, tensor: Tensor, count: int) -> EntryReader:
        """Reads `count` entries of the whole tensor, once its results have gone through `sum`."""
        size = entry_count(tensor)
        positions = sampled_positions(size, count, tensor.device) if size > count else None
        return functools.partial(_sampled_entries, count, positions, tensor.device)


def _sampled_entries(
    count: int, positions: Tensor | None, device: torch.device, tensor: Tensor | None
) -> Tensor:
    if tensor is None:
        return torch.zeros(count, dtype=torch.float32, device=device)
    tensor = real_entries(tensor)
    if not tensor.ndim:
        return tensor.expand(count)
    if positions is not None:
        return tensor.take(positions) if tensor.is_cpu else tensor.reshape(-1)[positions]
    return tensor if tensor.ndim == 1 else tensor.reshape(-1)


@functools.lru_cache(maxsize=256)
def sampled_positions(size: int, count: int, device: torch.device) -> Tensor:
    """One random position in each of `count` equal stretches of a vector."""
    generator = torch.Generator().manual_seed(0)
    offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    positions = (torch.arange(count, device="cpu") + offsets) * (size / count)
    return positions.long().clamp(max=size - 1).to(device)
