"""Probing each loss by an extra backward pass, which leaves `.grad` and the graph as they were."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._measuring.measurement import BlockMetric, Measurement, Request
from torch_ampd._measuring.meter import Meter
from torch_ampd._parameters.blocks import directions_of
from torch_ampd._parameters.ranks import Entry, Ranks

# A probe scales its loss to give a gradient of about this norm, which suits float16.
_TARGET = 2.0**8
# Below this norm, entries may have underflowed in float16, and the probe is repeated.
_FAINT = 2.0**-6
# The change of scale after a gradient that was zero or not finite, and the tries in all.
_LEAP, _TRIES = 2.0**12, 3


class SidePasses:
    """A `Prober` for one batch. Its gradients are averaged over `ranks`, if those are given."""

    def __init__(self, meter: Meter, ranks: Ranks | None) -> None:
        self._meter, self._ranks = meter, ranks
        self._params = [p for p in meter.layout.held if p.requires_grad]

    def probe(self, requests: dict[str, Request], count: int) -> dict[str, Measurement]:
        with graph.side_passes(self._roots(requests.values()), self._params), torch.no_grad():
            return {name: self._probe(request, count) for name, request in requests.items()}

    @torch.no_grad()
    def metric(self) -> dict[int, BlockMetric]:
        return self._meter.metric()

    def _roots(self, requests: Collection[Request]) -> list[Tensor]:
        """The losses whose graphs the passes go through."""
        return [r.entry.loss for r in requests if r.entry.loss is not None]

    def _gradients(self, request: Request, seed: float) -> dict[Tensor, Tensor | None]:
        """`seed` times the requested gradient, by the layout's tensors."""
        entry = request.entry
        found = passes.gradients(entry.loss, request.mix * entry.share * seed, self._params)
        if self._ranks is not None:
            found = self._ranks.total(found, self._params)
        return dict(zip(self._params, found, strict=True))

    def _probe(self, request: Request, count: int) -> Measurement:
        entry, value, blocks = request.entry, request.value, self._meter.layout.blocks
        has_size = math.isfinite(value) and value != 0  # So it should have a gradient too.
        seed = _TARGET / (request.expected or (abs(value) if has_size else 1.0))
        for _ in range(_TRIES):
            seed = _power_of_two(seed, entry)
            directions = directions_of(blocks, self._gradients(request, seed).get)
            found = self._meter.measure(directions, value, request.private, count, seed)
            del directions  # Before the next pass makes its own.
            norm = found.norm * seed
            if _FAINT <= norm < math.inf or not (has_size or (math.isfinite(norm) and norm)):
                break
            if norm == 0 and request.expected:  # At a scale that is known to serve.
                break
            seed *= _LEAP if norm == 0 else _TARGET / norm if norm < _FAINT else 1 / _LEAP**2
        return found


def _power_of_two(seed: float, entry: Entry) -> float:
    """The nearest factor that changes no digit of a gradient, and that the loss's dtype holds."""
    most = math.floor(math.log2(torch.finfo(entry.dtype).max)) - 1
    return 2.0 ** round(min(max(math.log2(seed), -most), most))
