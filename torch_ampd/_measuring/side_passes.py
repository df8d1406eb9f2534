"""Probing each loss by an extra backward pass, which leaves `.grad` and the graph as they were."""

import contextlib
import math
import textwrap
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.repeatable import NoSidePasses, obstacle, watching
from torch_ampd._compat import torch_private
from torch_ampd._measuring.measurement import Measurement, Request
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
    """Probes one batch. Its gradients are averaged over `ranks`, if those are given.

    Args:
        meter: Reduces the gradients.
        ranks: Those that measure together.
        trusted: Whether the user has vouched for the graph, so that it is not checked.
        distributed: Whether there are other ranks, with which a layer might communicate.
    """

    _can_stop = True  # Whether a pass may stop halfway.

    def __init__(self, meter: Meter, ranks: Ranks | None, trusted: bool, distributed: bool) -> None:
        self._meter, self._ranks = meter, ranks
        self._trusted, self._distributed = trusted, distributed
        self._params = [p for p in meter.layout.parameter_of if p.requires_grad]

    def probe(self, requests: Sequence[Request], count: int) -> list[Measurement]:
        """Measure the requests, of `count` losses in all, or raise `NoSidePasses` on every rank."""
        roots, params = self._roots(requests), self._params
        if not self._trusted:
            self._give_up_if(obstacle(roots, params, can_watch=self._can_stop))
        watched = [] if self._trusted else roots
        with graph.side_passes(roots, params), watching(watched, params), torch.no_grad():
            return [self._probe(request, count) for request in requests]

    def _give_up_if(self, reason: str) -> None:
        """Raise on every rank, if any has a reason."""
        ranks, params = self._ranks, self._params
        if ranks.anywhere(bool(reason), params[0].device) if ranks and params else reason:
            raise NoSidePasses(reason or "another rank's graph bears only one backward pass")

    def _roots(self, requests: Collection[Request]) -> list[Tensor]:
        """The losses whose graphs the passes go through."""
        return [r.entry.loss for r in requests if r.entry.loss is not None]

    def _gradients(self, request: Request, seed: float) -> dict[Tensor, Tensor | None]:
        """`seed` times the requested gradient, by the layout's tensors."""
        entry = request.entry
        factor = request.mix * entry.share * seed
        if self._trusted:
            found = passes.gradients(entry.loss, factor, self._params)
        else:
            found = self._tried(entry.loss, factor)
        if self._ranks is not None:
            found = self._ranks.total(found, self._params)
        return dict(zip(self._params, found, strict=True))

    def _tried(self, loss: Tensor | None, factor: Tensor | float) -> passes.Gradients:
        """A hook on a tensor may refuse the pass, as Fabric's does, or try to communicate.

        The nodes are repeatable, so a pass that stops halfway does no harm. A fault of the graph
        itself is raised again by the ordinary pass.
        """
        found, reason = [], ""
        guard = torch_private.NoCommunication if self._distributed else contextlib.nullcontext
        try:
            with guard():
                found = passes.gradients(loss, factor, self._params)
        except passes.GraphFreed:
            raise
        except NoSidePasses as error:
            reason = str(error)
        except Exception as error:
            reason = f"an extra backward pass raised {textwrap.shorten(repr(error), 200)}"
        self._give_up_if(reason)
        return found

    def _probe(self, request: Request, count: int) -> Measurement:
        entry, value, blocks = request.entry, request.value, self._meter.layout.blocks
        has_size, seed = request.has_size, _TARGET / request.likely_norm
        for _ in range(_TRIES):
            seed = power_of_two(seed, entry)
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


def power_of_two(seed: float, entry: Entry) -> float:
    """The nearest factor that changes no digit of a gradient, and that the loss's dtype holds."""
    most = math.floor(math.log2(torch.finfo(entry.dtype).max)) - 1
    return 2.0 ** round(min(max(math.log2(seed), -most), most))
