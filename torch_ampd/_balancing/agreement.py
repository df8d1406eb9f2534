"""The entries that the ranks have between them."""

from collections.abc import Mapping

import torch

from torch_ampd._autograd.group_values import is_indexed, spread
from torch_ampd._autograd.losses import Named
from torch_ampd._constraints.limit import Limit
from torch_ampd._core.checks import exact_device
from torch_ampd._parameters.ranks import Entry, Ranks, local_entries


def agreed_entries(
    named: Named, limits: Mapping[str, Limit], ranks: Ranks | None, device: torch.device
) -> dict[str, Entry | None]:
    """Every entry that any of the `ranks` names. An indexed one gets the groups of them all."""
    indices = named.indices
    if ranks is None:
        entries = local_entries(named)
    else:
        losses, indices, device = dict(named), {}, exact_device(device)
        for name in (name for name, limit in limits.items() if is_indexed(limit)):
            groups = indices[name] = ranks.union(name, named.indices.get(name), device)
            if (values := named.get(name)) is not None:
                places = torch.searchsorted(groups, named.indices[name])
                losses[name] = spread(values, places, len(groups))
        entries = ranks.entries(losses, limits, device)
    for name, groups in indices.items():
        if (entry := entries.get(name)) is not None:
            entries[name] = entry._replace(indices=groups)
    return entries
