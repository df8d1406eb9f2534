"""Limits' values that were measured elsewhere, as on validation data."""

import reprlib
from collections.abc import Mapping
from typing import Any

import torch

from torch_ampd._autograd.group_values import GroupValues, is_pair, read_pair, read_vector
from torch_ampd._autograd.losses import Named
from torch_ampd._balancing.agreement import agreed_entries
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Averaging
from torch_ampd._constraints.limit import Limit
from torch_ampd._core.checks import exact, real_tensor


def observe(
    core: Core, values: Any, averaging: Averaging, device: torch.device, *, learn: bool = True
) -> tuple[list[str], bool]:
    """Hand the user's values to the limits. A bad one changes nothing.

    Returns the limits that had values, and whether all that were named are within their sides.
    """
    limits = core.limits.given
    entries = agreed_entries(_read(values, limits), limits, averaging.ranks, device)
    found = {n: GroupValues(exact(e.value).cpu(), e.indices) for n, e in entries.items() if e}
    for name, own in found.items():
        core.limits.fit(name, own)
    found = {name: own for name, own in found.items() if not own.values.isnan().all()}
    for name, own in found.items() if learn else ():
        core.limits.by_name[name].observe(own)
    within = all(_within(own, limits[name]) for name, own in found.items())
    return list(found) if learn else [], within and len(found) == len(entries) > 0


def _read(values: Any, limits: Mapping[str, Limit]) -> Named:
    if not isinstance(values, Mapping):
        raise TypeError(
            "values must be a dict by the limits' names, as in observe({'gap': 0.03}), got "
            f"{reprlib.repr(values)}."
        )
    named = Named()
    for key, entry in values.items():
        if (name := str(key)) not in limits:
            raise ValueError(
                f"observe takes the values of the limits {list(limits)}, got one for {name!r}. "
                "Leave it out, or correct the name."
            )
        if entry is None:
            named.add(name, None)
            continue
        label, limit, pair = f"The observed value of {name!r}", limits[name], is_pair(entry)
        own = exact(real_tensor(label, entry[1] if pair else entry)).cpu()
        named.add(name, read_pair(limit, entry[0], own) if pair else read_vector(limit, own))
    return named


def _within(own: GroupValues, limit: Limit) -> bool:
    """In float32, so that a rate of 1 in 5 is within a side of 0.2."""
    values, lower, upper = (x.float() for x in (own.values, *own.sides(limit)))
    return not ((values < lower) | (values > upper) | own.values.isinf()).any()
