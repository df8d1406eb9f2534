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
_TARGET_NORM = 2.0**8
# Below this norm, entries may have underflowed in float16, and the probe is repeated.
_FAINT_NORM = 2.0**-6
# After a zero gradient the scale rises by this factor. After an overflow it falls by its square.
_LEAP = 2.0**12
# Each try costs a backward pass, and a gradient may be truly zero or infinite, so they are few.
_TRIES = 3


class SidePasses:
    """Probes the losses of one batch.

    Args:
        meter: Reduces each gradient to a `Measurement`.
        ranks: The ranks over which the gradients are averaged, or `None` to measure alone.
        trusted: Whether the user has vouched for the graph, so that it is not checked.
        distributed: Whether there are other ranks, with which a layer might communicate.
    """

    _can_stop = True  # Whether a pass may stop halfway.

    def __init__(self, meter: Meter, ranks: Ranks | None, trusted: bool, distributed: bool) -> None:
        self._meter = meter
        self._ranks = ranks
        self._trusted = trusted
        self._distributed = distributed
        self._params = [p for p in meter.layout.parameter_of if p.requires_grad]

    def probe(self, requests: Sequence[Request], count: int) -> list[Measurement]:
        """A measurement for each request. `count` is the number of tasks, as in `Meter.measure`.

        If any rank's graph allows no side passes, every rank raises `NoSidePasses`.
        """
        roots = self._roots(requests)
        params = self._params
        if not self._trusted:
            self._give_up_if(obstacle(roots, params, can_watch=self._can_stop))
        watched = [] if self._trusted else roots
        with graph.side_passes(roots, params), watching(watched, params), torch.no_grad():
            return [self._probe(request, count) for request in requests]

    def _give_up_if(self, reason: str) -> None:
        """Raise `NoSidePasses` on every rank, if the `reason` of any rank is not empty."""
        gives_up = bool(reason)
        if self._ranks and self._params:
            gives_up = self._ranks.anywhere(gives_up, self._params[0].device)
        if gives_up:
            raise NoSidePasses(reason or "another rank's graph bears only one backward pass")

    def _roots(self, requests: Collection[Request]) -> list[Tensor]:
        """The losses whose graphs the passes go through."""
        return [r.entry.loss for r in requests if r.entry.loss is not None]

    def _gradients(self, request: Request, seed: float) -> dict[Tensor, Tensor | None]:
        """`seed` times the requested gradient, by the layout's tensors."""
        entry = request.entry
        factor = request.mix * entry.share * seed
        if self._trusted:
            gradients = passes.gradients(entry.loss, factor, self._params)
        else:
            gradients = self._guarded_gradients(entry.loss, factor)
        if self._ranks is not None:
            gradients = self._ranks.total(gradients, self._params)
        return dict(zip(self._params, gradients, strict=True))

    def _guarded_gradients(self, loss: Tensor | None, factor: Tensor | float) -> passes.Gradients:
        """The gradients of `factor * loss`, or `NoSidePasses` if the pass fails on any rank.

        A hook on a tensor may refuse the pass, as Fabric's does, or try to communicate. The nodes
        are repeatable, so a pass that stops halfway does no harm. A fault of the graph itself is
        raised again by the ordinary pass.
        """
        gradients = []
        reason = ""
        guard = torch_private.NoCommunication if self._distributed else contextlib.nullcontext
        try:
            with guard():
                gradients = passes.gradients(loss, factor, self._params)
        except passes.GraphFreed:
            raise
        except NoSidePasses as error:
            reason = str(error)
        except Exception as error:
            reason = f"an extra backward pass raised {textwrap.shorten(repr(error), 200)}"
        self._give_up_if(reason)
        return gradients

    def _probe(self, request: Request, count: int) -> Measurement:
        """Measure one request, with another scale if the gradient underflows or overflows."""
        blocks = self._meter.layout.blocks
        has_size = request.has_size
        seed = _TARGET_NORM / request.likely_norm
        for _ in range(_TRIES):
            seed = power_of_two(seed, request.entry)
            directions = directions_of(blocks, self._gradients(request, seed).get)
            result = self._meter.measure(directions, request.value, request.private, count, seed)
            del directions  # Otherwise two gradients would be alive during the next pass.
            norm = result.norm * seed
            if _FAINT_NORM <= norm < math.inf:
                break
            # A loss that is zero or not finite explains a gradient that is so too.
            if not has_size and (norm == 0 or not math.isfinite(norm)):
                break
            # At a scale that served in earlier probes, a zero is no underflow.
            if norm == 0 and request.expected:
                break
            if norm == 0:
                seed *= _LEAP
            elif norm < _FAINT_NORM:
                seed *= _TARGET_NORM / norm
            else:
                seed *= 1 / _LEAP**2
        return result


def power_of_two(seed: float, entry: Entry) -> float:
    """The power of two nearest to `seed` that the loss's dtype can hold.

    Multiplying by it changes no digit of a gradient.
    """
    most = math.floor(math.log2(torch.finfo(entry.dtype).max)) - 1
    return 2.0 ** round(min(max(math.log2(seed), -most), most))
