"""Indexed groups and observations on two ranks, beside one process."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from limited import both_optimizers
from ranks import on_two_ranks, part, resumed_run
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from training import same

from torch_ampd import AMPD, Balancer, Limit

INPUTS = torch.randn(64, 4, generator=torch.Generator().manual_seed(0)).double()


def start(kind, rank):
    torch.manual_seed(0)
    net = nn.Linear(4, 1).double()
    limits = [Limit("each", upper=0.3, groups=5000), Limit("mean", upper=0.0)]
    options = {"constraints": limits, "process_group": None if rank is None else dist.group.WORLD}
    model = net if rank is None else DistributedDataParallel(net)
    if kind == "AMPD":
        return model, *[AMPD(net.parameters(), 0.02, **options)] * 2
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    return model, optimizer, Balancer(optimizer, **options)


def train(model, optimizer, ours, rank, steps):
    answers = []
    for step in steps:
        rows = torch.randperm(64, generator=torch.Generator().manual_seed(step))[:16]
        out = model(INPUTS[rows := part(rows, rank)])[:, 0]
        losses = {"task": (out - 1).square().mean(), "each": (70 * rows, out), "mean": out.mean()}
        optimizer.zero_grad()
        ours.combine(losses).backward()
        optimizer.step()
        if step % 5 == 4:
            mean = part(torch.tensor([-1.0, 0.5 + step % 2]), rank).mean()
            answers.append(ours.observe({"mean": mean, "each": None if rank else ([70], [0.2])}))
    return torch.cat([p.detach().flatten() for p in model.parameters()]), answers


def scenarios(rank, directory):
    resumed = partial(resumed_run, start, train, 12, 30)
    return {kind: partial(resumed, kind, rank, directory) for kind in ("AMPD", "Balancer")}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    yield from on_two_ranks(scenarios, tmp_path_factory.mktemp("ranks"))


@both_optimizers
def test_indexed_and_observed_limits_resumed_on_two_ranks_equal_one_process(both, kind):
    expected, _ = train(*start(kind, None), None, range(30))
    for params, answers in both(kind):
        same(params, expected, 1e-6)
        assert answers == [True, False, True, False]
