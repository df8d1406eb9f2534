"""Running scenarios on two gloo ranks on loopback, which are started once for a test file."""

import datetime
import os
import sys
import traceback
import warnings

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict


def on_two_ranks(scenarios, directory):
    """Run each `scenarios(rank, directory)[key]()`. Returns a function from key to both results."""
    torch.multiprocessing.spawn(_work, (scenarios, directory), nprocs=2)
    results = [torch.load(directory / f"{rank}.pt", weights_only=False) for rank in range(2)]

    def both(*key):
        key = key if len(key) > 1 else key[0]
        failures = [own["failure"] for own in results if key not in own]
        assert not failures, "\n".join(failures)
        return [own[key] for own in results]

    return both


def _work(rank, scenarios, directory):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store, timeout = f"file://{directory}/store", datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
    results = {}
    try:
        for key, scenario in scenarios(rank, directory).items():
            results[key] = scenario()
        dist.barrier()
    except Exception:  # The ranks are out of step now, so the rest cannot run.
        results["failure"] = f"Rank {rank}, in {key}: {traceback.format_exc()}"
    torch.save(results, directory / f"{rank}.pt")
    os._exit(0)  # FSDP keeps the group alive, and gloo's threads can abort an orderly exit.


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
