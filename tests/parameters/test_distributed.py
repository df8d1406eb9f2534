"""DistributedDataParallel on two ranks. Each test reads the results of its scenario."""

import contextlib
import itertools
import math
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from ranks import load, on_two_ranks, part, refusal, save
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from training import KINDS, Net, batch, build, differentiate, flat, same, take_step

from torch_ampd import AMPD, Limit, TensorBoardLogger
from torch_ampd._parameters import ranks as agreement

pytestmark = pytest.mark.filterwarnings("ignore")

MINIBATCH = ["lazy", "own backward"]
# Enough for the warm-up, ordinary steps and a refresh after them.
STEPS = 27
OPTIONS = ["find_unused_parameters", "gradient_as_bucket_view", "static_graph"]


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


def no_labels_on_one_rank(forward, x, rank, step):
    """The first half of the batch has in turn no losses, the mean 0 / 0 for task a, and both."""
    losses = forward(part(x, rank))
    if step % 3 == 2 or rank == 1:
        return losses
    if rank is None:
        second = forward(part(x, 1))
        return losses | {"a": second["a"]} if step % 3 else second
    return losses | {"a": losses["a"] * 0 / 0} if step % 3 else dict.fromkeys(losses)


def nan_on_one_rank(forward, x, rank, step):
    losses = forward(part(x, rank))
    return losses | {"b": losses["b"] * math.nan} if step in (4, 23) and rank != 0 else losses


SCENARIOS = [
    *itertools.product(KINDS[1:], [whole_tasks, task_on_one_rank, nan_on_one_rank]),
    *itertools.product(MINIBATCH, [no_labels_on_one_rank]),
]
# Where DDP searches for unused parameters. A rank with no labels at all is run both ways.
SEARCHED = {True: [task_on_one_rank, no_labels_on_one_rank], False: [task_on_one_rank]}
APART = [task_on_one_rank, no_labels_on_one_rank, nan_on_one_rank]


def start(kind, rank, together=True, dtype=torch.float64, ddp=None, **options):
    """The model, its optimizer, and the model as a rank calls it."""
    if rank is not None and together and kind == "lazy":
        options["process_group"] = dist.group.WORLD
    model, optimizer = build(kind, dtype, **options)
    forward = model if rank is None else DistributedDataParallel(model, **ddp or {})
    return model, optimizer, forward


def train(optimizer, forward, rank, steps, scenario=whole_tasks):
    for i in steps:
        take_step(optimizer, lambda i=i: scenario(forward, batch(optimizer, i), rank, i))
    return flat(forward)


def run(kind, scenario, rank=None, together=True):
    ddp = {"find_unused_parameters": kind == "lazy" and scenario in SEARCHED[together]}
    _, optimizer, forward = start(kind, rank, together, ddp=ddp)
    weights = train(optimizer, forward, rank, range(STEPS), scenario)
    return weights, optimizer.diagnostics.losses.nan_to_num()


def with_option(kind, option, rank=None):
    _, optimizer, forward = start(kind, rank, ddp={option: True})
    return train(optimizer, forward, rank, range(4))


def scaled(kind, rank=None, together=True):
    """With a scaler, clipping, accumulation, and an overflow on one rank."""
    model, optimizer, forward = start(kind, rank, together, torch.float32)
    scaler = torch.amp.GradScaler("cpu")
    for i in range(STEPS):
        optimizer.zero_grad()
        for x in batch(optimizer, i, torch.float32).chunk(2):
            a, b = forward(part(x, rank)).values()
            differentiate(
                optimizer, [a, b * 1e37 if i == 23 and rank != 0 else b], scale=scaler.scale
            )
        scaler.unscale_(optimizer)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    return flat(model), scaler.get_scale()


def accumulated(rank=None):
    """Under `no_sync`, with a communication hook. Also returns how often that was called."""
    model, optimizer, forward = start("lazy", rank)
    calls = []

    def hook(group, bucket):
        calls.append(bucket.index())
        return allreduce_hook(group, bucket)

    if rank is not None:
        forward.register_comm_hook(None, hook)
    for i in range(STEPS):
        optimizer.zero_grad()
        for j, x in enumerate(batch(optimizer, i).chunk(2)):
            with contextlib.nullcontext() if j or rank is None else forward.no_sync():
                (optimizer.combine(forward(part(x, rank))) / 2).backward()
        optimizer.step()
    return flat(model), len(calls)


