"""The gradient of a plain `loss.backward()`, which `AMPD` takes for that of a single task."""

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
    """A batch's record for such a gradient, whose `directions` are replaced by weighted ones.

    It raises `ValueError` if the run has a preference, a limit or other tasks, which a plain loss
    would silently ignore.
    """
    preferred = core.tasks.settings.preference is not None
    if preferred or core.limits.by_name or set(core.tasks.names) - {_TASK}:
        raise ValueError(
            f"These gradients come from a loss that has already mixed the tasks. {_REMEDY}"
        )
    if not core.tasks.names:
        warn(f"These gradients come from a plain loss, so they count as one task. {_REMEDY}")
    tasks = (_TASK,)
    measurement = meter.measure(directions, 1.0)
    roster = core.tasks.roster(tasks)
    finite = math.isfinite(measurement.norm)
    probes = Probes(True, {_TASK: measurement}) if finite else Probes(not_finite=[_TASK])
    weights = core.weigh(roster, {}, probes)
    clock = core.schedule.clock
    for block, vectors in directions.items():
        directions[block] = [weights.factors.item() * vector for vector in vectors]
    return Batch(
        clock, tasks, {}, torch.ones(1), probes, probes, weights, Averaging(), logged=False
    )
