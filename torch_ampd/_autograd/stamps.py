"""Telling whether `.grad` has changed, without keeping it alive or reading its values."""

import weakref
from collections.abc import Iterable

from torch import Tensor

from torch_ampd._compat.torch_private import local_shard, version

# By the `id` of a parameter: a weak reference to its `.grad`, and that tensor's count of changes.
Stamps = dict[int, tuple["weakref.ref[Tensor]", int]]


def stamps(params: Iterable[Tensor]) -> Stamps:
    """A stamp for each parameter that has a `.grad`, by which a later change can be seen."""
    return {id(p): (weakref.ref(g), version(g)) for p in params if (g := p.grad) is not None}


def written(params: Iterable[Tensor], before: Stamps) -> bool:
    """Whether some `.grad` has been replaced or changed since the stamps, and is not all zeros."""

    def new(key: int, gradient: Tensor) -> bool:
        reference, old_version = before.get(key, (lambda: None, 0))
        return reference() is not gradient or old_version != version(gradient)

    return any(new(id(p), p.grad) and nonzero(p.grad) for p in params if p.grad is not None)


def nonzero(gradient: Tensor) -> bool:
    """Whether this rank's part of a gradient has any entry other than zero."""
    local = local_shard(gradient)
    return bool((local.coalesce().values() if local.is_sparse else local).any())
