"""`fully_shard` on two ranks, beside one process. Each test reads the results of its scenario."""

import math
from functools import partial

import pytest
import torch
from pages import ROOT, run_page
from ranks import load, on_two_ranks, part, refusal, save
from torch import nn
from torch.distributed import fsdp
from torch.distributed.checkpoint import state_dict as states
from torch.distributed.device_mesh import init_device_mesh
from torch.utils.checkpoint import checkpoint
from training import same

from torch_ampd import (
    AMPD,
    AMPDQP,
    Bounds,
    FixedSum,
    FullBatchAMPD,
    Limit,
    LinearEquality,
    LinearInequality,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.skipif(not hasattr(fsdp, "fully_shard"), reason="fully_shard needs torch 2.6"),
]

# Enough for the warm-up, ordinary steps and a refresh after them. Most scenarios need only a few.
LONG, SHORT = 26, 4


class Net(nn.Module):
    """The first layer's five rows are cut unevenly, and the heads leave the second rank nothing."""

    def __init__(self, width=6):
        super().__init__()
        self.first, self.second = nn.Linear(4, 5), nn.Linear(5, width)
        self.a, self.b = nn.Linear(width, 1), nn.Linear(width, 1)
        self.double()

    def forward(self, x):
        features = self.second(self.first(x).tanh()).tanh()
        return {
            "a": (self.a(features) - x[:, :1].sin()).square().mean(),
            "b": (self.b(features) - x[:, 1:2] * x[:, 2:3]).square().mean(),
            "size": features[:, :2].square().mean(0),
        }


def sums_and_bounds(net):
    return [
        FixedSum(net.first.weight, torch.arange(5) / 4, dim=1),
        FixedSum(net.second.weight, torch.arange(5) / 4, dim=0),
        FixedSum(net.second.bias, 0.5),
        FixedSum(net.a.weight, 1.0, dim=1),
        Bounds(net.first.bias, lower=torch.linspace(-0.2, 0.3, 5)),
        Bounds([net.b.weight, net.b.bias], -0.1, 0.1),
    ]


def simplices(net):
    weights = [net.first.weight, net.second.weight, net.a.weight]
    return [Bounds(weights, 0.0), *map(FixedSum, weights, [1.0] * 3, [1, 0, 1])]


def rows(net):
    A = torch.randn(2, 26, generator=torch.Generator().manual_seed(1))
    return [
        LinearEquality([net.first.weight, net.a.weight], A, [0.5, -0.5]),
        LinearInequality(net.second.bias, torch.ones(6), -1.0),
        Bounds(net.second.bias, -0.3),
    ]


def start(
    rank, constraints=sums_and_bounds, width=6, mesh=(2,), whole=(), sharding=None, **options
):
    """A model in nested units and its optimizer. The layers named in `whole` are not sharded."""
    torch.manual_seed(0)
    net = Net(width)
    if rank is not None:
        names = ("replicas", "shards")[-len(mesh) :]
        sharding = {"mesh": init_device_mesh("cpu", mesh, mesh_dim_names=names)} | (sharding or {})
        ignored = {p for name in whole for p in getattr(net, name).parameters()}
        for unit in net.first, net.second:
            fsdp.fully_shard(unit, **sharding)
        fsdp.fully_shard(net, **sharding | ({"ignored_params": ignored} if whole else {}))
    limit = Limit("size", upper=[0.01, 0.02])
    return net, AMPD(net.parameters(), 0.02, constraints=[limit, *constraints(net)], **options)


def batch(step):
    return torch.randn(16, 4, generator=torch.Generator().manual_seed(step)).double()


def gathered(tensor):
    return (tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor).detach().clone()


def flat(net):
    return torch.cat([gathered(p).view(-1) for p in net.parameters()])


def plain(net, optimizer, rank, step):
    optimizer.combine(net(part(batch(step), rank))).backward()


def train(net, optimizer, rank, steps, differentiate=plain):
    for step in steps:
        optimizer.zero_grad()
        differentiate(net, optimizer, rank, step)
        optimizer.step()
    return flat(net)


def run(rank, steps=SHORT, differentiate=plain, **options):
    """The parameters, and on the first rank alone what a logger would read."""
    net, optimizer = start(rank, **options)
    weights = train(net, optimizer, rank, range(steps), differentiate)
    if rank:
        return weights, None
    return weights, optimizer.diagnostics.scalars()


