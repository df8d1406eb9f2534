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

# About this many entries are read, whatever the model's size, and at least so many of a tensor.
_ENTRIES, _LEAST = 4096, 16


class EntrySample:
    """Reads the same entries each time, with one kernel. The host does not wait for the device.

    Attributes:
        counts: For each of the layout's tensors, in order, how many of its entries are read.
        groups: For each parameter group that has any, its place among the sampled entries.
        weights: Times these, the sampled entries have about the norm of all entries.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        sizes = {p: entry_count(whole) for p, whole in layout.parameter_of.items()}
        total = sum(sizes.values())
        most = total if total <= _ENTRIES else max(_ENTRIES // len(sizes), _LEAST)
        self.counts = {p: min(size, most) for p, size in sizes.items()}
        self._reader = layout.entry_reader({p: _spaced(sizes[p], self.counts[p]) for p in sizes})

        devices = [p.device for p in sizes]
        self._scattered = len(set(devices)) > 1
        weights = [math.sqrt(sizes[p] / max(count, 1)) for p, count in self.counts.items()]
        repeats = torch.tensor(list(self.counts.values()), device="cpu")
        each = torch.tensor(weights, dtype=torch.float32, device="cpu").repeat_interleave(repeats)
        self.weights = on_device(each, devices[0])

        self.groups: dict[int, slice] = {}
        end = 0
        for group, blocks in itertools.groupby(layout.blocks, lambda block: block.group):
            start, end = end, end + sum(self.counts[p] for block in blocks for p in block.params)
            self.groups[group] = slice(start, end)

    def local(self, tensors: Mapping[Tensor, Tensor | None]) -> Tensor:
        """This rank's part of `read`."""
        entries = self._reader(tensors)
        if self._scattered:
            entries = [on_device(part, self.weights.device) for part in entries]
        return widened(torch.cat(entries))

    def read(self, tensors: Mapping[Tensor, Tensor | None]) -> Tensor:
        """A new vector, in at least float32, with the sampled entries of some tensors.

        Each is shaped like the layout's tensor that is its key, or is one number for all of that.
        A missing one counts as zeros.
        """
        return self.layout.sum(self.local(tensors))


def _spaced(size: int, count: int) -> range:
    """Evenly spaced places. Their step shares no factor with a row's length, so no column does."""
    step = max(size // max(count, 1), 1)
    while math.gcd(step, size) > 1:
        step -= 1
    start = (size - step * (count - 1)) // 2 if count < size else 0
    return range(start, start + step * count, step)
