"""Keeping parameters on their linear constraints around another optimizer's step.

Projecting after a step is right only if the step and the projection measure distance alike.

    bounds alone       Clipping is the projection in every diagonal metric.
    equalities alone   With Π the projection onto them, a step -P Π g is undone only where
                       Π P Π g = 0. For any positive definite P that means Π g = 0. So the
                       forbidden part is taken out of `.grad` first.
    anything else      P must be one number. SGD's is, and Adam's step is changed to such a one.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_ampd._compat.torch_private import local_shard
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._optim.balancer import reachable
from torch_ampd._parameters.blocks import Directions, Groups, Norms, ParameterBlock
from torch_ampd._parameters.layout import Layout


class Projection:
    """Serves the blocks of any layout.

    Attributes:
        duals: The projections' warm starts, by block.
    """

    def __init__(self, constraints: Sequence[Constraint], duals: dict[str, Tensor]) -> None:
        self.duals = duals
        self._bounded = {
            p for c in constraints if reachable.has_inequalities([c]) for p in c.params
        }

    def before_step(self, layout: Layout, directions: Directions, norms: Norms) -> Directions:
        """Leave in `.grad` what the equalities allow. Returns copies, for the bounded blocks."""
        copies = {}
        for block, own in directions.items():
            if block.projector is None or not math.isfinite(norms[block]):
                continue
            if block.has_rows:
                for p, vector in zip(block.params, own, strict=True):
                    # What is left of a forbidden gradient is rounding, which Adam would blow up.
                    _store(layout, p, vector if norms[block] else vector.zero_())
            if self._is_bounded(layout, block):
                copies[block] = [vector.clone() for vector in own]
        return copies

    def after_step(
        self,
        layout: Layout,
        blocks: Sequence[ParameterBlock],
        copies: Directions,
        optimizer: Optimizer,
        groups: Groups,
    ) -> dict[ParameterBlock, Tensor]:
        """Put the blocks back, and take from the `copies` what is blocked. Returns their norms."""
        allowed = {}
        for block in blocks:
            group, bounded = groups[block.group], self._is_bounded(layout, block)
            if block.has_rows and reachable.needs_one_step_length(group, optimizer, bounded):
                _use_one_step_length(layout, block, optimizer, group)
            own = copies.get(block, ())
            if (norm := block.project_(self.duals, own, own)) is not None:
                allowed[block] = norm
        torch.clear_autocast_cache()
        return allowed

    def _is_bounded(self, layout: Layout, block: ParameterBlock) -> bool:
        return any(layout.held[p] in self._bounded for p in block.params)


def _store(layout: Layout, tensor: Tensor, gradient: Tensor) -> None:
    param = layout.held[tensor]
    if param.requires_grad:
        if param.grad is None or param.grad.is_sparse:
            param.grad = torch.zeros_like(param)
        local_shard(param.grad).copy_(gradient)


def _use_one_step_length(
    layout: Layout, block: ParameterBlock, adam: Optimizer, group: dict[str, Any]
) -> None:
    """Turn the step that Adam has just taken into the one for the block's mean second moment."""
    stepped = [p for p in block.params if layout.held[p].grad is not None]
    if not stepped:
        return
    states = [adam.state[layout.held[p]] for p in stepped]
    beta, square_decay = (float(x) for x in group["betas"])
    key = "max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"
    steps = [own["step"].double() if own["step"].is_cpu else own["step"] for own in states]
    squares = [
        local_shard(own[key]).to(block.dtype) / (1 - square_decay**step)
        for own, step in zip(states, steps, strict=True)
    ]
    total = torch.stack([own.sum() for own in squares]).sum() * (block.index not in layout.copies)
    mean = layout.sum(total) / block.size
    for p, own, step, square in zip(stepped, states, steps, squares, strict=True):
        change = square.sqrt_().add_(group["eps"]).reciprocal_()
        change -= 1 / (mean.sqrt() + group["eps"])
        p.add_(change.mul_(local_shard(own["exp_avg"])).mul_(group["lr"] / (1 - beta**step)))
