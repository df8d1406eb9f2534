"""Side passes under `fully_shard`, where `autograd.grad` finds nothing."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_ampd._autograd import passes
from torch_ampd._compat import fsdp_private
from torch_ampd._measuring.measurement import Request
from torch_ampd._measuring.meter import Meter
from torch_ampd._measuring.side_passes import SidePasses
from torch_ampd._parameters.ranks import Ranks


class FsdpSidePasses(SidePasses):
    """Probes through FSDP's own backward pass, given all of this rank's `losses`.

    Every probe passes through all the losses, with a factor of zero on those not probed. So the
    ranks make the same collective calls as for their plain sums, whichever of them have the task.
    FSDP cannot go on after a pass that stopped halfway, so an error is raised as it is.
    """

    _ranks: Ranks
    _can_stop = False

    def __init__(
        self, meter: Meter, ranks: Ranks, trusted: bool, losses: Collection[Tensor | None]
    ) -> None:
        super().__init__(meter, ranks, trusted, distributed=True)
        self._losses = [loss for loss in losses if loss is not None and loss.requires_grad]

    def _roots(self, requests: Collection[Request]) -> list[Tensor]:
        return self._losses

    def _gradients(self, request: Request, seed: float) -> dict[Tensor, Tensor | None]:
        entry = request.entry
        layout = self._meter.layout
        ranks = self._ranks
        with torch.enable_grad():
            roots = list(self._losses)
            seeds = [torch.zeros_like(loss) for loss in roots]
            if entry.loss is not None and entry.loss.requires_grad:
                # FSDP averages over all ranks, but only those that have the loss should count.
                factor = request.mix * entry.share * seed * ranks.count
                roots.append(entry.loss)
                seeds.append(passes.seeds_like(entry.loss, factor))
        sharded = [p for p in self._params if layout.parameter_of[p] is not p]
        whole = [p for p in self._params if layout.parameter_of[p] is p]
        gradients: dict[Tensor, Tensor | None] = {}
        if sharded:
            with fsdp_private.fsdp_side_pass([layout.parameter_of[p] for p in sharded]) as leaves:
                torch.autograd.backward(roots, seeds, retain_graph=True, inputs=leaves)
                gradients |= {p: layout.gradient(p) for p in sharded}
        # Unsharded parameters get a pass of their own, since DDP may be watching their `.grad`.
        if whole:
            with fsdp_private.fsdp_side_pass([]):
                local_gradients = torch.autograd.grad(
                    roots, whole, seeds, retain_graph=True, allow_unused=True
                )
            sums = ranks.total([passes.dense(g) for g in local_gradients], whole)
            gradients |= {
                p: g / ranks.count for p, g in zip(whole, sums, strict=True) if g is not None
            }
        return gradients
