"""A scalar with the value of a plain sum and the gradient of a weighted one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

OnBackward = Callable[[Any, Tensor], Tensor]


def weighted_sum(entries: Tensor, value: Tensor, on_backward: OnBackward) -> Tensor:
    """A scalar equal to `value`, with the gradient of `weights @ entries`, for `entries` `(k,)`.

    `on_backward` is called when a backward pass reaches the scalar, before any `.grad` is written.
    It is given the scalar's node and gradient, and returns the weights `(k,)`.
    """
    if not entries.requires_grad:  # A batch with no labels at all can still be differentiated.
        entries = entries.detach().requires_grad_()
    return _WeightedSum.apply(entries, value, on_backward)


def is_weighted_sum(loss: Any) -> bool:
    """Whether this is a result of `weighted_sum`."""
    return isinstance(loss, Tensor) and hasattr(loss.grad_fn, "on_backward")


class _WeightedSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, entries: Tensor, value: Tensor, on_backward: OnBackward) -> Tensor:
        ctx.on_backward = on_backward
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return gradient * ctx.on_backward(ctx, gradient), None, None
