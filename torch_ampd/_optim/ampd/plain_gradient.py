"""A gradient from a plain `loss.backward()`, made out of habit, as the gradient of one task."""

import math

import torch

from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Averaging, Batch
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.meter import Meter
from torch_ampd._parameters.blocks import Directions
from torch_ampd._utils.notices import warn

_TASK = "loss"
_REMEDY = "Call optimizer.backward(losses), or take the loss from optimizer.combine(losses)."


def adopt(directions: Directions, core: Core, meter: Meter) -> Batch:
    """The record of such a gradient. The entries of `directions` are replaced by weighted ones."""
    preferred = core.tasks.settings.preference is not None
    if preferred or core.limits.by_name or set(core.tasks.names) - {_TASK}:
        raise ValueError(
            f"These gradients come from a loss that has already mixed the tasks. {_REMEDY}"
        )
    if not core.tasks.names:
        warn(f"These gradients come from a plain loss, so they count as one task. {_REMEDY}")
    found, roster = meter.measure(directions, 1.0), core.tasks.roster(tasks := (_TASK,))
    finite = math.isfinite(found.norm)
    probes = Probes(True, {_TASK: found}) if finite else Probes(not_finite=[_TASK])
    weights, clock = core.weigh(roster, {}, probes), core.schedule.clock
    for block, own in directions.items():
        directions[block] = [weights.factors.item() * vector for vector in own]
    return Batch(
        clock, tasks, {}, torch.ones(1), probes, probes, weights, Averaging(), logged=False
    )
