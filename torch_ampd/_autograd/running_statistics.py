"""Keeping extra forward passes out of the running statistics of normalisation layers."""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn

# torch warns that a global hook fires an extra time on a compiled module, which is harmless here.
_HARMLESS = r"Using `torch\.compile\(module\)` when there are global hooks"


class SavedStatistics:
    """A context that saves the running statistics of each module when it is first called in it."""

    def __init__(self) -> None:
        self._seen: set[nn.Module] = set()
        self._saved: list[tuple[Tensor, Tensor]] = []
        # The hook is global, so modules that other threads run must be told apart.
        self._thread = threading.get_ident()

    def __enter__(self) -> "SavedStatistics":
        # An optimizer is never shown the model, so it has to watch which modules run.
        self._hook = nn.modules.module.register_module_forward_pre_hook(self._note)
        # `catch_warnings` would also undo whatever the user's closure does to the filters.
        self._filter = ("ignore", re.compile(_HARMLESS), Warning, None, 0)
        cast(list[Any], warnings.filters).insert(0, self._filter)
        return self

    def __exit__(self, *exception: object) -> None:
        self._hook.remove()
        with contextlib.suppress(ValueError):
            cast(list[Any], warnings.filters).remove(self._filter)

    @torch.no_grad()
    def restore(self) -> None:
        """Put the statistics back. Call it after the backward passes, which may need them."""
        for buffer, value in self._saved:
            buffer.copy_(value)

    def _note(self, module: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != self._thread:
            return
        if module not in self._seen:
            for _, layer in module.named_modules(memo=self._seen):
                if layer.training and getattr(layer, "track_running_stats", False):
                    self._saved += [(b, b.clone()) for b in layer.buffers(recurse=False)]


@contextlib.contextmanager
def unrecorded() -> Iterator[None]:
    """Forward passes in this context leave running statistics alone."""
    with SavedStatistics() as statistics:
        try:
            yield
        finally:
            statistics.restore()
