"""A gradient from a plain `loss.backward()`, made out of habit, as the gradient of one task."""

import math
from collections.abc import Callable

import torch

from torch_ampd._core.notices import warn
from torch_ampd._optim.minibatch.accumulation import Batch
from torch_ampd._optim.minibatch.balancer import Balancer, Probes
from torch_ampd._optim.minibatch.blocks import Directions
from torch_ampd._optim.minibatch.probing import Prober

_TASK = "loss"
_REMEDY = "Call optimizer.backward(losses), or take the loss from optimizer.combine(losses)."


def adopt(directions: Directions, balancer: Balancer, prober: Callable[[], Prober]) -> Batch:
    """The record of such a gradient. The entries of `directions` are replaced by weighted ones."""
    if balancer.preference is not None or balancer.limits or set(balancer.tasks) - {_TASK}:
        raise ValueError(
            f"These gradients come from a loss that has already mixed the tasks. {_REMEDY}"
        )
    if not balancer.tasks:
        warn(f"These gradients come from a plain loss, so they count as one task. {_REMEDY}")
    found, preference, sizes = prober().measure(directions, 1.0), {_TASK: 1.0}, {_TASK: 1}
    finite = math.isfinite(found.norm)
    probes = Probes(True, {_TASK: found}) if finite else Probes(not_finite=[_TASK])
    weights = balancer.weigh(sizes, preference, probes)
    for block, own in directions.items():
        directions[block] = [weights.tasks[_TASK] * vector for vector in own]
    clock = balancer.schedule.clock
    return Batch(clock, preference, sizes, torch.ones(1), probes, weights, "plain")
