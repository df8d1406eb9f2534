"""The parameters that can move, as blocks of ordinary tensors.

Code that measures, steps or reports asks a `Layout` for its tensors and for every sum over them.
So it runs unchanged on a `ShardedLayout`, where the tensors are slices and the sums span ranks.
"""

import functools
import operator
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
from torch_ampd._parameters.runs import in_memory_order

# An optimizer's state: for each parameter, its tensors by name.
State = dict[Tensor, dict[str, Tensor]]
# A function from tensors, as `EntrySample.read` takes them, to some fixed entries of each.
EntryReader = Callable[[Mapping[Tensor, Tensor | None]], list[Tensor]]


class Layout:
    """The parameters that can move, where this process has the whole of each.

    The blocks' tensors are then the parameters themselves.

    Attributes:
        blocks: The blocks that can move.
        parameter_of: For each of the blocks' tensors, the parameter that the optimizer has.
        starts: For each of those tensors, the position of its first entry when all the whole
            parameters are joined.
        size: The number of entries in all the whole parameters.
        copies: The indices of the blocks whose values an earlier rank has too. Sums skip them.
        ranks: The ranks that have the other slices, if the parameters are sharded.
        gradient: Gives the part of `.grad` that belongs to one of the blocks' tensors, as a view.
    """

    ranks: Ranks | None = None

    def __init__(self, blocks: list[ParameterBlock]) -> None:
        self.blocks = blocks
        self.parameter_of = {p: p for block in blocks for p in block.params}
        self.starts: dict[Tensor, int] = {}
        self.size = 0
        self.copies: set[int] = set()
        self.gradient: Callable[[Tensor], Tensor | None] = operator.attrgetter("grad")
        for p in self.parameter_of:
            self.starts[p] = self.size
            self.size += entry_count(p)

    def follow(self) -> None:
        """Catch up with slices whose memory has moved. Call it before the tensors are used."""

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
        already_read = {
            block: direction.norm
            for block, direction in directions.items()
            if isinstance(direction, Tangent) and direction.norm is not None
        }
        return (
            already_read if len(already_read) == len(directions) else self.read_norms(directions)[0]
        )

    def move_onto_constraints(self) -> None:
        """Move the parameters to the nearest feasible point. If there is none, move nothing."""
        projectors = [block.projector for block in self.blocks if block.projector is not None]
        # All the points are found first, since finding one may raise.
        for projector, point in [(projector, projector.start()) for projector in projectors]:
            if point is not None:
                projector.move_to(point)

    def sum_by_block(self, *parts: Mapping[int, float]) -> list[dict[int, float]]:
        """Numbers by block index, summed over the slices of each block."""
        return [dict(part) for part in parts]

    def sum(self, values: Tensor) -> Tensor:
        """The sum of `values` over the ranks that have slices, or `values` if there are none."""
        return values

    def settle(self, allowed: dict[ParameterBlock, Tensor]) -> None:
        """Make the norms in `allowed`, and the projectors' violations, those of whole tensors."""

    def entry_reader(self, places: Mapping[Tensor, range]) -> EntryReader:
        """A function that reads each whole tensor at its `places`.

        Its results are this rank's parts, which the caller must pass through `sum`.
        """
        on_each = {p.device: p for p in places}
        zeros = {device: p.new_zeros((), dtype=torch.float32) for device, p in on_each.items()}
        return functools.partial(_views, places, zeros)


def _views(
    places: Mapping[Tensor, range],
    zeros: Mapping[torch.device, Tensor],
    tensors: Mapping[Tensor, Tensor | None],
) -> list[Tensor]:
    """For each key of `places`, those entries of its tensor, in the key's memory order."""
    views = []
    for p, positions in places.items():
        tensor = tensors.get(p)
        if tensor is None:
            tensor = zeros[p.device]
        if not tensor.ndim and not tensor.is_complex():
            views.append(tensor.expand(len(positions)))
            continue
        if not (tensor.is_contiguous() and p.is_contiguous()) or tensor.is_complex():
            tensor = in_memory_order(real_entries(tensor), p).contiguous()
        start = tensor.storage_offset() + positions.start
        views.append(tensor.as_strided((len(positions),), (positions.step,), start))
    return views