def accumulating(switch):
    """Three calls for a step, of which the second brings a task. Then the norm is clipped."""

    def differentiate(net, optimizer, rank, step):
        for i in range(3):
            if switch and rank is not None:
                getattr(net, switch)(i == 2)
            losses = net(part(batch(3 * step + i), rank))
            late = {"late": losses["a"] + losses["size"].sum()} if i else {}
            (optimizer.combine(losses | late) / 3).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 0.1)

    return differentiate


def irregular(net, optimizer, rank, step):
    """The first half of the batch has no labels for one task, no key for another, and a NaN."""
    x = batch(step)
    losses, second = net(part(x, rank)), net(part(x, 1)) if rank is None else None
    if rank == 0:
        losses["a"] = losses["a"] * 0 / 0
        losses["size"] = losses["size"].where(torch.tensor([True, False]), math.nan)
    elif rank == 1:
        losses["extra"] = losses["b"] + losses["size"][0]
    else:
        size = torch.stack([losses["size"][0], second["size"][1]])
        losses |= {"a": second["a"], "size": size, "extra": second["b"] + second["size"][0]}
    if step == 2 and rank != 1:
        losses["b"] = losses["b"] * math.nan
    optimizer.combine(losses).backward()


def with_penalty(net, optimizer, rank, step):
    """After the forward pass, the root's parameters are still gathered, and a loss uses one."""
    losses = net(part(batch(step), rank))
    optimizer.combine(losses | {"a": losses["a"] + net.a.weight.square().sum()}).backward()


def with_whole_head(net, optimizer, rank, step):
    plain(net, optimizer, rank, step)
    for p in net.b.parameters() if rank is not None else ():
        torch.distributed.all_reduce(p.grad.div_(2))


def scaled(rank):
    net, optimizer = start(rank)
    scaler = torch.amp.GradScaler("cpu", growth_interval=2)
    for step in range(SHORT):
        optimizer.zero_grad()
        scaler.scale(optimizer.combine(net(part(batch(step), rank)))).backward()
        scaler.step(optimizer)
        scaler.update()
    return flat(net), None


def plain_loss(rank):
    net, _ = start(rank)
    optimizer = AMPD(net.parameters(), 0.02)
    return train(net, optimizer, rank, range(SHORT), backward_on_a), None


def backward_on_a(net, optimizer, rank, step):
    net(part(batch(step), rank))["a"].backward()


def swapped_in(rank, constraints=lambda net: []):
    """Accelerate shards the model after the optimizer is built, and replaces its parameters."""
    whole, (net, _) = Net(), start(rank)
    optimizer = AMPD(whole.parameters(), constraints=[Limit("size", upper=0), *constraints(whole)])
    optimizer.param_groups[0]["params"] = list(net.parameters())
    return train(net, optimizer, rank, range(2)), None


def moved_in_memory(rank):
    """A slice that has lost its padding, as after `to_empty`, gets new memory in the first pass."""
    net, _ = start(rank)
    if rank is not None:
        net.first.weight._local_tensor = net.first.weight.to_local().detach().clone()
    optimizer = AMPD(net.parameters(), constraints=[Limit("size", upper=0), *sums_and_bounds(net)])
    return train(net, optimizer, rank, range(2)), None


def recomputed_and_thawed(rank):
    net, optimizer = start(rank)
    net.first.requires_grad_(False)
    net.forward = partial(checkpoint, net.forward, use_reentrant=False)
    train(net, optimizer, rank, range(2))
    net.first.requires_grad_(True)
    return train(net, optimizer, rank, range(2, 4)), None


def by_columns(param):
    from torch.distributed.tensor import Shard

    return Shard(1) if param.shape == (5, 4) else None