def overlapped(rank):
    """For each step, whether DDP began to communicate before the trunk had its gradient."""
    model, optimizer, forward = start("lazy", rank, False, ddp={"bucket_cap_mb": 1e-5})
    early = {}

    def hook(group, bucket):
        early.setdefault(optimizer.diagnostics, model.trunk[0].weight.grad is None)
        return allreduce_hook(group, bucket)

    forward.register_comm_hook(None, hook)
    train(optimizer, forward, rank, range(4))
    return list(early.values())


def joined(rank):
    _, optimizer, forward = start("lazy", rank, together=False)
    with forward.join():
        train(optimizer, forward, rank, range(3 + 24 * rank))
    return flat(forward), optimizer.diagnostics.step


def unwrapped(rank):
    """A model of each rank's own, trained for its own number of steps."""
    model, optimizer = build("lazy")
    return train(optimizer, model, rank, range(3 + 2 * rank))


def own_group(rank, group=None):
    model, optimizer = build("own backward", process_group=group)
    return train(optimizer, model, rank, range(4))


def zero_gradient_and_no_labels(rank):
    model, optimizer, forward = start("lazy", rank, together=False, weight_decay=0.5)
    train(optimizer, forward, rank, range(2))
    losses = forward(batch(optimizer, 0))
    take_step(optimizer, lambda: {name: 0 * x if rank else None for name, x in losses.items()})
    return flat(model)


def factors_that_differ(rank):
    """`backward` takes a common float32 factor in the first step for a scaler's."""
    _, optimizer, forward = start("own backward", rank, precondition=False)

    def weighted(forward, x, rank, step):
        factor = torch.tensor([1.0, 300.0][rank])
        return [factor * loss for loss in forward(part(x, rank)).values()]

    return train(optimizer, forward, rank, range(3), weighted)


def half_precision_task_on_one_rank(rank):
    """The probes' scale is capped by the loss's dtype, which only one rank can see."""
    _, optimizer, forward = start("own backward", rank)

    def halved(forward, x, rank, step):
        losses = forward(part(x, rank))
        return {"a": (1e-3 * losses["a"]).half() if rank else None, "b": losses["b"]}

    return train(optimizer, forward, rank, range(4), halved)


def limited(kind, rank=None, together=True):
    """A limit on three groups: one on both ranks, and one on each rank alone."""
    limit = Limit("size", upper=0.002)
    model, optimizer, forward = start(kind, rank, together, constraints=[limit])

    def with_groups(forward, x, rank, step):
        sizes = [model.trunk(half).square().mean(0) for half in x.chunk(2)]
        nan = torch.tensor(math.nan, dtype=x.dtype)
        shared = (sizes[0][0] + sizes[1][0]) / 2 if rank is None else sizes[rank][0]
        own = [sizes[r][1 + r] if rank in (None, r) else nan for r in range(2)]
        return forward(part(x, rank)) | {"size": torch.stack([shared, *own])}

    weights = train(optimizer, forward, rank, range(STEPS), with_groups)
    return weights, optimizer.diagnostics.multipliers["size"]


def late_task(forward, x, rank, step):
    a, b = forward(part(x, rank)).values()
    return {"a": a, "late": a + 2 * b, "b": b} if step > 2 else {"a": a, "b": b}


def as_on_an_accelerator(job, *arguments):
    """There a rank whose batch is complete does not read what the others have."""
    with mock.patch.object(agreement, "_waiting_costs", lambda _: True):
        return job(*arguments)


def late_on_one_rank(first_step, forward, x, rank, step):
    """The second half of the batch has a third task, from some step on."""
    losses = forward(part(x, rank))
    if rank == 0 or step < first_step:
        return losses
    a, b = (losses if rank else forward(part(x, 1))).values()
    return losses | {"late": a + 2 * b}


def groups_that_come_to_differ(rank):
    _, optimizer, forward = start("lazy", rank, constraints=[Limit("size", upper=1.0)])

    def with_groups(forward, x, rank, step):
        losses = forward(part(x, rank))
        return losses | {"size": losses["a"].expand(3 if rank and step == 2 else 2)}

    return refusal(lambda: train(optimizer, forward, rank, range(3), with_groups))


