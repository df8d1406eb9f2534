"""Running scenarios on two gloo ranks on loopback, which are started once for a test file."""

import datetime
import functools
import os
import pickle
import sys
import traceback
import warnings

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict


def on_two_ranks(scenarios, directory):
    """For a fixture: yield a function from a key to both ranks' results.

    The ranks run `scenarios(rank, directory)[key]()` when a test first asks for that key.
    """
    ours, theirs = zip(*(torch.multiprocessing.Pipe() for _ in range(2)), strict=True)
    ranks = torch.multiprocessing.spawn(
        _work, (scenarios, directory, theirs), nprocs=2, join=False
    ).processes
    for pipe in theirs:  # A rank that dies then gives an EOFError here, and no endless wait.
        pipe.close()

    @functools.cache
    def both(*key):
        for pipe in ours:
            pipe.send(key if len(key) > 1 else key[0])
        answers = [pickle.loads(pipe.recv_bytes()) for pipe in ours]
        failures = [answer["failure"] for answer in answers if "failure" in answer]
        assert not failures, "\n".join(failures)
        return [answer["result"] for answer in answers]

    yield both
    for rank in ranks:  # FSDP keeps the group alive, and gloo's threads can abort an orderly exit.
        rank.kill()
        rank.join()


def _work(rank, scenarios, directory, pipes):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store, timeout = f"file://{directory}/store", datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    jobs, pipe = scenarios(rank, directory), pipes[rank]
    pipes[1 - rank].close()
    try:
        while True:
            result = jobs[pipe.recv()]()
            pipe.send_bytes(pickle.dumps({"result": result}))
    except Exception:  # The ranks are out of step now, so nothing else can run.
        pipe.send_bytes(pickle.dumps({"failure": f"Rank {rank}: {traceback.format_exc()}"}))


def part(x, rank):
    """A rank's half of a batch. `None` stands for one process, which has all of it."""
    return x if rank is None else x.chunk(2)[rank]


def refusal(action):
    """The message with which an action is refused."""
    try:
        action()
    except (TypeError, ValueError) as error:
        return str(error)
    return "It was not refused."


def save(model, optimizer, path, flatten=False):
    dcp.save(_states(model, optimizer, flatten), checkpoint_id=path)


def load(model, optimizer, path, flatten=False):
    states = _states(model, optimizer, flatten)
    dcp.load(states, checkpoint_id=path)
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    set_state_dict(model, optimizer, **states, options=options)


def resumed_run(start, train, saved_at, steps, kind, rank, directory):
    """Train, and from step `saved_at` go on through a checkpoint, in a new model and optimizer."""
    first, second = start(kind, rank), start(kind, rank)
    train(*first, rank, range(saved_at))
    save(*first[:2], directory / kind)
    load(*second[:2], directory / kind)
    return train(*second, rank, range(saved_at, steps))


def _states(model, optimizer, flatten):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    weights, state = get_state_dict(model, optimizer, options=options)
    return {"model_state_dict": weights, "optim_state_dict": state}