EQUAL = {
    "sums and bounds": partial(run, steps=LONG, weight_decay=0.1),
    "simplices": partial(run, constraints=simplices),
    "other rows": partial(run, constraints=rows),
    "wider than the sketches": partial(run, width=20001, constraints=lambda net: []),
    "kept gathered": partial(run, sharding={"reshard_after_forward": False}),
    "always resharded": partial(run, sharding={"reshard_after_forward": True}),
    "by columns": partial(run, sharding={"shard_placement_fn": by_columns}),
    "hsdp, replicated": partial(run, mesh=(2, 1)),
    "hsdp, sharded": partial(run, mesh=(1, 2), constraints=rows),
    "hsdp, accumulated": partial(
        run, mesh=(2, 1), steps=2, differentiate=accumulating("set_requires_all_reduce")
    ),
    "accumulated": partial(run, steps=2, differentiate=accumulating(None)),
    "accumulated with no sync": partial(
        run, steps=2, differentiate=accumulating("set_requires_gradient_sync")
    ),
    "irregular": partial(run, differentiate=irregular),
    "penalty": partial(run, differentiate=with_penalty),
    "a head left whole": partial(run, whole=["b"], differentiate=with_whole_head),
    "scaler": scaled,
    "plain loss": plain_loss,
    "swapped in": swapped_in,
    "moved in memory": moved_in_memory,
    "recomputed and thawed": recomputed_and_thawed,
}


def mixed(rank):
    policy = fsdp.MixedPrecisionPolicy(torch.bfloat16, reduce_dtype=torch.float32)
    differentiate = accumulating("set_requires_gradient_sync")
    return run(rank, 3, differentiate, sharding={"mp_policy": policy})[0]


def bystanders(rank):
    """Other gradients before and after a `combine` that probes, and the calls of a hook."""
    net, _ = start(rank)
    optimizer = AMPD([*net.second.parameters(), *net.a.parameters()])
    factor, calls = torch.ones((), requires_grad=True), []
    for p in net.first.weight, net.second.weight:
        p.register_post_accumulate_grad_hook(calls.append)

    def losses():
        return [factor * loss.sum() for loss in net(part(batch(0), rank)).values()]

    def gradients():
        return [gathered(p.grad) for p in (*params, factor)]

    params = list(net.parameters())
    sum(losses()).backward()
    before, count = gradients(), len(calls)
    loss = optimizer.combine(losses())
    after, probed = gradients(), len(calls)
    loss.backward()
    return before, after, [count, probed, len(calls)]


def first_half(rank, path, flatten, constraints):
    """Saves after some steps, and returns the end of the run."""
    net, optimizer = start(rank, constraints)
    train(net, optimizer, rank, range(3))
    save(net, optimizer, path, flatten)
    return train(net, optimizer, rank, range(3, 6))


def second_half(rank, path, flatten, constraints):
    net, optimizer = start(rank, constraints)
    load(net, optimizer, path, flatten)
    return train(net, optimizer, rank, range(3, 6))


def through_whole_tensors(rank):
    """As Accelerate and Lightning do: the first rank has the whole state, and sends it out."""
    net, optimizer = start(rank)
    train(net, optimizer, rank, range(3))
    options = states.StateDictOptions(full_state_dict=True, cpu_offload=True)
    weights, state = states.get_state_dict(net, optimizer, options=options)
    net, optimizer = start(rank)
    options = states.StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    states.set_model_state_dict(net, weights, options=options)
    states.set_optimizer_state_dict(net, optimizer, state, options=options)
    return train(net, optimizer, rank, range(3, 6))


def from_one_process(rank):
    """The state of an unsharded optimizer, through `load_state_dict` itself."""
    alone, saved = start(None)
    train(alone, saved, None, range(3))
    net, optimizer = start(rank)
    options = states.StateDictOptions(full_state_dict=True)
    states.set_model_state_dict(net, alone.state_dict(), options=options)
    optimizer.load_state_dict(saved.state_dict())
    return train(net, optimizer, rank, range(3, 6))


def manual(rank, directory):
    """The functions of the manual's page: a run with a break in it, and one without."""
    page, mesh = run_page(ROOT / "docs/distributed.md"), init_device_mesh("cpu", (2,))
    batches, results = [part(batch(step).float(), rank) for step in range(4)], []
    for build in page["replicated"], partial(page["sharded"], mesh):
        torch.manual_seed(0)
        unbroken, resumed = build(), build()
        page["train"](*unbroken, batches[:2])
        page["save"](*unbroken, directory / f"manual {len(results)}")
        page["load"](*resumed, directory / f"manual {len(results)}")
        for own in unbroken, resumed:
            page["train"](*own, batches[2:])
        results.append((flat(unbroken[0]), flat(resumed[0])))
    return results


