"""Measuring one loss's gradient on the side: a few numbers are kept, and the gradient dropped."""

import math
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.sketch import sketch, sketch_width
from torch_ampd._core.host import floats
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.blocks import Directions, ParameterBlock, directions_of, read_norms
from torch_ampd._optim.ranks import Entry, Ranks

# A probe scales its loss to give a gradient of about this norm, which suits float16.
_TARGET = 2.0**8
# Below this norm, entries may have underflowed in float16, and the probe is repeated.
_FAINT = 2.0**-6
# The change of scale after a gradient that was zero or not finite, and the tries in all.
_LEAP, _TRIES = 2.0**12, 3


class Measurement(NamedTuple):
    """What is kept of a gradient g. The dicts are by block index, where g is not zero."""

    value: float  # Of the loss.
    norms: dict[int, float]
    pushes: dict[int, float]  # The product of g with the momentum term p of the step.
    sketch: Tensor

    @property
    def norm(self) -> float:
        return math.hypot(*self.norms.values())


class Request(NamedTuple):
    """What to probe: the gradient of `(mix * entry).sum()`."""

    entry: Entry
    value: float
    expected: float  # The gradient's likely norm, or 0 if there is no telling.
    private: Collection[int]  # The blocks that only this loss reaches, left out of the sketch.
    mix: Tensor | float = 1.0


class BlockMetric(NamedTuple):
    """How far a block moves for a given gradient."""

    size: int
    speed: float  # Its learning rate, as a share of the largest.
    mean_square: float | None  # Its second moment, or `None` where P is the identity.


class Prober:
    """Probes gradients with respect to some blocks, averaged over `ranks` if those are given."""

    def __init__(
        self,
        blocks: Sequence[ParameterBlock],
        state: update.State,
        groups: Sequence[dict[str, Any]],
        ranks: Ranks | None,
    ) -> None:
        self._blocks, self._state, self._groups, self._ranks = blocks, state, groups, ranks
        self._params = [p for block in blocks for p in block.params if p.requires_grad]
        self._starts, self._size = {}, 0
        for p in (p for block in blocks for p in block.params):
            self._starts[p], self._size = self._size, self._size + p.numel()

    def probe(self, requests: dict[str, Request], count: int) -> dict[str, Measurement]:
        """Measure each request, of `count` losses in all. The graph is left as it was."""
        losses = [r.entry.loss for r in requests.values() if r.entry.loss is not None]
        width = sketch_width(self._size, count)
        with self._side_passes(losses), torch.no_grad():
            return {name: self._probe(request, width) for name, request in requests.items()}

    def measure(self, directions: Directions, value: float) -> Measurement:
        """Measure a gradient that is there already."""
        return self._reduce(directions, 1.0, value, (), sketch_width(self._size, 1))

    @torch.no_grad()
    def metric(self) -> dict[int, BlockMetric]:
        """The metric of the step, as one number for each block."""
        squares = {
            block: square
            for block in self._blocks
            if (group := self._groups[block.group])["precondition"]
            and (square := update.mean_square(block, self._state, group)) is not None
        }
        read = dict(zip(squares, floats(list(squares.values())), strict=True))
        speeds = self._speeds()
        return {
            b.index: BlockMetric(
                b.size,
                speeds[b.group],
                read.get(b, 0.0) if self._groups[b.group]["precondition"] else None,
            )
            for b in self._blocks
        }

    def largest_rate(self) -> float:
        """The largest of the groups' learning rates."""
        return max(float(group["lr"]) for group in self._groups)

    def _side_passes(self, losses: Sequence[Tensor]) -> AbstractContextManager[None]:
        return graph.side_passes(losses, self._params)

    def _probe(self, request: Request, width: int) -> Measurement:
        entry, value = request.entry, request.value
        telling = math.isfinite(value) and value != 0
        seed = _TARGET / (request.expected or (abs(value) if telling else 1.0))
        for _ in range(_TRIES):
            seed = _power_of_two(seed, entry)
            found = self._reduce(
                self._directions(request, seed), seed, value, request.private, width
            )
            norm = found.norm * seed
            if _FAINT <= norm < math.inf or not (telling or (math.isfinite(norm) and norm)):
                break
            if norm == 0 and request.expected:  # At a scale that is known to serve.
                break
            seed *= _LEAP if norm == 0 else _TARGET / norm if norm < _FAINT else 1 / _LEAP**2
        return found

    def _directions(self, request: Request, seed: float) -> Directions:
        entry = request.entry
        found = passes.gradients(entry.loss, request.mix * entry.share * seed, self._params)
        if self._ranks is not None:
            found = self._ranks.total(found, self._params)
        return directions_of(self._blocks, dict(zip(self._params, found, strict=True)).get)

    def _reduce(
        self,
        directions: Directions,
        seed: float,
        value: float,
        private: Collection[int],
        width: int,
    ) -> Measurement:
        shared = {b: own for b, own in directions.items() if b.index not in private}
        products = [
            (block, vector.view(-1) @ self._state[p]["velocity"].view(-1).to(vector.dtype))
            for block, own in shared.items()
            for p, vector in zip(block.params, own, strict=True)
            if self._state.get(p)
        ]
        norms, read = read_norms(directions, [product for _, product in products])
        pushes: dict[int, float] = {}
        speeds = self._speeds()
        for (block, _), product in zip(products, read, strict=True):
            group = self._groups[block.group]
            beta = float(group["betas"][0])
            factor = speeds[block.group] * beta / (1 - beta) * (1 if group["maximize"] else -1)
            pushes[block.index] = pushes.get(block.index, 0.0) + factor * product / seed
        parts = (
            (self._starts[p], vector)
            for block, own in shared.items()
            if norms[block]
            for p, vector in zip(block.params, own, strict=True)
        )
        reached = {block.index: norm / seed for block, norm in norms.items() if norm != 0}
        return Measurement(value, reached, pushes, sketch(parts, width) / seed)

    def _speeds(self) -> list[float]:
        largest = self.largest_rate()
        return [float(group["lr"]) / largest if largest else 1.0 for group in self._groups]


def _power_of_two(seed: float, entry: Entry) -> float:
    """The nearest factor that changes no digit of a gradient, and that the loss's dtype holds."""
    most = math.floor(math.log2(torch.finfo(entry.dtype).max)) - 1
    return 2.0 ** round(min(max(math.log2(seed), -most), most))
