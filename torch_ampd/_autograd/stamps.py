"""Telling whether `.grad` has changed, without keeping it alive or reading its values."""

import weakref
from collections.abc import Iterable

from torch import Tensor

from torch_ampd._compat.torch_private import local_shard, version

Stamps = dict[int, tuple["weakref.ref[Tensor]", int]]


def stamps(params: Iterable[Tensor]) -> Stamps:
    """Identifies each `.grad` and its contents, without keeping it alive."""
    return {id(p): (weakref.ref(g), version(g)) for p in params if (g := p.grad) is not None}


def written(params: Iterable[Tensor], before: Stamps) -> bool:
    """Whether any `.grad` has become something new, other than zero, since the stamps."""

    def new(key: int, gradient: Tensor) -> bool:
        known, count = before.get(key, (lambda: None, 0))
        return known() is not gradient or count != version(gradient)

    return any(new(id(p), p.grad) and nonzero(p.grad) for p in params if p.grad is not None)


def nonzero(gradient: Tensor) -> bool:
    """Whether this rank's part of a gradient has any entry other than zero."""
    own = local_shard(gradient)
    return bool((own.coalesce().values() if own.is_sparse else own).any())
