"""Lone passes under DDP and `fully_shard`, on two ranks."""

import contextlib
import itertools
from functools import partial

import pytest
import torch
import torch.distributed as dist
from graphs import BLOCKS, Net, data, plain
from ranks import on_two_ranks, part
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.nn.parallel import DistributedDataParallel
from training import OwnBackward, differentiate, same

from torch_ampd import AMPD, Balancer, FixedSum, Limit

pytestmark = pytest.mark.filterwarnings("ignore")
WAYS = ["ddp", "fsdp"] if hasattr(fsdp, "fully_shard") else ["ddp"]
TOGETHER = [
    *itertools.product(WAYS, ["ampd", "adam"], ["overwrites its input"]),
    *itertools.product(["ddp"], ["ampd", "own backward"], ["reversible"]),
]


def averaged(gradient):
    gradient = gradient.clone()
    dist.all_reduce(gradient)
    return gradient / 2


class Synchronised(torch.autograd.Function):
    """The identity, whose backward pass communicates as SyncBatchNorm's does."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient + 0 * averaged(gradient)


def with_a_hook(layer, x):
    x.register_hook(lambda gradient: gradient + 0 * averaged(gradient))
    return plain(layer, x)


def recomputed(layer, x):
    """It communicates in its forward pass, which a checkpoint repeats in each backward pass."""

    def block(x):
        return plain(layer, x + 0 * averaged(x.detach()))

    return torch.utils.checkpoint.checkpoint(block, x, use_reentrant=False)


COMMUNICATING = {
    "function": lambda layer, x: plain(layer, Synchronised.apply(x)),
    "hook": with_a_hook,
    "checkpoint": recomputed,
}


def start(way, kind, block, limited):
    net = model = Net(block)
    if way == "fsdp":
        mesh = init_device_mesh("cpu", (2,))
        fsdp.fully_shard(net.second, mesh=mesh), fsdp.fully_shard(net, mesh=mesh)
    elif way is not None:
        model = DistributedDataParallel(net)
    options = {"process_group": dist.group.WORLD if way == "ddp" else None}
    if limited:
        options["constraints"] = [Limit("size", upper=0.02), FixedSum(net.first.weight, 0.0, 0)]
    if kind == "adam":
        optimizer = torch.optim.Adam(net.parameters(), 0.01)
        return model, optimizer, Balancer(optimizer, **options)
    optimizer = (AMPD if kind == "ampd" else OwnBackward)(net.parameters(), 0.01, **options)
    return model, optimizer, optimizer


def whole(model):
    params = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([p.detach().view(-1) for p in params])


def accumulated(way, kind, block, rank=None):
    """Each step has two batches, and only the second is synchronised."""
    model, optimizer, owner = start(way, kind, BLOCKS.get(block, block), limited=True)
    for step in range(24):
        optimizer.zero_grad()
        for last, x in enumerate(data(step).chunk(2)):
            if way == "fsdp":
                model.set_requires_gradient_sync(bool(last))
            with getattr(model, "" if last else "no_sync", contextlib.nullcontext)():
                differentiate(owner, model(part(x, rank), True))
        optimizer.step()
    return whole(model)


def with_a_rare_task(way, kind, block, rank):
    """The ranks have labels for task b in different steps, so each wants other measurements."""
    model, optimizer, owner = start(way, kind, COMMUNICATING[block], limited=False)
    for step in range(70):
        losses = model(part(data(step, 64), rank))
        losses["b"] = losses["b"] * (step % (2 + rank) == 1)
        optimizer.zero_grad()
        owner.combine(losses).backward()
        optimizer.step()
    model.module.block = plain
    a, b = model.module(data(10**6, 1000)).values()
    return whole(model), max(a.item(), b.item() / 1e4)


def scenarios(rank, _):
    jobs = {key: partial(accumulated, *key, rank) for key in TOGETHER}
    for key in itertools.product(["apart", "ddp"], ["ampd", "adam"], COMMUNICATING):
        jobs[key] = partial(with_a_rare_task, *key, rank)
    compiled = torch.compile(plain, backend="aot_eager")
    return jobs | {"compiled": partial(accumulated, "ddp", "ampd", compiled, rank)}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    yield from on_two_ranks(scenarios, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize(("way", "kind", "block"), TOGETHER)
@pytest.mark.long(quick=3)
def test_lone_passes_on_two_ranks_equal_one_process(both, way, kind, block):
    first, second = both(way, kind, block)
    same(first, second)
    same(first, accumulated(None, kind, block), 1e-7)


@pytest.mark.parametrize("way", ["apart", "ddp"])
@pytest.mark.parametrize("kind", ["ampd", "adam"])
@pytest.mark.parametrize("block", COMMUNICATING)
@pytest.mark.long(quick=3)
def test_ranks_stay_in_step_with_a_layer_that_communicates(both, way, kind, block):
    (first, error), (second, _) = both(way, kind, block)
    same(first, second)
    assert error < 0.1


def test_a_compiled_model_on_two_ranks_keeps_its_side_passes(both):
    same(both("compiled")[0], accumulated(None, "ampd", plain), 1e-7)
