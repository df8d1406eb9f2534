"""Reading a loss's gradient as it arrives, in an ordinary backward pass of that loss alone."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._compat import fsdp_private, torch_private
from torch_ampd._parameters.blocks import Directions, directions_of
from torch_ampd._parameters.layout import Layout
from torch_ampd._parameters.ranks import Ranks


class ArrivingGradient:
    """Follows the backward pass that is running, which must not have reached a parameter yet.

    It takes each parameter's gradient before that is added to `.grad`. So accumulation, clipping,
    unscaling and DDP's averaging do not show in it.

    Args:
        layout: The parameters to read.
        ranks: The ranks to average over, if any.
        spared: The tensors that are to get zeros in place of this pass's gradient.
        on_end: Called with the gradient, by block, when the pass has ended.
    """

    def __init__(
        self,
        layout: Layout,
        ranks: Ranks | None,
        spared: Sequence[Tensor],
        on_end: Callable[[Directions], None],
    ) -> None:
        self._layout = layout
        self._ranks = ranks
        self._spared = set(spared)
        self._on_end = on_end
        trained = [p for p in layout.parameter_of if p.requires_grad]
        self._whole = [p for p in trained if layout.parameter_of[p] is p]
        self._sharded = [p for p in trained if layout.parameter_of[p] is not p]
        self._gradients: dict[Tensor, Tensor | None] = dict.fromkeys(self._whole)
        self._undo = contextlib.ExitStack()
        # The clean-up is arranged first, so that an interrupt below leaves no hook that acts.
        torch_private.after_backward_pass(self._end, otherwise=self._undo.close)
        self._undo.callback(self._disarm)
        self._reduced = fsdp_private.fully_sharded() if self._sharded else set()
        managed = fsdp_private.fsdp_tensors() if self._sharded else set()
        for p in (self._gradients.keys() | self._spared) - managed:
            if p.requires_grad:
                self._undo.enter_context(p.register_hook(functools.partial(self._arrive, p)))
        if self._sharded:  # FSDP puts other tensors into the graph, and fills `.grad` itself.
            self._undo.enter_context(fsdp_private.fsdp_gradients_aside())

    def _disarm(self) -> None:
        """Make any hook that was not removed do nothing."""
        self._gradients = {}
        self._spared = set()

    def _arrive(self, param: Tensor, gradient: Tensor | None) -> Tensor | None:
        """The hook on a parameter: keep its gradient, and replace it by zeros if it is spared."""
        if gradient is None:
            return None
        if param in self._gradients:
            # A nested pass, as of a reentrant checkpoint, may bring the gradient in several parts.
            part = gradient.detach()
            earlier = self._gradients[param]
            self._gradients[param] = part.clone() if earlier is None else earlier + part
        # Multiplying keeps an overflow in `.grad`, which a `GradScaler` needs to lower its scale.
        return gradient * 0 if param in self._spared else None

    @torch.no_grad()
    def _end(self) -> None:
        """Hand the gradient to `on_end`, and add what FSDP reduced to the restored `.grad`."""
        layout, ranks = self._layout, self._ranks
        reduced = {p: p.grad for p in self._reduced}
        spared = bool(self._spared)
        with self._undo, graph.without_autocast(layout.parameter_of):
            whole = [passes.dense(g) for g in self._gradients.values()]
            if ranks is not None:
                sums = ranks.total(whole, self._whole)
                whole = [g if g is None else g.div_(ranks.count) for g in sums]
            gradients = dict(zip(self._whole, whole, strict=True))
            gradients |= {p: layout.gradient(p) for p in self._sharded}
            self._gradients = {}
            self._on_end(directions_of(layout.blocks, gradients.get))
        for p, gradient in reduced.items():
            if gradient is not None:
                gradient = gradient * 0 if spared else gradient
                p.grad = gradient if p.grad is None else p.grad.add_(gradient)
