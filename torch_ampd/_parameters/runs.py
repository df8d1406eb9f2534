"""Treating many tensors at once, so that an accelerator gets a few kernels for any number of them.

A *run* is some tensors of one device and dtype. Work that needs scratch memory takes one run at a
time, so that the scratch stays a fraction of the model's size.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import widened

# A model is cut into this many runs, so that scratch takes about a quarter of its memory.
_RUNS = 4
# A model in half precision is cut into more, since its scratch is in float32.
_HALF_RUNS = 16
# No run need be shorter than this, since scratch for so few entries does not matter.
_SHORTEST = 2**16


def run_length(entries: int, like: Tensor) -> int:
    """How many of a model's `entries` to take at once, for tensors of the kind of `like`.

    On a CPU it is 0, which means one tensor at a time, since nothing is gained there from more.
    """
    parts = _RUNS if like.element_size() >= 4 else _HALF_RUNS
    return 0 if like.is_cpu else max(entries // parts, _SHORTEST)


def runs(tensors: Sequence[Tensor]) -> list[list[Tensor]]:
    """Cut a list of tensors of one device and dtype into runs. No tensor is split, however long."""
    length = run_length(sum(t.numel() for t in tensors), tensors[0])
    result: list[list[Tensor]] = []
    room = 0
    for tensor in tensors:
        if room <= 0:
            result.append([])
            room = length
        result[-1].append(tensor)
        room -= tensor.numel()
    return result


def in_memory_order(tensor: Tensor, like: Tensor) -> Tensor:
    """A tensor's entries, flat, in the order that `like` stores its own. A view, if possible."""
    if not like.is_contiguous():
        order = sorted(range(like.ndim), key=like.stride().__getitem__, reverse=True)
        # For a complex `like`, the tensor has a last dimension more, which stays last.
        tensor = tensor.permute(*order, *range(like.ndim, tensor.ndim))
    return tensor.reshape(-1)


def flattened(tensors: Sequence[Tensor], like: Sequence[Tensor]) -> Tensor:
    """A run's entries as one vector, in at least float32 and in the memory order of `like`.

    The vector may share the memory of a single tensor.
    """
    flat = list(map(in_memory_order, tensors, like))
    return widened(torch.cat(flat) if len(flat) > 1 else flat[0])


def parts(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `flattened`, as views, for tensors `like` whose memory has no gaps."""
    pairs = zip(vector.split([t.numel() for t in like]), like, strict=True)
    return [part.as_strided(t.shape, t.stride()) for part, t in pairs]