UNREAD = [whole_tasks, task_on_one_rank, no_labels_on_one_rank, nan_on_one_rank, late_task]


def resumed(kind, rank, path, flatten, together=True):
    """A run that goes on after saving, and one that is resumed in a new optimizer."""
    model, optimizer, forward = start(kind, rank, together)
    train(optimizer, forward, rank, range(7), late_task)
    save(model, optimizer, path, flatten)
    unbroken = train(optimizer, forward, rank, range(7, 12), late_task)
    model, optimizer, forward = start(kind, rank, together)
    load(model, optimizer, path, flatten)
    return unbroken, train(optimizer, forward, rank, range(7, 12), late_task)


def logged(rank, directory):
    model, optimizer = build("eager")
    with TensorBoardLogger(optimizer, directory / f"log{rank}"):
        take_step(optimizer, lambda: model(batch(optimizer, rank)))
    return (directory / f"log{rank}").exists()


def zero_redundancy():
    from torch.distributed.optim import ZeroRedundancyOptimizer

    return refusal(lambda: ZeroRedundancyOptimizer(Net().parameters(), AMPD))


SAVED = [("lazy", False), ("own backward", True), ("full batch", False), ("published", True)]


def scenarios(rank, directory):
    jobs = {key: partial(run, *key, rank) for key in SCENARIOS}
    for scenario in APART:
        jobs["apart", scenario] = partial(run, "lazy", scenario, rank, together=False)
    for kind in MINIBATCH:
        jobs |= {(kind, job): partial(job, kind, rank) for job in (scaled, limited)}
    jobs |= {("apart", job): partial(job, "lazy", rank, False) for job in (scaled, limited)}
    for kind, option in itertools.product(MINIBATCH, OPTIONS):
        jobs[kind, option] = partial(with_option, kind, option, rank)
    for kind, flatten in SAVED:
        path = directory / f"{kind} {flatten}"
        jobs[kind, flatten] = partial(resumed, kind, rank, path, flatten)
    jobs["apart", resumed] = partial(resumed, "lazy", rank, directory / "apart", False, False)
    for job in (
        accumulated,
        overlapped,
        joined,
        unwrapped,
        zero_gradient_and_no_labels,
        factors_that_differ,
        half_precision_task_on_one_rank,
    ):
        jobs[job] = partial(job, rank)
    unread = {scenario: (run, "lazy", scenario) for scenario in UNREAD}
    unread |= {job: (job, "lazy") for job in (scaled, limited)}
    unread[late_on_one_rank] = run, "lazy", partial(late_on_one_rank, 22)
    unread[groups_that_come_to_differ] = (groups_that_come_to_differ,)
    jobs |= {("unread", key): partial(as_on_an_accelerator, *unread[key], rank) for key in unread}
    jobs[own_group] = partial(own_group, rank, [dist.new_group([r]) for r in range(2)][rank])
    return jobs | {logged: partial(logged, rank, directory), zero_redundancy: zero_redundancy}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def both(directory):
    yield from on_two_ranks(scenarios, directory)


@pytest.mark.parametrize(("kind", "scenario"), SCENARIOS)
@pytest.mark.long(quick=5)
def test_two_ranks_with_half_batches_equal_one_process(both, kind, scenario):
    first, second = both(kind, scenario)
    same(first, second)
    same(first, run(kind, scenario), 1e-8)


@pytest.mark.parametrize("scenario", UNREAD)
@pytest.mark.long(quick=2)
def test_ranks_that_do_not_wait_for_an_accelerator_equal_one_process(both, scenario):
    first, second = both("unread", scenario)
    same(first, second)
    same(first, run("lazy", scenario), 1e-8)


@pytest.mark.parametrize("job", [scaled, limited])
def test_not_waiting_changes_neither_scaling_nor_limits(both, job):
    same(both("unread", job), both("lazy", job))


def test_on_an_accelerator_a_task_that_is_new_on_one_rank_joins_a_step_late(both):
    first, second = both("unread", late_on_one_rank)
    same(first, second)
    same(first, run("lazy", partial(late_on_one_rank, 23)), 1e-8)


