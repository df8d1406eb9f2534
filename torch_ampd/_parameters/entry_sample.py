"""A fixed sample of the parameters' entries, on which a whole run can be followed cheaply."""

import itertools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import widened
from torch_ampd._parameters.blocks import entry_count
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.host import on_device

# About this many entries are read, so that the cost does not grow with the model.
_ENTRIES = 4096
# At least this many are read of each tensor, so that none is judged by one or two entries.
_LEAST_PER_TENSOR = 16


class EntrySample:
    """Reads the same entries each time, with one kernel. The host does not wait for the device.

    Attributes:
        counts: For each of the layout's tensors, in order, how many of its entries are read.
        groups: For each parameter group that has sampled entries, their place in the sample.
        weights: A factor for each sampled entry, which gives the sample about the norm of the
            whole.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        sizes = {p: entry_count(whole) for p, whole in layout.parameter_of.items()}
        total = sum(sizes.values())
        most = total if total <= _ENTRIES else max(_ENTRIES // len(sizes), _LEAST_PER_TENSOR)
        self.counts = {p: min(size, most) for p, size in sizes.items()}
        self._reader = layout.entry_reader({p: _spaced(sizes[p], self.counts[p]) for p in sizes})

        devices = [p.device for p in sizes]
        self._on_several_devices = len(set(devices)) > 1
        weights = [math.sqrt(sizes[p] / max(count, 1)) for p, count in self.counts.items()]
        repeats = torch.tensor(list(self.counts.values()), device="cpu")
        entry_weights = torch.tensor(weights, dtype=torch.float32, device="cpu").repeat_interleave(
            repeats
        )
        self.weights = on_device(entry_weights, devices[0])

        self.groups: dict[int, slice] = {}
        end = 0
        for group, blocks in itertools.groupby(layout.blocks, lambda block: block.group):
            start = end
            end += sum(self.counts[p] for block in blocks for p in block.params)
            self.groups[group] = slice(start, end)

    def local(self, tensors: Mapping[Tensor, Tensor | None]) -> Tensor:
        """This rank's part of `read`."""
        entries = self._reader(tensors)
        if self._on_several_devices:
            entries = [on_device(part, self.weights.device) for part in entries]
        return widened(torch.cat(entries))

    def read(self, tensors: Mapping[Tensor, Tensor | None]) -> Tensor:
        """A new vector, in at least float32, with the sampled entries of some tensors.

        The keys are the layout's tensors. Each value is shaped like its key, or is one number for
        all its entries. A missing value counts as zeros.
        """
        return self.layout.sum(self.local(tensors))


def _spaced(size: int, count: int) -> range:
    """`count` evenly spaced positions among `size` entries.

    Their step shares no factor with `size`, and so none with a matrix's width. Otherwise they would
    all fall into a few columns.
    """
    step = max(size // max(count, 1), 1)
    while math.gcd(step, size) > 1:
        step -= 1
    start = (size - step * (count - 1)) // 2 if count < size else 0
    return range(start, start + step * count, step)
