"""A scalar with the value of a plain sum and the gradient of a weighted one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

OnBackward = Callable[[Any, Tensor], bool]


def weighted_sum(
    entries: Tensor, weights: Tensor, value: Tensor, on_backward: OnBackward
) -> Tensor:
    """A scalar equal to `value`, with the gradient of `weights @ entries`.

    `on_backward` is called when a backward pass reaches it, before any `.grad` is written. It
    is given the scalar's node and gradient, and says whether to pass that on, or zeros.
    """
    if not entries.requires_grad:  # A batch with no labels at all can still be differentiated.
        entries = entries.detach().requires_grad_()
    return _WeightedSum.apply(entries, weights, value, on_backward)


def is_weighted_sum(loss: Any) -> bool:
    """Whether this is a result of `weighted_sum`."""
    return isinstance(loss, Tensor) and hasattr(loss.grad_fn, "on_backward")


class _WeightedSum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, entries: Tensor, weights: Tensor, value: Tensor, on_backward: OnBackward
    ) -> Tensor:
        ctx.weights, ctx.on_backward = weights, on_backward
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        weights = ctx.weights if ctx.on_backward(ctx, gradient) else ctx.weights * 0
        return gradient * weights, None, None, None
