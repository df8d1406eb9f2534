"""Treating many tensors at once, so that an accelerator gets a few kernels for any number of them.

A *run* is some tensors of one device and dtype. Work that needs scratch memory takes one run at a
time, so that the scratch stays a fraction of the model's size.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import widened

# A model is cut into this many runs, or that many in half precision, whose scratch is in float32.
_RUNS, _HALF_RUNS = 4, 16
# Scratch for this many entries is too little to matter.
_SHORTEST = 2**16


def run_length(entries: int, like: Tensor) -> int:
    """How many of a model's entries to take at once. A CPU gains nothing from several tensors."""
    parts = _RUNS if like.element_size() >= 4 else _HALF_RUNS
    return 0 if like.is_cpu else max(entries // parts, _SHORTEST)


def runs(tensors: Sequence[Tensor]) -> list[list[Tensor]]:
    """Cut tensors of one device and dtype into runs. None is split, however long."""
    most, found, room = run_length(sum(t.numel() for t in tensors), tensors[0]), [], 0
    for tensor in tensors:
        if room <= 0:
            found.append(run := list[Tensor]())
            room = most
        run.append(tensor)
        room -= tensor.numel()
    return found


def in_memory_order(tensor: Tensor, like: Tensor) -> Tensor:
    """A tensor's entries in the order that `like` keeps its own. It is a view, where it can be."""
    if not like.is_contiguous():  # A complex `like` has one dimension fewer.
        order = sorted(range(like.ndim), key=like.stride().__getitem__, reverse=True)
        tensor = tensor.permute(*order, *range(like.ndim, tensor.ndim))
    return tensor.reshape(-1)


def flattened(tensors: Sequence[Tensor], like: Sequence[Tensor]) -> Tensor:
    """A run's entries as one vector, in at least float32. It may share one tensor's memory."""
    flat = list(map(in_memory_order, tensors, like))
    return widened(torch.cat(flat) if len(flat) > 1 else flat[0])


def parts(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `flattened`, as views, for tensors `like` whose memory has no gaps."""
    pairs = zip(vector.split([t.numel() for t in like]), like, strict=True)
    return [part.as_strided(t.shape, t.stride()) for part, t in pairs]
