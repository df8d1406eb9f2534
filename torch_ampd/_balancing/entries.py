"""A batch's entries, as the ranks have them between them."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd.group_values import is_indexed, spread
from torch_ampd._autograd.losses import Named, numbered
from torch_ampd._constraints.limit import Limit
from torch_ampd._core.checks import exact_device
from torch_ampd._core.host import on_device
from torch_ampd._parameters.ranks import Entry, Ranks, local_entries


class Entries(NamedTuple):
    """Thousands of tasks that come as one vector stay one, and cost no operation each."""

    named: tuple[str, ...]  # Every task that the batch names.
    constant: tuple[str, ...]  # Those of them whose losses have no gradient.
    tasks: tuple[str, ...]  # Those whose losses have one.
    losses: list[Entry]  # A scalar for each of these, or one vector for them all.
    limits: dict[str, Entry]

    def all(self) -> list[Entry]:
        return [*self.losses, *self.limits.values()]

    def task(self, position: int) -> Entry:
        if not (first := self.losses[0]).value.ndim:
            return self.losses[position]
        return first._replace(loss=(loss := first.value[position]), value=loss)

    def together(self) -> Entry:
        """The tasks' losses as one vector."""
        losses = self.losses
        local = [entry.local for entry in losses]
        values = joined([entry.value for entry in losses], like=local)
        shares = [torch.as_tensor(entry.share) for entry in losses]
        share = joined(shares, like=shares) if isinstance(losses[0].share, Tensor) else 1.0
        dtype = min((entry.dtype for entry in losses), key=lambda own: torch.finfo(own).max)
        return Entry(joined(local, like=local), values, share, True, dtype)


def batch_entries(
    losses: Named | Tensor, limits: Mapping[str, Limit], ranks: Ranks | None, device: torch.device
) -> Entries:
    if isinstance(losses, Tensor) and ranks is None:
        names, entry = numbered(len(losses)), Entry(losses, losses, 1.0, True, losses.dtype)
        return Entries(names, (), names, [entry], {})
    agreed = agreed_entries(Named.of(losses), limits, ranks, device)
    limited = {name: agreed.pop(name) for name in limits if name in agreed}
    given = {name: entry for name, entry in agreed.items() if entry is not None}
    tasks = {name: entry for name, entry in given.items() if entry.differentiable}
    constant = tuple(name for name in given if name not in tasks) if len(given) > len(tasks) else ()
    present = {name: entry for name, entry in limited.items() if entry is not None}
    return Entries(tuple(agreed), constant, tuple(tasks), list(tasks.values()), present)


def agreed_entries(
    named: Named,
    limits: Mapping[str, Limit],
    ranks: Ranks | None,
    device: torch.device,
    constants: Collection[str] = (),
) -> dict[str, Entry | None]:
    """Every entry that any of the `ranks` names. An indexed one gets the groups of them all.

    On several ranks, a value with no gradient counts only for the limits and the `constants`.
    """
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
        entries = ranks.entries(losses, {*limits, *constants}, device)
    for name, groups in indices.items():
        if (entry := entries.get(name)) is not None:
            entries[name] = entry._replace(indices=groups)
    return entries


def joined(tensors: Sequence[Tensor], like: Sequence[Tensor]) -> Tensor:
    """Scalars and then vectors as one vector, in the widest dtype of the losses among `like`."""
    like = [t for t in like if t.requires_grad] or like
    dtype = functools.reduce(torch.promote_types, {t.dtype for t in like}, torch.float32)
    device = next((t.device for t in like if not t.is_cpu), like[0].device)
    dtype = torch.float32 if device.type == "mps" else dtype
    moved = [on_device(t if t.dtype == dtype else t.to(dtype), device) for t in tensors]
    scalars, vectors = [t for t in moved if not t.ndim], [t for t in moved if t.ndim]
    parts = [torch.stack(scalars), *vectors] if scalars else vectors
    return torch.cat(parts) if len(parts) > 1 else parts[0]