def refusals(rank):
    from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

    (net, optimizer), (partly, _) = start(rank), start(rank, whole=["b"])
    params, mesh = list(net.parameters()), init_device_mesh("cpu", (2,))
    alone = [torch.distributed.new_group([r]) for r in range(2)][rank]
    split = parallelize_module(nn.Linear(2, 2), mesh, ColwiseParallel())
    first = fsdp.FullyShardedDataParallel(Net(), device_id=torch.device("cpu"))
    tied = LinearEquality([partly.a.bias, partly.b.bias], [1, 1], 0)
    crowded = [FixedSum(params[0], [1, 1, 1, 1, 9], dim=1), Bounds(params[0], 0, 1)]
    actions = {
        "FullyShardedDataParallel": lambda: AMPD(first.parameters()),
        "FullBatchAMPD needs whole": lambda: FullBatchAMPD(params),
        "AMPDQP needs whole": lambda: AMPDQP(params, L=1.0),
        "Tensor parallelism": lambda: AMPD(split.parameters()),
        "process_group": lambda: AMPD(params, process_group=alone),
        "sharded alike": lambda: AMPD(partly.parameters(), constraints=[tied]),
        "empty": lambda: AMPD(params, constraints=crowded),
        "sharded otherwise": lambda: start(None)[1].load_state_dict(optimizer.state_dict()),
        "diagnostics.kkt": lambda: optimizer.kkt_residual(lambda: net(batch(0))),
        "combine(losses).backward()": lambda: optimizer.backward(net(batch(0))),
        "after sharding": lambda: swapped_in(rank, sums_and_bounds),
        "1 of 2 ranks": lambda: optimizer.combine({"a": [None, net(batch(0))["a"]][rank]}),
    }
    return {words: refusal(action) for words, action in actions.items()}


SAVED = [(False, sums_and_bounds), (True, simplices)]


def scenarios(rank, directory):
    jobs = {name: partial(job, rank) for name, job in EQUAL.items()}
    for flatten, constraints in SAVED:
        for name, job, path in [
            ("unbroken", first_half, "two"),
            ("resumed", second_half, "two"),
            ("spread", second_half, "one"),
        ]:
            path = directory / f"{path} {flatten}"
            jobs[name, flatten] = partial(job, rank, path, flatten, constraints)
    jobs[manual] = partial(manual, rank, directory)
    others = mixed, bystanders, through_whole_tensors, from_one_process, refusals
    return jobs | {job: partial(job, rank) for job in others}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("shards")


@pytest.fixture(scope="module")
def both(directory):
    for flatten, constraints in SAVED:
        first_half(None, directory / f"one {flatten}", flatten, constraints)
    yield from on_two_ranks(scenarios, directory)


@pytest.mark.parametrize("name", EQUAL)
@pytest.mark.long(quick=6)
def test_two_shards_equal_one_process(both, name):
    (weights, record), (expected, wanted) = both(name)[0], EQUAL[name](None)
    same(weights, expected, 1e-8)
    if wanted is not None:
        assert record == pytest.approx(wanted, rel=1e-6, abs=1e-7)


def test_a_mixed_precision_policy(both):
    exact, initial = run(None, 3, accumulating(None))[0], flat(start(None)[0])
    assert 0 < (both(mixed)[0] - exact).norm() < 0.1 * (exact - initial).norm()


def test_probes_leave_every_gradient_and_call_no_hook(both):
    for before, after, calls in both(bystanders):
        same(after, before)
        assert calls == [2, 2, 4]


@pytest.mark.parametrize(("flatten", "constraints"), SAVED)
def test_a_sharded_checkpoint_resumes_exactly_and_on_other_ranks(
    both, directory, flatten, constraints
):
    unbroken = both("unbroken", flatten)[0]
    same(both("resumed", flatten)[0], unbroken)
    same(both("spread", flatten)[0], unbroken, 1e-8)
    same(second_half(None, directory / f"two {flatten}", flatten, constraints), unbroken, 1e-8)


def test_a_checkpoint_of_whole_tensors_loads_into_shards(both):
    same(both(through_whole_tensors)[0], both("unbroken", False)[0])
    same(both(from_one_process)[0], both("unbroken", False)[0], 1e-8)


def test_the_manual_trains_and_resumes_alike_under_ddp_and_fsdp(both):
    replicated, sharded = both(manual)[0]
    same(*replicated)
    same(*sharded)
    same(sharded, replicated, 1e-4)


def test_what_cannot_run_on_shards_is_refused_on_every_rank(both):
    for messages in both(refusals):
        assert {words: text for words, text in messages.items() if words not in text} == {}
