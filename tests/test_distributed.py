"""Two gloo ranks on loopback, started once. Each test reads its scenario's results."""

import datetime
import math
import os
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from training import KINDS, MINIBATCH, STEPS, Net, batch, build, flat, same, take_step

from torch_ampd import AMPD, TensorBoardLogger


def part(x, rank):
    return x if rank is None else x.chunk(2)[rank]


def whole_tasks(forward, x, rank, step):
    return forward(part(x, rank))


def task_on_one_rank(forward, x, rank, step):
    """In two steps of three only the second half of the batch has labels for task a."""
    losses = forward(part(x, rank))
    if step % 3 == 2 or rank == 1:
        return losses
    if rank is None:
        return losses | {"a": forward(part(x, 1))["a"]}
    return losses | {"a": torch.zeros(())} if step % 3 else {"b": losses["b"]}


def nan_on_one_rank(forward, x, rank, step):
    losses = forward(part(x, rank))
    return losses | {"b": losses["b"] * math.nan} if step in (4, 28) and rank != 0 else losses


SCENARIOS = [whole_tasks, task_on_one_rank, nan_on_one_rank]


def run(kind, scenario, rank=None, wrap=lambda model: model, **options):
    model, optimizer = build(kind, **options)
    forward = wrap(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for i in range(STEPS):
            take_step(optimizer, lambda i=i: scenario(forward, batch(optimizer, i), rank, i))
    return flat(model), optimizer.diagnostics.losses.nan_to_num()


def run_scaled(kind, rank=None, wrap=lambda model: model):
    """With a scaler, clipping, accumulation, and an overflow on one rank."""
    model, optimizer = build(kind, torch.float32)
    forward, scaler = wrap(model), torch.amp.GradScaler("cpu")
    for i in range(STEPS):
        optimizer.zero_grad()
        for x in batch(optimizer, i, torch.float32).chunk(2):
            a, b = forward(part(x, rank)).values()
            optimizer.backward(scaler.scale([a, b * 1e37 if i == 28 and rank != 0 else b]))
        scaler.unscale_(optimizer)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    return flat(model), scaler.get_scale()


def sharding_errors():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    errors = []
    for shard in (
        lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (2,))),
        lambda model: FullyShardedDataParallel(model, device_id=torch.device("cpu")),
    ):
        try:
            AMPD(shard(Net()).parameters())
        except TypeError as error:
            errors.append(str(error))
    return errors


def worker(rank, directory):
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    store, timeout = f"file://{directory}/store", datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    ddp, results = DistributedDataParallel, {}
    for kind in KINDS:
        for scenario in SCENARIOS:
            results[kind, scenario.__name__] = run(kind, scenario, rank, ddp)
    for kind in MINIBATCH:
        results[kind, "scaled"] = run_scaled(kind, rank, ddp)
    for option in ("find_unused_parameters", "gradient_as_bucket_view", "static_graph"):
        results[option] = run("lazy", whole_tasks, rank, lambda m, o=option: ddp(m, **{o: True}))
    alone = [dist.new_group([0]), dist.new_group([1])][rank]
    results["alone"] = run("lazy", whole_tasks, rank, process_group=alone)
    results["sharded"] = sharding_errors()

    model, optimizer = build("eager")
    with TensorBoardLogger(optimizer, directory / f"log{rank}"):
        take_step(optimizer, lambda: model(batch(optimizer, rank)))
    torch.save(results, directory / f"{rank}.pt")
    dist.barrier()
    os._exit(0)  # FSDP keeps the group alive, and gloo's threads can abort an orderly exit.


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    path = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (path,), nprocs=2)
    return path


@pytest.fixture(scope="module")
def ranks(directory):
    return [torch.load(directory / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_two_ranks_with_half_batches_equal_one_process(ranks, kind, scenario):
    first, second = (results[kind, scenario.__name__] for results in ranks)
    same(first, second)
    same(first, run(kind, scenario), 1e-8)


@pytest.mark.parametrize("kind", MINIBATCH)
def test_ranks_agree_on_overflow_clipping_and_accumulation(ranks, kind):
    same(ranks[0][kind, "scaled"], ranks[1][kind, "scaled"])
    same(ranks[0][kind, "scaled"], run_scaled(kind), 1e-3)


@pytest.mark.parametrize(
    "option", ["find_unused_parameters", "gradient_as_bucket_view", "static_graph"]
)
def test_options_of_ddp(ranks, option):
    same(ranks[0][option], run("lazy", whole_tasks), 1e-8)


def test_a_given_process_group_is_used(ranks):
    for rank, results in enumerate(ranks):
        same(results["alone"], run("lazy", whole_tasks, rank), 1e-12)


def test_sharded_parameters_are_refused(ranks):
    assert ["Use DistributedDataParallel" in error for error in ranks[0]["sharded"]] == [True] * 2


def test_only_rank_zero_logs(directory):
    assert [path.parent.name for path in directory.glob("log*/*")] == ["log0"]
