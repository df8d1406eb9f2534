"""A batch's *entries*: its tasks' losses and its limits' values, agreed between the ranks."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph
from torch_ampd._autograd.group_values import is_indexed, spread
from torch_ampd._autograd.losses import Named, numbered
from torch_ampd._balancing.records import Weights
from torch_ampd._constraints.limit import Limit
from torch_ampd._parameters.ranks import Entry, Ranks, local_entries
from torch_ampd._utils.checks import exact_device
from torch_ampd._utils.host import on_device


class Entries(NamedTuple):
    """One batch's entries. Tasks that come as one vector stay one, and cost no operation each."""

    named: tuple[str, ...]  # Every task that the batch names.
    constant: tuple[str, ...]  # The named tasks whose losses have no gradient.
    tasks: tuple[str, ...]  # The named tasks whose losses have a gradient.
    losses: list[Entry]  # A scalar for each of `tasks`, or one vector for them all.
    limits: dict[str, Entry]
    sizes: dict[str, int]  # How many values each limit has.
    local: Tensor  # This rank's values, of the tasks and then of the limits, with their graph.
    values: Tensor  # The means of `local` over the ranks, with no graph.
    shares: Tensor | None  # As in an `Entry`, if the ranks measure together.
    differentiable: bool  # Whether any entry is, on any rank.

    def detached(self) -> "Entries":
        """What `factors` needs, without the graph."""
        return self._replace(losses=[], limits={}, local=self.local.detach())

    def factors(self, weights: Weights, replicas: int) -> Tensor:
        """The factor on each of `local`, given that DDP will divide the gradient by `replicas`."""
        factors, local = weights.vector(self.tasks, self.sizes), self.local
        if self.shares is not None:
            factors = on_device(factors * replicas, self.shares.device) * self.shares
        factors = on_device(factors.to(local.dtype), local.device)
        if self.sizes:  # A group that is absent from the batch has no weight.
            tasks = len(self.tasks)
            factors[tasks:].masked_fill_(local[tasks:].isnan(), 0)
        return factors

    def plain_sum(self, given: Named | Tensor) -> Tensor:
        """The sum of this rank's losses, as they were `given`."""
        if self.tasks and not self.constant and self.shares is None:  # They are joined already.
            return _total(self.values[: len(self.tasks)] if self.sizes else self.values)
        limits = () if isinstance(given, Tensor) else given.keys() - set(self.named)
        total = plain_sum(given, limits, self.local)
        return on_device(total, self.local.device).to(self.local.dtype)

    def all(self) -> list[Entry]:
        return [*self.losses, *self.limits.values()]

    def task(self, position: int) -> Entry:
        """The scalar entry of `tasks[position]`."""
        first = self.losses[0]
        if not first.value.ndim:
            return self.losses[position]
        loss = first.value[position]
        return first._replace(loss=loss, value=loss)

    def together(self) -> Entry:
        """The tasks' losses as one vector."""
        losses = self.losses
        local = [entry.local for entry in losses]
        values = joined([entry.value for entry in losses], like=local)
        shares = [torch.as_tensor(entry.share) for entry in losses]
        share = joined(shares, like=shares) if isinstance(losses[0].share, Tensor) else 1.0
        dtype = min((entry.dtype for entry in losses), key=lambda dtype: torch.finfo(dtype).max)
        return Entry(joined(local, like=local), values, share, True, dtype)


def batch_entries(
    losses: Named | Tensor, limits: Mapping[str, Limit], ranks: Ranks | None, device: torch.device
) -> Entries:
    """The entries, joined. With no gradient at all, they lie on the model's `device`."""
    if isinstance(losses, Tensor) and ranks is None:
        named = tasks = numbered(len(losses))
        constant, limited = tuple[str, ...](), dict[str, Entry]()
        trained = [Entry(losses, losses, 1.0, True, losses.dtype)]
    else:
        agreed = agreed_entries(Named.of(losses), limits, ranks, device, may_wait=False)
        limited = {name: entry for name in limits if (entry := agreed.pop(name, None))}
        by_task = {name: entry for name, entry in agreed.items() if entry and entry.differentiable}
        named, tasks, trained = tuple(agreed), tuple(by_task), list(by_task.values())
        constant = tuple(sorted(filter(agreed.get, agreed.keys() - by_task.keys())))

    every = [*trained, *limited.values()]
    parts = [entry.value if entry.loss is None else entry.loss for entry in every]
    local = joined(parts, like=parts) if parts else torch.zeros(0)
    local = local if local.requires_grad else on_device(local, device)
    values = local.detach()
    graph.silence_empty_means(parts, values)
    shares = None
    if every and isinstance(every[0].share, Tensor):
        fractions, means = [torch.as_tensor(e.share) for e in every], [e.value for e in every]
        shares, values = joined(fractions, like=fractions), joined(means, like=means)
    sizes = {name: entry.value.numel() for name, entry in limited.items()}
    differentiable = bool(trained) or any(entry.differentiable for entry in limited.values())
    return Entries(
        named, constant, tasks, trained, limited, sizes, local, values, shares, differentiable
    )


def plain_sum(losses: Named | Tensor, limits: Collection[str], like: Tensor) -> Tensor:
    """The sum of the tasks' losses, less any mean over no labels. NaN if they are all such.

    Where no loss says which device to answer on, it is that of `like`.
    """
    if isinstance(losses, Tensor):
        return _total(joined([losses.detach()], like=[losses]))
    given = [loss for loss in losses.values() if loss is not None]
    tasks = [loss.detach() for n, loss in losses.items() if loss is not None and n not in limits]
    total = _total(joined(tasks, like=given)) if tasks else torch.zeros(())
    return on_device(total, like.device) if total.is_cpu else total


def agreed_entries(
    named: Named,
    limits: Mapping[str, Limit],
    ranks: Ranks | None,
    device: torch.device,
    constants: Collection[str] = (),
    *,
    may_wait: bool = True,
) -> dict[str, Entry | None]:
    """Every entry that any of the `ranks` names. An indexed one gets the groups of them all.

    On several ranks, a value with no gradient counts only for the limits and the `constants`.
    `may_wait` is as in `Ranks.entries`.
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
        entries = ranks.entries(losses, {*limits, *constants}, device, may_wait=may_wait)
    for name, groups in indices.items():
        if (entry := entries.get(name)) is not None:
            entries[name] = entry._replace(indices=groups)
    return entries


def joined(tensors: Sequence[Tensor], like: Sequence[Tensor]) -> Tensor:
    """Scalars and then vectors as one vector, in the widest dtype of the losses among `like`."""
    like = [t for t in like if t.requires_grad] or like
    dtype = functools.reduce(torch.promote_types, {t.dtype for t in like}, torch.float32)
    device = ([t for t in like if not t.is_cpu] or like)[0].device
    dtype = torch.float32 if device.type == "mps" else dtype
    scalars: list[Tensor] = []
    vectors: list[Tensor] = []
    for t in tensors:
        moved = t if t.dtype is dtype and t.device == device else on_device(t.to(dtype), device)
        (vectors if t.ndim else scalars).append(moved)
    parts = [torch.stack(scalars), *vectors] if scalars else vectors
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def _total(values: Tensor) -> Tensor:
    """The sum of the values that are not NaN, or NaN if there are none."""
    return values.nansum().masked_fill(values.isnan().all(), math.nan)
