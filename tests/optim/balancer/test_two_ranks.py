"""A `Balancer` under DDP and `fully_shard` on two ranks, beside one process."""

import contextlib
from functools import partial

import pytest
import torch
import torch.distributed as dist
from balanced import OPTIMIZERS, Net, far_apart
from ranks import load, on_two_ranks, part, refusal, save
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from training import same

from torch_ampd import Balancer, Bounds, FixedSum, Limit, LinearEquality

pytestmark = pytest.mark.filterwarnings("ignore")
# Enough for the warm-up, ordinary steps and a refresh after them.
STEPS = 26
WAYS = ["ddp", "fsdp"] if hasattr(fsdp, "fully_shard") else ["ddp"]


def every_kind(net):
    return [
        Limit("size", upper=0.02),
        FixedSum(net.trunk.weight, 0.5, dim=0),
        FixedSum(net.trunk.bias, 1.0),
        Bounds(net.trunk.bias, 0.0),
        LinearEquality(net.a.weight, torch.linspace(-1, 2, 16), 0.3),
        Bounds(net.b.weight, -0.1, 0.1),
    ]


def start(way, kind, constraints=every_kind):
    """`way` is `None` for one process, and "apart" for DDP with no `process_group`."""
    torch.manual_seed(0)
    net = model = Net().double()
    if way == "fsdp":
        mesh = init_device_mesh("cpu", (2,))
        fsdp.fully_shard(net.trunk, mesh=mesh), fsdp.fully_shard(net, mesh=mesh)
    elif way is not None:
        model = DistributedDataParallel(net)
    optimizer = OPTIMIZERS.get(kind, kind)(list(net.parameters()))
    group = dist.group.WORLD if way == "ddp" else None
    return model, optimizer, Balancer(optimizer, constraints=constraints(net), process_group=group)


def train(model, optimizer, balancer, rank, steps):
    """Each step accumulates two batches, and clips their gradient."""

    def closure(step):
        optimizer.zero_grad()
        x, total = torch.randn(32, 4, generator=torch.Generator().manual_seed(step)).double(), 0
        for i, half in enumerate(x.chunk(2)):
            with getattr(model, "no_sync" * (i == 0), contextlib.nullcontext)():
                loss = balancer.combine(far_apart(model(part(half, rank), True), step)) / 2
                loss.backward()
            total = total + loss.detach()
        return total

    for step in steps:
        if isinstance(optimizer, torch.optim.LBFGS):
            optimizer.step(partial(closure, 0))
        else:
            closure(step)
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    return torch.cat([p.detach().view(-1) for p in whole])


def run(way, kind, rank=None, steps=STEPS, **options):
    """The parameters, and on the first rank alone what a logger would read."""
    own = start(way, kind, **options)
    weights = train(*own, rank, range(steps))
    return weights, None if rank else own[2].diagnostics.scalars()


def resumed(way, rank, path):
    first, second = start(way, "adamw"), start(way, "adamw")
    train(*first, rank, range(3))
    save(*first[:2], path)
    load(*second[:2], path)
    return [train(*own, rank, range(3, 6)) for own in (first, second)]


def limit_alone(_):
    return [Limit("size", upper=0.02)]


def zero_redundancy(params):
    return ZeroRedundancyOptimizer(params, torch.optim.AdamW, lr=0.02)


def flat_buffers():
    model = fsdp.FullyShardedDataParallel(Net(), device_id=torch.device("cpu"))
    return refusal(lambda: Balancer(torch.optim.SGD(model.parameters(), 0.1)))


def scenarios(rank, directory):
    jobs = {(w, k): partial(run, w, k, rank) for w in WAYS for k in ("sgd", "adamw")}
    jobs |= {(way, resumed): partial(resumed, way, rank, directory / way) for way in WAYS}
    return jobs | {
        "apart": partial(run, "apart", "sgd", rank),
        "lbfgs": partial(run, "ddp", "lbfgs", rank, 4, constraints=limit_alone),
        "zero": partial(run, "ddp", zero_redundancy, rank, 4, constraints=limit_alone),
        flat_buffers: flat_buffers,
    }


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def both(directory):
    yield from on_two_ranks(scenarios, directory)


@pytest.mark.parametrize("kind", ["sgd", "adamw"])
@pytest.mark.parametrize("way", WAYS)
def test_a_balancer_on_two_ranks_equals_one_process(both, way, kind):
    ((weights, record), (other, _)), (expected, wanted) = both(way, kind), run(None, kind)
    same(weights, other)
    same(weights, expected, 1e-8)
    assert record == pytest.approx(wanted, rel=1e-6, abs=1e-7)


def test_with_no_process_group_the_replicas_stay_equal_and_near_one_process(both):
    (first, _), (second, _) = both("apart")
    same(first, second)
    alone, initial = run(None, "sgd")[0], train(*start(None, "sgd"), None, [])
    assert (first - alone).norm() < 0.3 * (alone - initial).norm()


@pytest.mark.parametrize(("name", "kind"), [("lbfgs", "lbfgs"), ("zero", "adamw")])
def test_a_line_search_and_zero_redundancy_equal_one_process(both, name, kind):
    expected = run(None, kind, steps=4, constraints=limit_alone)[0]
    same([weights for weights, _ in both(name)], [expected] * 2, 1e-8)


@pytest.mark.parametrize("way", WAYS)
def test_a_balancers_distributed_checkpoint_resumes_exactly_and_in_one_process(
    both, directory, way
):
    unbroken, continued = both(way, resumed)[0]
    same(continued, unbroken)
    alone = start(None, "adamw")
    load(*alone[:2], directory / way)
    same(train(*alone, None, range(3, 6)), unbroken, 1e-8)


def test_the_first_fsdp_is_refused(both):
    assert all("FullyShardedDataParallel" in message for message in both(flat_buffers))
