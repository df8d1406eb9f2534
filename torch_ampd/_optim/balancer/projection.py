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
from torch_ampd._parameters.blocks import (
    Directions,
    Groups,
    Norms,
    ParameterBlock,
    project_,
    whole_stacks,
)
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.host import on_device
from torch_ampd._utils.tensor_kinds import by_kind


class Projection:
    """The work before and after a step that keeps blocks on their constraints.

    Attributes:
        duals: The projections' warm starts, by block.
    """

    def __init__(self, constraints: Sequence[Constraint], duals: dict[str, Tensor]) -> None:
        self.duals = duals
        self._bounded = {
            p for c in constraints if reachable.has_inequalities([c]) for p in c.params
        }

    def before_step(self, layout: Layout, directions: Directions, norms: Norms) -> Directions:
        """Leave in `.grad` only what the equalities allow, which is what `directions` holds.

        Returns copies of the directions of the blocks that have bounds or inequalities.
        """
        usable = {
            block: block_vectors
            for block, block_vectors in directions.items()
            if block.projector and math.isfinite(norms[block])
        }
        if not usable:
            return {}
        # A wholly forbidden gradient leaves only rounding, which Adam would blow up. It is zeroed.
        stores = {
            _dense_gradient(layout.parameter_of[p]): vector if norms[block] else vector.zero_()
            for block, block_vectors in usable.items()
            for p, vector in zip(block.params, block_vectors, strict=True)
            if block.has_rows and p.requires_grad
        }
        for gradients in by_kind(stores, stores):
            torch._foreach_copy_(gradients, [stores[g] for g in gradients])
        bounded = {
            block: block_vectors
            for block, block_vectors in usable.items()
            if self._is_bounded(layout, block)
        }
        copies: dict[Tensor, Tensor] = {}
        every_vector = [vector for block_vectors in bounded.values() for vector in block_vectors]
        for vectors in by_kind(every_vector, every_vector):
            copies.update(zip(vectors, torch._foreach_mul(vectors, 1), strict=True))
        return {
            block: [copies[vector] for vector in block_vectors]
            for block, block_vectors in bounded.items()
        }

    def after_step(
        self,
        layout: Layout,
        blocks: Sequence[ParameterBlock],
        copies: Directions,
        optimizer: Optimizer,
        groups: Groups,
    ) -> dict[ParameterBlock, Tensor]:
        """Put the `blocks` back on their constraints, and take what is blocked out of the `copies`.

        Returns the norm of what is left of each copy.
        """
        uneven = dict.fromkeys(
            b
            for b in blocks
            if b.has_rows
            and reachable.needs_one_step_length(
                groups[b.group], optimizer, self._is_bounded(layout, b)
            )
        )
        stepped = [b for b in uneven if layout.parameter_of[b.params[0]].grad is not None]
        stacks = [stack.blocks for stack in whole_stacks(stepped)]
        stacked = {block for members in stacks for block in members}
        for alike in stacks + [[block] for block in uneven if block not in stacked]:
            _use_one_step_length(layout, alike, optimizer, groups[alike[0].group])
        allowed = project_(blocks, self.duals, copies, copies)
        torch.clear_autocast_cache()
        return allowed

    def _is_bounded(self, layout: Layout, block: ParameterBlock) -> bool:
        return any(layout.parameter_of[p] in self._bounded for p in block.params)


def _dense_gradient(param: Tensor) -> Tensor:
    """This rank's part of `param.grad`, after replacing a missing or sparse one with zeros."""
    if param.grad is None or param.grad.is_sparse:
        param.grad = torch.zeros_like(param)
    return local_shard(param.grad)


def _use_one_step_length(
    layout: Layout, blocks: Sequence[ParameterBlock], adam: Optimizer, group: dict[str, Any]
) -> None:
    """Turn the step that Adam has just taken into the one for each block's mean second moment.

    The blocks are all of one shape, and are stacked along a new first dimension.
    """
    first = blocks[0]
    beta, square_decay = (float(x) for x in group["betas"])
    # A column has the tensor at one position of each block.
    columns = zip(*(block.params for block in blocks), strict=True)
    stepped = [
        list(column) for column in columns if layout.parameter_of[column[0]].grad is not None
    ]
    if not stepped:
        return

    def state(params: list[Tensor], key: str) -> Tensor:
        tensors = [local_shard(adam.state[layout.parameter_of[p]][key]) for p in params]
        return torch.stack(tensors) if len(tensors) > 1 else tensors[0][None]

    def for_each(numbers: Tensor, params: list[Tensor]) -> Tensor:
        placed = on_device(numbers.to(first.dtype), params[0].device)
        return placed.view(-1, *[1] * params[0].ndim)

    def unbiasing(params: list[Tensor], decay: float) -> Tensor:
        steps = state(params, "step")
        return for_each(1 / (1 - decay ** (steps.double() if steps.is_cpu else steps)), params)

    key = "max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"
    squares = [state(params, key) * unbiasing(params, square_decay) for params in stepped]
    total = torch.stack([square[..., None].flatten(1).sum(1) for square in squares]).sum(0)
    mean = layout.sum(total * (first.index not in layout.copies)) / first.size
    for params, square in zip(stepped, squares, strict=True):
        change = square.sqrt_().add_(group["eps"]).reciprocal_()
        change -= for_each(1 / (mean.sqrt() + group["eps"]), params)
        change.mul_(state(params, "exp_avg")).mul_(unbiasing(params, beta) * group["lr"])
        torch._foreach_add_(params, change.unbind())
