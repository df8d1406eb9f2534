"""Sorting tensors by device and dtype, since one batched kernel can take only one such kind."""

from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item")


def by_kind(items: Iterable[Item], tensors: Iterable[Tensor]) -> list[list[Item]]:
    """The items in groups, by the device and dtype of the tensor that goes with each."""
    kinds: dict[tuple[torch.device, torch.dtype], list[Item]] = {}
    for item, tensor in zip(items, tensors, strict=True):
        kinds.setdefault((tensor.device, tensor.dtype), []).append(item)
    return list(kinds.values())
