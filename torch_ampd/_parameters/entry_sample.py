"""A fixed sample of the parameters' entries, on which a whole run can be followed cheaply."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._core.host import on_device
from torch_ampd._parameters.blocks import ParameterBlock, entry_count
from torch_ampd._parameters.layout import Layout

# About this many entries are read, whatever the model's size, and at least so many of a tensor.
_ENTRIES, _LEAST = 4096, 16


class SampledGroup(NamedTuple):
    """The sample's part in one parameter group."""

    position: int  # Of the group.
    members: list[tuple[ParameterBlock, Tensor]]  # Each tensor, after its block.
    weights: Tensor  # Times these, the sampled entries have about the norm of all entries.


class EntrySample:
    """Reads the same entries each time. The host does not wait for the device."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        members = [(block, p) for block in layout.blocks for p in block.params]
        self.tensors = [p for _, p in members]
        self._device = members[0][1].device
        sizes = {p: entry_count(layout.held[p]) for _, p in members}
        total = sum(sizes.values())
        most = total if total <= _ENTRIES else max(_ENTRIES // len(sizes), _LEAST)
        self.counts = counts = {p: min(size, most) for p, size in sizes.items()}
        self._readers = {p: layout.entry_reader(p, count) for p, count in counts.items()}

        def weights(p: Tensor) -> Tensor:
            weight = math.sqrt(sizes[p] / max(counts[p], 1))
            return torch.full((counts[p],), weight, dtype=torch.float32, device="cpu")

        self.groups = []
        for position, pairs in itertools.groupby(members, lambda pair: pair[0].group):
            own = list(pairs)
            joined = torch.cat([weights(p) for _, p in own]).to(self._device)
            self.groups.append(SampledGroup(position, own, joined))
        self.weights = torch.cat([group.weights for group in self.groups])

    def entries(self, param: Tensor, tensor: Tensor | None) -> Tensor:
        """This rank's sample of a tensor shaped like `param`, of one number, or of zeros.

        It may share the tensor's memory.
        """
        return on_device(self._readers[param](tensor), self._device)

    def joined(self, entries: Sequence[Tensor]) -> Tensor:
        """A new vector, in at least float32, of some results of `entries` over all ranks."""
        joined = torch.cat(list(entries))
        return self.layout.sum(joined if joined.element_size() >= 4 else joined.float())

    def read(self, tensors: Iterable[tuple[Tensor, Tensor | None]]) -> Tensor:
        """The joined samples of some tensors, each after the parameter that it belongs to."""
        return self.joined([self.entries(param, tensor) for param, tensor in tensors])
