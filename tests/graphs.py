"""Layers whose backward pass can run only once. Each computes what `plain` does."""

import functools

import pytest
import torch
from torch import nn
from torch.utils import checkpoint as checkpoints
from torch.utils.checkpoint import checkpoint


class OverwritesInput(torch.autograd.Function):
    """Like a fused kernel, it writes its result over what it saved, and bumps no version."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.tanh()

    @staticmethod
    def backward(ctx, gradient):
        (x,) = ctx.saved_tensors
        return x.data.copy_(gradient * (1 - x.tanh().square()))


class ScalesItsSlope(torch.autograd.Function):
    """Like a fused loss, it works out its slope in the forward pass and multiplies it in place."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = 1 - x.tanh().square()
        return x.tanh()

    @staticmethod
    def backward(ctx, gradient):
        ctx.slope *= gradient
        return ctx.slope


class Recomputes(torch.autograd.Function):
    """Like a reversible layer, it runs a backward pass of its own, which writes `.grad`."""

    @staticmethod
    def forward(ctx, x, layer):
        ctx.x, ctx.layer = x.detach(), layer
        return layer(x).tanh()

    @staticmethod
    def backward(ctx, gradient):
        with torch.enable_grad():
            x = ctx.x.clone().requires_grad_()
            ctx.layer(x).tanh().backward(gradient)
        return x.grad, None


def plain(layer, x):
    return layer(x).tanh()


def selective(layer, x):
    contexts = getattr(checkpoints, "create_selective_checkpoint_contexts", None)
    if contexts is None:
        pytest.skip("this torch has no selective checkpointing")
    contexts = functools.partial(contexts, [torch.ops.aten.addmm.default])
    return checkpoint(plain, layer, x, use_reentrant=False, context_fn=contexts)


def reentrant(layer, x):
    """In two parts, so that the layer's gradient arrives twice."""
    return torch.cat([checkpoint(plain, layer, own, use_reentrant=True) for own in x.chunk(2)])


def offloaded(layer, x):
    """Its saved tensors can be fetched once."""
    if not hasattr(torch._C._autograd.SavedTensor, "unpack_hook"):
        pytest.skip("this torch does not show the hooks on saved tensors")
    with torch.autograd.graph.saved_tensors_hooks(lambda t: [t.detach()], list.pop):
        return plain(layer, x)


_compiled = functools.cache(lambda: torch.compile(plain, backend="aot_eager"))


def compiled_and_checkpointed(layer, x):
    if not hasattr(torch._C._autograd.SavedTensor, "unpack_hook"):
        pytest.skip("this torch does not show the hooks on saved tensors")
    return checkpoint(_compiled(), layer, x, use_reentrant=False)


BLOCKS = {
    "overwrites its input": lambda layer, x: OverwritesInput.apply(layer(x)),
    "scales its slope": lambda layer, x: ScalesItsSlope.apply(layer(x)),
    "reversible": lambda layer, x: Recomputes.apply(x, layer),
    "reentrant": reentrant,
    "selective": selective,
    "offloaded": offloaded,
    "compiled and checkpointed": compiled_and_checkpointed,
}


class Net(nn.Module):
    """Two tasks whose losses are 1e4 apart, and a quantity that may be limited."""

    def __init__(self, block=plain):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Linear(4, 16), nn.Linear(16, 16)
        self.a, self.b, self.block = nn.Linear(16, 1), nn.Linear(16, 1), block
        self.double()

    def forward(self, x, size=False):
        features = self.block(self.second, self.first(x))
        a, b = self.a(features), self.b(features)
        losses = {
            "a": (a - x[:, :1].sin()).square().mean(),
            "b": 1e4 * (b - x[:, 1:2].sin()).square().mean(),
        }
        return losses | {"size": a.square().mean()} if size else losses


def data(step, rows=32):
    return torch.randn(rows, 4, generator=torch.Generator().manual_seed(step)).double()
