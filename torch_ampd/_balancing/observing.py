"""Values of the limits and of the tasks that were measured elsewhere, as on validation data."""

import math
import reprlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, is_pair, read_pair, read_vector
from torch_ampd._autograd.losses import Named
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.entries import agreed_entries
from torch_ampd._balancing.records import Averaging
from torch_ampd._constraints.limit import Limit
from torch_ampd._limits.sides import within
from torch_ampd._utils.checks import exact, real_tensor
from torch_ampd._utils.names import alike


class Observation(NamedTuple):
    """What became of the user's values."""

    limits: list[str]  # The limits that were given a value.
    tasks: dict[str, Tensor]  # The values `(1,)` of the tasks that had one.
    met: bool  # What `observe` returns.


def observe(
    core: Core, values: Any, averaging: Averaging, device: torch.device, *, learn: bool = True
) -> Observation:
    """Hand the user's values to the limits and the tasks. A bad one changes nothing."""
    limits, tasks = core.limits.given, core.tasks.names
    named = _read(values, limits, set(tasks), started=core.schedule.clock > 0)
    entries = agreed_entries(named, limits, averaging.ranks, device, constants=[*tasks, *named])
    observed = {n: GroupValues(exact(e.value).cpu(), e.indices) for n, e in entries.items() if e}
    limited = {name: entry for name, entry in observed.items() if name in limits}
    for name, entry in limited.items():
        core.limits.fit(name, entry)
    limited = {name: entry for name, entry in limited.items() if not entry.values.isnan().all()}
    errors = {name: entry.values.item() for name, entry in observed.items() if name not in limits}
    errors = {name: error for name, error in errors.items() if math.isfinite(error)}

    if limits:
        met = 0 < len(limited) == len(entries.keys() & limits.keys())
        met &= all(meets(entry, limits[name]) for name, entry in limited.items())
    else:
        met = bool(entries)
    if not learn:
        return Observation([], {}, met)
    for name, entry in limited.items():
        core.limits.by_name[name].observe(entry)
    if errors:
        core.tasks.observe(errors, core.schedule.clock)
    of_tasks = {name: observed[name].values.view(1) for name in errors}
    return Observation(list(limited), of_tasks, met)


def _read(values: Any, limits: Mapping[str, Limit], tasks: Collection[str], started: bool) -> Named:
    """The user's values, checked and on the host.

    Before the run has `started` its tasks are unknown, so the only name that is then refused is a
    misspelling of a limit's.
    """
    if not isinstance(values, Mapping):
        raise TypeError(
            "values must be a dict by the limits' names or the tasks', as in "
            f"observe({{'gap': 0.03}}), got {reprlib.repr(values)}."
        )
    named = Named()
    for key, entry in values.items():
        name = str(key)
        known = name in limits or name in tasks
        if not known and (started or any(alike(name, limit) for limit in limits)):
            raise ValueError(
                f"observe takes the values of the tasks {reprlib.repr(sorted(tasks))} and of the "
                f"limits {list(limits)}, got one for {name!r}. Leave it out, or correct the name."
            )
        label = f"The observed value of {name!r}"
        if entry is None:
            named.add(name, None)
        elif name not in limits:
            named[name] = _read_task(label, entry)
        elif is_pair(entry):
            named.add(name, read_pair(limits[name], entry[0], _on_host(label, entry[1])))
        else:
            named.add(name, read_vector(limits[name], _on_host(label, entry)))
    return named


def _on_host(label: str, entry: Any) -> Tensor:
    return exact(real_tensor(label, entry)).cpu()


def _read_task(label: str, entry: Any) -> Tensor:
    if (value := _on_host(label, entry)).numel() != 1:
        raise ValueError(
            f"{label} must be one number, since it is a task's, got shape {tuple(value.shape)}. "
            "Pass its mean over the validation data."
        )
    return value.reshape(())


def meets(entry: GroupValues, limit: Limit) -> bool:
    """Whether every group of an entry on the host is within the limit's sides."""
    lower, upper = entry.sides(limit)
    return within(entry.values.numpy(), lower.numpy(), upper.numpy())
