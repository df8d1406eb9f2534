"""How the ranks of a distributed run agree on a batch's tasks and limits, and on their values.

One all-reduce sums the values of all the names that the ranks know, with flags that say who has
which. Reading those flags makes the host wait for the device. A rank whose batch is *complete*,
with a gradient for every known name and no other name, can tell what they would say, and does not
read them. It cannot tell that another rank has a new name. So such a name waits for the end of the
step, when every rank reads from the device anyway.
"""

import json
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_ampd._parameters.process_group import ProcessGroup
from torch_ampd._utils.host import cpu_vector, on_device

LocalLosses = Mapping[str, Tensor | None]


class Entry(NamedTuple):
    """A task's loss or a limit's values, which some rank has."""

    loss: Tensor | None  # This rank's.
    value: Tensor  # Its mean over the ranks that have it.
    share: Tensor | float  # One over the number of those ranks, shaped like the value.
    differentiable: bool  # On any rank.
    dtype: torch.dtype  # One with the narrowest range among the ranks' losses.
    indices: Tensor | None = None  # As in `GroupValues`.

    @property
    def local(self) -> Tensor:
        """This rank's loss, or a constant in its place."""
        return self.value if self.loss is None else self.loss

    def with_share_on_host(self) -> "Entry":
        return self._replace(share=self.share.cpu()) if isinstance(self.share, Tensor) else self


def local_entries(losses: LocalLosses) -> dict[str, Entry | None]:
    """The entries of a process that works alone."""
    return {
        name: None if loss is None else Entry(loss, loss, 1.0, loss.requires_grad, loss.dtype)
        for name, loss in losses.items()
    }


class _BatchFlags(NamedTuple):
    """Whether these hold for a rank's batch, or after the all-reduce, for how many ranks'."""

    new: float  # It has a name, or a number of values, that the others do not know.
    idle: float  # None of its losses has a gradient.
    complete: float


class _NameFlags(NamedTuple):
    """Whether these hold for a rank's entry, or after the all-reduce, for how many ranks'."""

    named: float
    given: float
    differentiable: float
    half: float
    double: float

    @property
    def dtype(self) -> torch.dtype:
        """One with the narrowest range among the losses."""
        if self.half:
            return torch.half
        return torch.double if self.double == self.given else torch.float


