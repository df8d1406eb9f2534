"""`AMPD.backward`: the combined loss, differentiated for the optimizer's parameters alone."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.losses import Losses, Named, read_batch
from torch_ampd._autograd.repeatable import opaque
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Averaging, Batch, Reading
from torch_ampd._measuring.measurement import Probes
from torch_ampd._optim.ampd.foreign_parameters import ForeignParameters
from torch_ampd._parameters.flat_parameters import can_move
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._utils.checks import exact_device
from torch_ampd._utils.host import cpu_vector
from torch_ampd._utils.notices import warn


class OwnBackward:
    """Prepares `AMPD.backward`'s passes, whose losses may carry a `GradScaler`'s factor.

    That factor must not pass for a change in the losses. So it is divided out before they are
    weighed, and put back as the seed of the backward pass.

    Attributes:
        scaled: Whether a scaler drives the steps. It is `None` before the first step.
    """

    def __init__(self, scaled: bool | None = None) -> None:
        self.scaled = scaled
        self._foreign = ForeignParameters()
        # The latest batch and the factor that was divided out of it, until a step shows whether
        # that factor was a scaler's.
        self._guess: tuple[Batch, Tensor] | None = None

    def combined(
        self,
        losses: Losses,
        core: Core,
        params: Sequence[Tensor],
        ranks: Ranks,
        combine: Callable[[Named | Tensor, Averaging], tuple[Tensor, Batch]],
    ) -> tuple[Tensor, Batch, Tensor | float]:
        """The combined loss, the batch's record, and the seed with which its backward pass begins.

        `combine` is the optimizer's own, and `params` are all its parameters.
        """
        with torch.enable_grad():
            named = read_batch(losses, core.limits.given)
            scale = self._loss_scale(named, ranks, params[0].device)
            if scale is not None:
                named = Named.of(named)
                named.update({name: x / scale for name, x in named.items() if x is not None})
            loss, batch = combine(named, Averaging(ranks if ranks.count > 1 else None))
        batch.divided = True  # A step's batches add up, so the user is taken to have divided them.
        self._guess = None if self.scaled or scale is None else (batch, scale)
        self._foreign.watch(loss, params, core.schedule.clock)
        if scale is not None or not self.scaled:
            return loss, batch, 1.0 if scale is None else scale
        # A scaler is in use, but its factor cannot be told from the losses. `.grad` must then keep
        # their size, or it would underflow when the scaler divides it.
        table = None if core.tasks.settings.max_reweight else batch.weights.tasks.table
        return loss, batch, 1.0 if table is None else float(table.scale.sum())

    def revised(self, reading: Reading, scaler_acted: bool) -> tuple[Reading, float]:
        """A step's reading and the factor on `.grad`, now that a scaler has acted or has not."""
        guess = self._guess
        self._guess = None
        self.scaled = scaler_acted
        if scaler_acted or guess is None or guess[0] is not reading.batches[-1]:
            return reading, 1.0
        # No scaler acted, so the factor was the user's own. The losses get it back, and the probes,
        # which were made without it, are dropped.
        numbers = (cpu_vector(reading.numbers) * guess[1].item()).tolist()
        probes = Probes(not_finite=reading.probes.not_finite)
        return reading._replace(numbers=numbers, probes=probes), 1 / max(reading.norm, 1.0)

    def _loss_scale(
        self, losses: Named | Tensor, ranks: Ranks, device: torch.device
    ) -> Tensor | None:
        """The scaler's factor on the losses, or `None` if they show none.

        Before the first step, any common factor above 1 is taken for a scaler's.
        """
        if self.scaled is False:
            return None
        entries = [losses] if isinstance(losses, Tensor) else losses.values()
        differentiable = [loss for loss in entries if loss is not None and loss.requires_grad]
        factor = ranks.common(
            graph.common_factor(differentiable), exact_device(device), asked=bool(differentiable)
        )
        return factor if factor is not None and (self.scaled or factor > 1) else None


def clear(params: Sequence[Tensor], unused: bool) -> None:
    """Empty `.grad` for a new step, with a warning if it holds gradients that are `unused`."""
    if unused:
        warn(
            "optimizer.backward is discarding gradients from another backward call. Pass every "
            "loss to optimizer.backward, and call optimizer.zero_grad() before it."
        )
    for p in params:
        p.grad = None


def differentiate(
    loss: Tensor,
    batch: Batch,
    seed: Tensor | float,
    params: Sequence[Tensor],
    ranks: Ranks,
    retain_graph: bool,
) -> None:
    """Add `seed` times the loss's gradient, summed over the ranks, to the parameters' `.grad`."""
    params = [p for p in params if can_move(p)]
    if params and ranks.anywhere(opaque([loss], params), params[0].device):
        with graph.without_autocast(params):
            gradients = _by_ordinary_pass(loss, seed, params, retain_graph)
    else:  # `autograd.grad` bypasses DDP, which would otherwise reduce the gradient a second time.
        with graph.side_passes([loss], params):
            gradients = passes.gradients(loss, seed, params, free=None if retain_graph else [])
    storages: set[int] = set()
    for p, gradient in zip(params, ranks.total(gradients, params), strict=True):
        if gradient is not None:
            _accumulate(p, gradient, storages)
    if not (batch.tasks or batch.sizes):
        passes.give_a_gradient(params)


def _by_ordinary_pass(
    loss: Tensor, seed: Tensor | float, params: Sequence[Tensor], retain_graph: bool
) -> passes.Gradients:
    """The gradients by `loss.backward`, for a graph that may hide parameters from `autograd.grad`.

    Each `.grad` is left as it was. DDP may average the results, which leaves their sum over the
    ranks the same.
    """
    before = {p: p.grad for p in (*params, *graph.leaves([loss]))}
    try:
        for p in before:
            p.grad = None
        loss.backward(passes.seeds_like(loss, seed), retain_graph=retain_graph)
        return [passes.dense(p.grad) for p in params]
    finally:
        for p, gradient in before.items():
            p.grad = gradient


@torch.no_grad()
def _accumulate(param: Tensor, gradient: Tensor, storages: set[int]) -> None:
    """Add a gradient to `param.grad`.

    `storages` holds the memory that other `.grad`s have taken.
    """
    if param.grad is not None:
        param.grad += gradient
        return
    # Autograd may return an expanded tensor, or the same one for two parameters. Those are copied.
    storage = gradient.untyped_storage().data_ptr()
    usable = gradient.stride() == param.stride() and storage not in storages
    param.grad = gradient if usable else torch.empty_like(param).copy_(gradient)
    storages.add(storage)
