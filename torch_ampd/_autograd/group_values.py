"""A limit's entry: a value for every group, or the indices of some groups with their values."""

import math
import reprlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ampd._constraints.limit import DENSE_GROUPS, MOST_GROUPS, Limit
from torch_ampd._constraints.region import Box
from torch_ampd._utils.host import on_device


class GroupValues(NamedTuple):
    """A limit's values in one batch.

    Attributes:
        values: Shape `(k,)`, with NaN for an absent group.
        indices: The groups `(k,)` of those values, rising and on the CPU. `None` stands for all.
        unchecked: The least and the greatest index `(2,)`, if the indices are on an accelerator
            and have yet to go through `require_groups`. Reading them now would make the host wait.
    """

    values: Tensor
    indices: Tensor | None = None
    unchecked: Tensor | None = None

    def sides(self, limit: Limit) -> Box:
        """The limit's lower and upper side `(k,)` for these groups."""
        if self.indices is None:
            return limit.sides(len(self.values))
        return limit.sides_of(self.indices)


def worst_value(values: Tensor, lower: Tensor | float, upper: Tensor | float) -> float:
    """The value furthest outside its sides, or else the one nearest to a side. NaN if all are."""
    excess = (values - upper).maximum(lower - values).nan_to_num()
    return values[excess.masked_fill(values.isnan(), -math.inf).argmax()].item()


def is_pair(entry: Any) -> bool:
    """Whether an entry has the form `(indices, values)`, and is not the values of two groups."""
    two = isinstance(entry, tuple | list) and len(entry) == 2
    return two and (isinstance(entry[0], list | range) or getattr(entry[0], "ndim", 0) > 0)


def read_vector(limit: Limit, values: Tensor) -> GroupValues:
    """Check an entry that has a value for every group of the limit."""
    count = values.numel()
    if count != 1 and (values.ndim > 1 or not 1 <= count <= MOST_GROUPS):
        raise ValueError(
            f"The value of limit {limit.name!r} must be a scalar, or 1-D with one entry for each "
            f"of at most {MOST_GROUPS:,} groups, got shape {tuple(values.shape)}. Reduce it over "
            "the batch, for example with .mean(0)."
        )
    if limit.groups not in (None, count):
        raise ValueError(
            f"The value of limit {limit.name!r} must have an entry for each of its "
            f"{limit.groups:,} groups, got {count:,}. For some groups, pass (indices, values)."
        )
    indices = torch.arange(count, device="cpu") if is_indexed(limit) else None
    return GroupValues(values.reshape(-1), indices)


def read_pair(
    limit: Limit, raw_indices: Any, values: Tensor, *, may_wait: bool = True
) -> GroupValues | None:
    """Check an entry `(indices, values)`. Returns `None` if it is empty. Repeats are averaged.

    Unless the host `may_wait`, indices on an accelerator are left `unchecked` where possible.
    """
    indices = _read_indices(limit, raw_indices, values)
    groups = limit.groups or 0
    if not len(indices):
        return None
    if not (may_wait or indices.is_cpu or is_indexed(limit)):
        all_values = spread(values, indices.clamp(0, groups - 1), groups)
        return GroupValues(all_values, unchecked=torch.stack(indices.aminmax()).float())
    indices = indices.cpu()
    require_groups(limit, [indices.numpy().min(), indices.numpy().max()])
    if is_indexed(limit):
        return merged(indices, values)
    return GroupValues(spread(values, indices, groups))


def require_groups(limit: Limit, indices: Iterable[float]) -> None:
    """Refuse an index that is not one of the limit's groups."""
    groups = limit.groups or 0
    if strays := [int(index) for index in indices if not 0 <= index < groups]:
        raise ValueError(
            f"The indices of limit {limit.name!r} must lie from 0 to {groups - 1:,}, got "
            f"{strays[0]}. Number the groups from 0, or raise groups."
        )


def is_indexed(limit: Limit) -> bool:
    """Whether the limit has so many groups that its entries hold only some, with their indices."""
    return (limit.groups or 0) > DENSE_GROUPS


def merged(indices: Tensor, values: Tensor) -> GroupValues:
    """Each group among `indices` `(k,)` once, with the mean of its `values` `(k,)`."""
    groups, places = indices.unique(return_inverse=True)
    return GroupValues(spread(values, places, len(groups)), groups)


def spread(values: Tensor, places: Tensor, size: int) -> Tensor:
    """A vector `(size,)` with the mean of the `values` `(k,)` at each of their `places` `(k,)`.

    NaN values are left out, and an entry that gets no value is NaN. The dtype is at least float32.
    """
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    places = on_device(places, values.device)
    present = ~values.isnan()
    zeros = values.new_zeros(size)
    counts = zeros.index_add(0, places, present.to(values.dtype))
    sums = zeros.index_add(0, places, values.where(present, 0))
    return (sums / counts.clamp(min=1)).masked_fill(counts == 0, math.nan)


def _read_indices(limit: Limit, raw_indices: Any, values: Tensor) -> Tensor:
    """The user's indices, checked against `values`, as a new int64 tensor on their own device."""
    name = limit.name
    if limit.groups is None:
        raise TypeError(
            f"The value of limit {name!r} is a pair (indices, values), which needs the number of "
            f"groups. Write Limit({name!r}, ..., groups=n)."
        )
    indices = raw_indices if isinstance(raw_indices, Tensor) else np.asarray(raw_indices)
    if math.prod(indices.shape) and "int" not in str(indices.dtype):
        raise TypeError(
            f"The indices of limit {name!r} must be integers, got {reprlib.repr(raw_indices)}. "
            "The pair is (indices, values), in that order."
        )
    if indices.ndim != 1 or indices.shape != values.shape:
        raise ValueError(
            f"The indices and the values of limit {name!r} must be 1-D and of one length, got "
            f"shapes {tuple(indices.shape)} and {tuple(values.shape)}. Use reduction='none'."
        )
    if isinstance(indices, Tensor):
        return indices.detach().to(torch.int64, copy=True)
    return torch.from_numpy(indices.astype(np.int64))