def test_on_an_accelerator_every_rank_refuses_groups_that_differ(both):
    for message in both("unread", groups_that_come_to_differ):
        assert "same number of values on every rank, got [2, 3]" in message


@pytest.mark.parametrize("scenario", APART)
def test_ddp_needs_no_process_group(both, scenario):
    (first, _), (second, _) = both("apart", scenario)
    same(first, second)
    alone, initial = run("lazy", scenario)[0], flat(build("lazy")[0])
    assert (first - alone).norm() < 0.5 * (alone - initial).norm()


@pytest.mark.parametrize("kind", MINIBATCH)
def test_ranks_agree_on_overflow_clipping_and_accumulation(both, kind):
    first, second = both(kind, scaled)
    same(first, second)
    same(first, scaled(kind), 1e-3)


def test_ranks_that_measure_apart_skip_the_same_steps(both):
    first, second = both("apart", scaled)
    same(first, second)
    assert first[0].isfinite().all()
    assert first[1] < torch.amp.GradScaler("cpu").get_scale()


@pytest.mark.parametrize("kind", MINIBATCH)
@pytest.mark.parametrize("option", OPTIONS)
def test_options_of_ddp(both, kind, option):
    same(both(kind, option), [with_option(kind, option)] * 2, 1e-8)


def test_no_sync_and_communication_hooks(both):
    (first, calls), (second, _) = both(accumulated)
    same(first, second)
    same(first, accumulated()[0], 1e-8)
    assert calls == STEPS


def test_communication_overlaps_the_backward_pass(both):
    # DDP makes its buckets after the first step.
    assert both(overlapped)[0][1:] == [True] * 3


def test_join_with_uneven_inputs(both):
    (first, few), (second, many) = both(joined)
    same(first, second)
    assert (few, many) == (3, 27)


def test_unrelated_models_are_not_mixed_and_do_not_wait(both):
    same(both(unwrapped), [unwrapped(0), unwrapped(1)])


def test_a_given_process_group_is_used(both):
    same(both(own_group), [own_group(0), own_group(1)], 1e-12)


@pytest.mark.parametrize(
    "job", [zero_gradient_and_no_labels, factors_that_differ, half_precision_task_on_one_rank]
)
def test_what_one_rank_alone_sees_does_not_part_the_replicas(both, job):
    same(*both(job))


@pytest.mark.parametrize("kind", MINIBATCH)
def test_limits_on_two_ranks_equal_one_process(both, kind):
    first, second = both(kind, limited)
    same(first, second)
    same(first, limited(kind), 1e-8)
    assert (first[1] > 0).all()


def test_without_a_process_group_each_rank_limits_the_groups_that_it_sees(both):
    (first, seen_by_first), (second, seen_by_second) = both("apart", limited)
    same(first, second)
    assert (seen_by_first > 0).tolist() == [True, True, False]
    assert (seen_by_second > 0).tolist() == [True, False, True]


@pytest.mark.parametrize(("kind", "flatten"), SAVED)
def test_a_distributed_checkpoint_resumes_exactly_and_in_one_process(
    both, directory, kind, flatten
):
    for unbroken, continued in both(kind, flatten):
        same(continued, unbroken)
    model, optimizer = build(kind)
    load(model, optimizer, directory / f"{kind} {flatten}", flatten)
    same(train(optimizer, model, None, range(7, 12), late_task), unbroken, 1e-8)


def test_ranks_that_measure_apart_resume_as_replicas(both):
    (unbroken, first), (_, second) = both("apart", resumed)
    same(first, second)
    same(first, unbroken, 0.05)


def test_a_state_that_a_flattened_checkpoint_would_lose_is_refused(tmp_path):
    model, optimizer = build("lazy")
    train(optimizer, model, None, range(2))
    save(model, optimizer, tmp_path, flatten=True)
    model, optimizer = build("lazy")
    take_step(optimizer, lambda: {"a": model(batch(optimizer, 0))["a"]})
    with pytest.raises(ValueError, match="load into a new one"):
        load(model, optimizer, tmp_path, flatten=True)


def test_zero_redundancy_optimizer_is_refused(both):
    assert all("fully_shard" in message for message in both(zero_redundancy))


def test_only_rank_zero_logs(both):
    assert both(logged) == [True, False]
