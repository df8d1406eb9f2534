"""Records (named tuples, possibly nested) of tensors that share their leading batch dimensions.

A *member* of a record is what all its tensors hold at one index of the batch.
"""

from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def choose(mask: Tensor, yes: Record, no: Record) -> Record:
    """A record with the members of `yes` where the boolean `mask` is true, else those of `no`."""
    if mask.all():
        return yes
    return _map(lambda a, b: a.where(mask[(...,) + (None,) * (a.ndim - mask.ndim)], b), yes, no)


def select(record: Record, index: Tensor | slice | int) -> Record:
    """The members at `index` along the first dimension."""
    return _map(lambda field: field[index], record)


def put(record: Record, mask: Tensor, members: Record) -> Record:
    """A copy of the record in which `members`, in order, replace those where `mask` is true."""
    return _map(lambda old, new: old.index_put((mask,), new), record, members)


def join(*records: Record) -> Record:
    """The members of all the records, in order."""
    return _map(lambda *fields: torch.cat(fields), *records)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product along the last dimension."""
    return (a * b).sum(-1)


def _map(function: Any, *records: Any) -> Any:
    """The record whose every tensor is `function` of the corresponding tensors of the records."""
    if isinstance(records[0], Tensor):
        return function(*records)
    return records[0]._make(_map(function, *fields) for fields in zip(*records, strict=True))
