"""Records (named tuples) of tensors that share their leading batch dimensions."""

from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def choose(mask: Tensor, yes: Record, no: Record) -> Record:
    """The members of `yes` where `mask` holds, and of `no` elsewhere."""
    if mask.all():
        return yes
    return _map(lambda a, b: a.where(mask[(...,) + (None,) * (a.ndim - mask.ndim)], b), yes, no)


def select(record: Record, index: Tensor | slice | int) -> Record:
    """The members at `index` along the first dimension."""
    return _map(lambda field: field[index], record)


def put(record: Record, mask: Tensor, members: Record) -> Record:
    """The record with other `members` where `mask` holds."""
    return _map(lambda old, new: old.index_put((mask,), new), record, members)


def join(*records: Record) -> Record:
    """The members of all the records, in order."""
    return _map(lambda *fields: torch.cat(fields), *records)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product along the last dimension."""
    return (a * b).sum(-1)


def _map(function: Any, *records: Any) -> Any:
    if isinstance(records[0], Tensor):
        return function(*records)
    return records[0]._make(_map(function, *fields) for fields in zip(*records, strict=True))