class Ranks(ProcessGroup):
    """A process group whose ranks measure their losses together.

    Attributes:
        news: A number `(1,)` on the device, which is positive if some rank has had a new name that
            has had to wait. `None` if no name can have waited since `learn_late_names`.
    """

    def __init__(self, group: Any) -> None:
        super().__init__(group)
        self.news: Tensor | None = None
        # Every name that any rank has used, with its number of values, is the same on all ranks.
        self._sizes: dict[str, int] = {}
        # So are the losses' dtypes, which change only in a batch whose flags every rank has read.
        self._dtypes: dict[str, torch.dtype] = {}
        self._late_sizes: dict[str, int] = {}  # Of this rank's entries, while `news` is unread.

    def saved(self) -> list[tuple[str, int]]:
        """The names so far. Their order is that of the sums, and so decides the rounding."""
        return list(self._sizes.items())

    def load(self, saved: Iterable[Any]) -> None:
        self._sizes, self._dtypes = dict(saved), {}

    def entries(
        self,
        losses: LocalLosses,
        limits: Collection[str],
        device: torch.device,
        *,
        nan_is_absent: bool = True,
        may_wait: bool = True,
    ) -> dict[str, Entry | None]:
        """Every entry that any rank names, in one order. `None` where no rank has a value.

        A constant counts as a value for the names in `limits` alone. Unless the host `may_wait`,
        the values of a complete batch stay on the device, and the caller must later pass `news` to
        `learn_late_names`.
        """
        if self.count == 1:
            return local_entries(losses)
        losses = {
            name: loss if loss is not None and (loss.requires_grad or name in limits) else None
            for name, loss in losses.items()
        }
        device = self._mesh_device or device
        complete = not may_wait and _waiting_costs(device) and self._is_complete(losses)
        while True:
            summed_flags, totals, counts = self._all_reduce(losses, complete, device, nan_is_absent)
            batch, flags = self._read(summed_flags, losses, complete)
            if batch.complete or not batch.new:
                break
            self._learn_names(_sizes_of(losses), device)
        if batch.complete:
            news = summed_flags[:1]
            self.news = news if self.news is None else self.news + on_device(news, self.news.device)
            self._late_sizes |= _sizes_of(losses)
        elif not may_wait:
            self._dtypes |= {name: flag.dtype for name, flag in flags.items() if flag.given}

        sizes, entries = list(self._sizes.values()), dict[str, Entry | None]()
        if not sizes:
            return entries
        means, shares = (totals / counts).split(sizes), (1 / counts.clamp(min=1)).split(sizes)
        for (name, flag), mean, share in zip(flags.items(), means, shares, strict=True):
            if flag.given:
                shape = (-1,) if name in limits else ()
                loss = losses.get(name) if self._fits(name, losses.get(name)) else None
                trained = bool(flag.differentiable)
                dtype = self._dtypes[name] if batch.complete else flag.dtype
                entries[name] = Entry(loss, mean.view(shape), share.view(shape), trained, dtype)
            elif flag.named:
                entries[name] = None
        return entries

    def learn_late_names(self, news: float, device: torch.device) -> None:
        """Agree on the names that have had to wait, given the value of `self.news`."""
        late_sizes, self._late_sizes, self.news = self._late_sizes, {}, None
        if news:
            self._learn_names(late_sizes, self._mesh_device or device)

    def union(self, name: str, indices: Tensor | None, device: torch.device) -> Tensor:
        """The groups of an entry that any rank has, rising. The entry is then to be that long."""
        if indices is None:
            indices = torch.zeros(0, dtype=torch.int64, device="cpu")
        everyone = torch.cat(self.gather(indices, -1, self._mesh_device or device)).cpu()
        groups = everyone[everyone >= 0].unique()
        if name in self._sizes and len(groups):
            self._sizes[name] = len(groups)
        return groups

    def _fits(self, name: str, loss: Tensor | None) -> bool:
        """Whether the ranks know the name, and this number of values for it."""
        return name in self._sizes and (loss is None or loss.numel() == self._sizes[name])

    def _is_complete(self, losses: LocalLosses) -> bool:
        return losses.keys() == self._sizes.keys() == self._dtypes.keys() and all(
            loss is not None
            and loss.requires_grad
            and self._fits(name, loss)
            and _flags_of(name, losses).dtype == self._dtypes[name]
            for name, loss in losses.items()
        )

    def _all_reduce(
        self, losses: LocalLosses, complete: bool, device: torch.device, nan_is_absent: bool
    ) -> list[Tensor]:
        """The sums of the flags, of the known names' values, and of how many ranks have each.

        They are on the host, unless this rank's batch is `complete`.
        """
        fitting = {name: loss for name, loss in losses.items() if self._fits(name, loss)}
        idle = not any(loss is not None and loss.requires_grad for loss in losses.values())
        flags = list(_BatchFlags(len(fitting) < len(losses), idle, complete))
        for name in self._sizes:
            flags += _flags_of(name, fitting)

        in_order, sizes = list(map(fitting.get, self._sizes)), list(self._sizes.values())
        absent = on_device(cpu_vector([math.nan] * max(sizes, default=0)), device)
        vectors = [
            absent[:size] if loss is None else on_device(loss.detach().reshape(-1), device)
            for loss, size in zip(in_order, sizes, strict=True)
        ]
        values = torch.cat([absent[:0], *vectors]).double()
        present = ~values.isnan()
        if not nan_is_absent:
            given = cpu_vector(np.repeat([loss is not None for loss in in_order], sizes))
            present = on_device(given, device) > 0
        sums = torch.cat([on_device(cpu_vector(flags), device), values.where(present, 0), present])
        dist.all_reduce(sums, group=self._group)
        return list((sums if complete else sums.cpu()).split([len(flags), *[len(values)] * 2]))

    def _read(
        self, summed: Tensor, losses: LocalLosses, complete: bool
    ) -> tuple[_BatchFlags, dict[str, _NameFlags]]:
        """The `summed` flags of the batch and of each name. A `complete` batch's own will serve."""
        if complete:
            return _BatchFlags(0, 0, 1), {name: _flags_of(name, losses) for name in self._sizes}
        count = len(_BatchFlags._fields)
        batch = _BatchFlags(*summed[:count].tolist())
        if self.sharded and 0 < batch.idle < self.count:
            raise ValueError(
                f"{int(batch.idle)} of {self.count} ranks have no loss with a gradient, but under "
                "fully_shard every rank must take part in the backward pass. For a task with no "
                "labels, pass its masked mean, 0 / 0, in place of None."
            )
        rows = summed[count:].view(-1, len(_NameFlags._fields)).tolist()
        return batch, {name: _NameFlags(*row) for name, row in zip(self._sizes, rows, strict=True)}

    def _learn_names(self, sizes: Mapping[str, int], device: torch.device) -> None:
        """Gather every rank's names with their `sizes`, of which 0 stands for no value."""
        everyone = [json.loads(text) for text in self.gather_text(json.dumps(sizes), device)]
        # The fullest batch comes first, so that the order is that which one process would have.
        names = [name for of_rank in sorted(everyone, key=len)[::-1] for name in of_rank]
        self._sizes = dict.fromkeys(names, 1) | self._sizes
        for name in names:
            lengths = {of_rank.get(name, 0) for of_rank in everyone} - {0}
            if len(lengths) > 1:
                raise ValueError(
                    f"The entry {name!r} must have the same number of values on every rank, got "
                    f"{sorted(lengths)}. Give every group, with NaN for an absent one."
                )
            self._sizes[name] = lengths.pop() if lengths else self._sizes[name]


def _waiting_costs(device: torch.device) -> bool:
    return device.type != "cpu"


def _sizes_of(losses: LocalLosses) -> dict[str, int]:
    return {name: 0 if loss is None else loss.numel() for name, loss in losses.items()}


def _flags_of(name: str, losses: LocalLosses) -> _NameFlags:
    if (loss := losses.get(name)) is None:
        return _NameFlags(name in losses, False, False, False, False)
    half, double = loss.dtype == torch.half, loss.dtype == torch.double
    return _NameFlags(True, True, loss.requires_grad, half, double)
