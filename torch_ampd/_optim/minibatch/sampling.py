"""A fixed sample of the entries of `AMPD`'s mean gradient, read off the path that it took.

The distance moved, over the learning rates, is the mean of the preconditioned gradient less all
that the constraints and the weight decay cancel. Times the root of the second moment, it is back
in the units of `.grad`. So a look every few steps misses no batch.
"""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._core.host import on_device
from torch_ampd._optim.minibatch.blocks import ParameterBlock
from torch_ampd._optim.minibatch.update import Group, State

# About this many entries are read, whatever the model's size, and at least so many of a tensor.
_ENTRIES, _LEAST = 4096, 16
# A step of fewer roundings than this cannot be read off the parameters.
_ROUNDINGS = 4


class Path(NamedTuple):
    """Some consecutive steps."""

    start: list[Tensor]  # What `GradientSampler.points` gave before them,
    end: list[Tensor]  # and after.
    lengths: dict[int, float]  # The sum of their learning rates, by group. Empty if unknown.
    steps: int
    clock: int  # The steps of the whole run so far.


class GradientSampler:
    """Reads the same entries of some blocks each time. The host does not wait for the device."""

    def __init__(self, blocks: Sequence[ParameterBlock]) -> None:
        self.blocks = blocks
        owned = [(block, p) for block in blocks for p in block.params]
        self._device = owned[0][1].device
        sizes = [self._size(p) for _, p in owned]
        most = max(sizes) if sum(sizes) <= _ENTRIES else max(_ENTRIES // len(sizes), _LEAST)
        self._counts = {p: min(size, most) for (_, p), size in zip(owned, sizes, strict=True)}
        self._groups = []
        for group, pairs in itertools.groupby(owned, lambda pair: pair[0].group):
            own = list(pairs)
            weights = torch.cat([self._weights(p) for _, p in own]).to(self._device)
            rounding = _ROUNDINGS * max(torch.finfo(p.dtype).eps for _, p in own)
            self._groups.append((group, own, weights, rounding))

    def points(self) -> list[Tensor]:
        """The parameters' sampled entries, for each group that has any."""
        return [self._joined([(p, p) for _, p in owned]) for _, owned, *_ in self._groups]

    def gradient(
        self, path: Path, moved: Collection[ParameterBlock], state: State, groups: Sequence[Group]
    ) -> Tensor:
        """The gradient's mean along a path, and its root mean square `(2, entries)`.

        The entries are weighted, so that a row's norm estimates that of the whole. Where the steps
        were too short to tell, the velocity of the blocks that have just `moved` stands in.
        """
        parts = []
        for (index, owned, weights, rounding), start, end in zip(
            self._groups, path.start, path.end, strict=True
        ):
            group, length = groups[index], path.lengths.get(index, 0.0)
            beta, square_decay = (float(x) for x in group["betas"])
            states = [(p, block, state.get(p, {})) for block, p in owned]
            mean = self._joined(
                [(p, s.get("velocity") if b in moved else None) for p, b, s in states]
            )
            if length:
                legible = end.abs() < length / path.steps / rounding
                mean = torch.where(legible, (end - start.to(end)) / length, mean)
            mean /= 1 - beta**path.clock
            if group["precondition"]:
                squares = self._joined([(p, own.get("second_moment")) for p, _, own in states])
                root = squares.div_(1 - square_decay**path.clock).sqrt_().mul_(weights)
                parts.append(torch.stack([mean * root, root]))
            else:  # No second moment is kept, so the mean's own size has to stand for it.
                parts.append((mean * weights).expand(2, -1))
        return torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]

    def _joined(self, tensors: list[tuple[Tensor, Tensor | None]]) -> Tensor:
        """A new vector of the sampled entries of tensors that each belong to a parameter."""
        joined = torch.cat([on_device(self._entries(p, t), self._device) for p, t in tensors])
        return joined if joined.element_size() >= 4 else joined.float()

    def _entries(self, param: Tensor, tensor: Tensor | None) -> Tensor:
        """Of a tensor shaped like `param`, of one number for all its entries, or of zeros."""
        count = self._counts[param]
        if tensor is None:
            return torch.zeros(count, dtype=torch.float32, device=self._device)
        flat = tensor.reshape(-1)
        if (size := flat.numel()) > count:
            return flat.index_select(0, sampled_positions(size, count, flat.device))
        return flat if size == count else flat.expand(count)

    def _weights(self, param: Tensor) -> Tensor:
        count = self._counts[param]
        weight = math.sqrt(self._size(param) / max(count, 1))
        return torch.full((count,), weight, dtype=torch.float32, device="cpu")

    def _size(self, param: Tensor) -> int:
        return param.numel()


@functools.lru_cache(maxsize=256)
def sampled_positions(size: int, count: int, device: torch.device) -> Tensor:
    """One random position in each of `count` equal stretches of a vector."""
    generator = torch.Generator().manual_seed(0)
    offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    positions = (torch.arange(count, device="cpu") + offsets) * (size / count)
    return positions.long().clamp(max=size - 1).to(device)
