"""Telling which graphs bear side passes, without trying them."""

import math

import pytest
import torch
from graphs import BLOCKS, Net, data, plain
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torch_ampd._autograd.pure_backward import is_pure
from torch_ampd._autograd.repeatable import repeatable

SLOPE, SEEN = 0.5, []


class Context:
    def __init__(self):
        self.saved_tensors, self.scale, self.layer = (torch.ones(2),), 2.0, torch.nn.Linear(2, 2)
        self.names = set()


def reversal(ctx, gradient):
    return gradient.neg() * ctx.scale, None


@once_differentiable
def straight_through(ctx, gradient):
    """A docstring is harmless."""
    (x,) = ctx.saved_tensors
    if len(x) > 1:
        gradient = torch.where(x.abs() < math.pi, gradient, 0).to(torch.float32)
    return SLOPE * gradient


def in_place(ctx, gradient):
    return ctx.saved_tensors[0].mul_(gradient)


def augmented(ctx, gradient):
    (x,) = ctx.saved_tensors
    x *= gradient
    return x


def assigns_entries(ctx, gradient):
    ctx.saved_tensors[0][0] = 0
    return gradient


def through_out(ctx, gradient):
    return torch.mul(gradient, 2, out=ctx.saved_tensors[0])


def forgets(ctx, gradient):
    del ctx.scale
    return gradient


def calls_a_kernel(ctx, gradient):
    return in_place(ctx, gradient)


def calls_a_layer(ctx, gradient):
    return ctx.layer(gradient)


def changes_an_object(ctx, gradient):
    ctx.names.add(1)
    return gradient


def changes_a_global(ctx, gradient):
    SEEN.append(gradient)
    return gradient


def differentiates(ctx, gradient):
    ctx.saved_tensors[0].backward(gradient)


def communicates(ctx, gradient):
    torch.distributed.all_reduce(gradient)
    return gradient


def calls_a_custom_operator(ctx, gradient):
    return torch.ops.mine.add(gradient)


def wrapped(ctx, gradient):
    return reversal(ctx, gradient)


wrapped.__wrapped__ = reversal


@pytest.mark.parametrize("backward", [reversal, straight_through])
def test_a_formula_is_pure(backward):
    assert is_pure(backward, Context())


@pytest.mark.parametrize(
    "backward",
    [
        *(in_place, augmented, assigns_entries, through_out, forgets, calls_a_kernel),
        *(calls_a_layer, changes_an_object, changes_a_global, differentiates, communicates),
        *(calls_a_custom_operator, wrapped, torch.neg, eval("lambda ctx, gradient: gradient")),
    ],
)
def test_anything_else_is_not(backward):
    assert not is_pure(backward, Context())


def on_cpu(layer, x):
    with torch.autograd.graph.save_on_cpu():
        return plain(layer, x)


@pytest.mark.parametrize(
    "block", [plain, on_cpu, lambda *given: checkpoint(plain, *given, use_reentrant=False)]
)
def test_torchs_own_nodes_and_hooks_are_repeatable(block):
    assert repeatable(Net(block)(data(0)).values())


@pytest.mark.parametrize("block", BLOCKS)
def test_a_graph_for_one_pass_is_not(block):
    assert not repeatable(Net(BLOCKS[block])(data(0)).values())
