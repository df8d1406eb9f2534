"""Backward passes that return gradients and leave `.grad` alone."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Gradients = list[Tensor | None]


class GraphFreed(RuntimeError):
    """A backward pass has been through the graph already."""


def gradients(
    loss: Tensor | None,
    seed: Tensor | float,
    params: Sequence[Tensor],
    *,
    free: Sequence[Tensor] | None = None,
) -> Gradients:
    """The dense gradient of `(seed * loss).sum()` for each parameter, or `None` if it has none.

    The graph is kept, unless `free` lists the losses whose graphs are to be freed with it.
    """
    if loss is None or not loss.requires_grad or not params:
        return [None] * len(params)
    seeds = seeds_like(loss, seed)
    if free:
        with torch.enable_grad():
            loss = _First.apply(loss, *free)
    try:
        results = torch.autograd.grad(
            loss, params, seeds, retain_graph=free is None, allow_unused=True
        )
    except RuntimeError as error:
        if "second time" not in str(error):
            raise
        raise GraphFreed(
            "The losses' graph has been freed, so it cannot be differentiated a second time. The "
            "optimizer takes their gradients itself: do not call .backward() on them first, also "
            "not in a closure, and compute them afresh each time."
        ) from error
    return [dense(g) for g in results]


def seeds_like(loss: Tensor, seed: Tensor | float) -> Tensor:
    """The factors with which a backward pass begins, as a tensor like the loss."""
    seed = seed.to(loss.dtype).to(loss.device) if isinstance(seed, Tensor) else seed
    return torch.ones_like(loss) * (seed.view_as(loss) if isinstance(seed, Tensor) else seed)


def visiting(values: Tensor, params: Sequence[Tensor]) -> Tensor:
    """A copy of `values` whose backward pass reaches the parameters, and gives them no gradient."""
    return _First.apply(values.requires_grad_(), *params)


def give_a_gradient(params: Sequence[Tensor]) -> None:
    """Give one parameter a zero `.grad` if none has any, since `GradScaler` insists on one."""
    trainable = [p for p in params if p.requires_grad]
    if trainable and all(p.grad is None for p in trainable):
        trainable[0].grad = torch.zeros_like(trainable[0])


def dense(gradient: Tensor | None) -> Tensor | None:
    """The gradient as an ordinary tensor if it is sparse, and otherwise as it is."""
    return gradient.to_dense() if gradient is not None and gradient.is_sparse else gradient


def join(grads: Gradients, params: Sequence[Tensor]) -> Tensor:
    """A new flat tensor of the gradients, with zeros for the missing ones."""
    pairs = zip(grads, params, strict=True)
    return torch.cat([p.new_zeros(p.numel()) if g is None else g.reshape(-1) for g, p in pairs])


class _First(torch.autograd.Function):
    """A copy of the first input. Autograd visits the others' graphs too, with no gradient.

    Visiting a graph frees it, and fires the hooks with which DDP waits for its parameters.
    """

    @staticmethod
    def forward(ctx: Any, first: Tensor, *others: Tensor) -> Tensor:
        ctx.others = len(others)
        return first.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return gradient, *[None] * ctx.others
