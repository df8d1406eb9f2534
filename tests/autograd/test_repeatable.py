"""Telling which graphs bear side passes, with no harm to those that do not."""

import pytest
import torch
from graphs import BLOCKS, Net, data, plain
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint
from training import same

from torch_ampd import Balancer


class Tanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x, None)
        ctx.one, ctx.shape = torch.ones(()), x.shape
        return x.tanh()

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient * (ctx.one - ctx.saved_tensors[0].tanh().square())


class WithoutSource(Tanh):
    backward = staticmethod(eval("lambda ctx, gradient: Tanh.backward(ctx, gradient)"))


def on_cpu(layer, x):
    with torch.autograd.graph.save_on_cpu():
        return plain(layer, x)


def recomputed_through_a_closure(layer, x):
    """Its context holds only a tensor, and yet it writes `.grad`."""

    class Hidden(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return plain(layer, x)

        @staticmethod
        @torch.enable_grad()
        def backward(ctx, gradient):
            x = ctx.saved_tensors[0].detach().requires_grad_()
            plain(layer, x).backward(gradient)
            return x.grad

    return Hidden.apply(x)


def with_a_backward_hook(layer, x):
    """As in Opacus, the hook can run only once."""
    inputs, activation = [x], torch.nn.Tanh()
    activation.register_full_backward_hook(lambda *_: inputs.remove(x))
    return activation(layer(x))


REPEATABLE = {
    "plain": plain,
    "on the CPU": on_cpu,
    "checkpointed": lambda *given: checkpoint(plain, *given, use_reentrant=False),
    "a formula": lambda layer, x: Tanh.apply(layer(x)),
    "a formula with no source": lambda layer, x: WithoutSource.apply(layer(x)),
}
FOR_ONE_PASS = BLOCKS | {"hidden": recomputed_through_a_closure, "hook": with_a_backward_hook}


def train(block, **options):
    model = Net(block)
    balancer = Balancer(optimizer := torch.optim.Adam(model.parameters()), **options)
    for step in range(12):
        optimizer.zero_grad()
        balancer.combine(model(data(step))).backward()
        optimizer.step()
    return model.first.weight.detach(), balancer.diagnostics.lone_pass_reason


# The checkpoint of torch 2.4 calls a function that the same release deprecates.
@pytest.mark.filterwarnings("error", "ignore:`torch.cpu.amp.autocast:FutureWarning")
@pytest.mark.parametrize("block", REPEATABLE)
def test_torchs_own_nodes_and_formulas_get_side_passes(block):
    weight, reason = train(REPEATABLE[block])
    same(weight, train(plain, extra_passes=True)[0], 1e-12)
    assert reason == ""


@pytest.mark.parametrize("block", FOR_ONE_PASS)
def test_any_other_graph_gets_lone_passes_and_the_user_is_told_once(block):
    with pytest.warns(RuntimeWarning, match="lone passes, because") as caught:
        weight, reason = train(FOR_ONE_PASS[block])
    same(weight, train(plain, extra_passes=False)[0], 1e-12)
    (message,) = (str(w.message) for w in caught if "lone passes" in str(w.message))
    assert reason and reason in message


@pytest.mark.filterwarnings("error")
def test_lone_passes_that_the_user_chose_bring_no_notice():
    assert train(BLOCKS["reversible"], extra_passes=False)[1] == "extra_passes is False"


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        ("overwrites its input", "OverwritesInput overwrites what it saved"),
        ("hidden", "Hidden writes .grad itself"),
    ],
)
@pytest.mark.filterwarnings("ignore:The losses are measured")
def test_the_reason_names_the_function(block, reason):
    assert train(FOR_ONE_PASS[block])[1] == reason
