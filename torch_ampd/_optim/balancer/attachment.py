"""Hooking into optimizers: around each one's step, and the first one's checkpoints."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch.optim import Optimizer

from torch_ampd._compat.torch_private import eager
from torch_ampd._optim.checkpoint import KEY, Encoded, Header, StateDict

Closure = Callable[[], Any]

# An optimizer's hooks keep its attachment alive.
_ATTACHED: "weakref.WeakKeyDictionary[Optimizer, weakref.ref[Attachment]]" = (
    weakref.WeakKeyDictionary()
)


class Listener(Protocol):
    """What the hooks call."""

    def _before_step(self, optimizer: Optimizer, closure: Closure | None) -> Closure | None:
        """Returns the closure for the optimizer to call."""

    def _after_step(self, optimizer: Optimizer) -> None: ...

    def _save(self) -> Encoded:
        """The entry for a checkpoint."""

    def _open(self, text: Any) -> Header | None:
        """Check a checkpoint's text, before anything is loaded. `None` if it has none."""

    def _load(self, header: Header | None) -> None: ...


def listener_of(optimizer: Optimizer) -> "Listener | None":
    """The one that is attached to an optimizer, if any is."""
    attachment = _ATTACHED.get(optimizer, lambda: None)()
    return attachment._listener if attachment is not None and attachment.attached else None


class Attachment:
    """An optimizer has one at a time, so a new one removes the one before.

    Attributes:
        attached: Whether this one is still in place.
    """

    def __init__(
        self, optimizers: Sequence[Optimizer], savers: Sequence[Optimizer], listener: Listener
    ) -> None:
        for optimizer in optimizers:
            if (earlier := _ATTACHED.get(optimizer, lambda: None)()) is not None:
                earlier.remove()
            _ATTACHED[optimizer] = weakref.ref(self)
        self._listener, self._savers, self.attached = listener, savers, True
        self._opened: list[Header | None] = []
        handles = [
            *(own.register_step_pre_hook(self._before_step) for own in optimizers),
            *(own.register_step_post_hook(self._after_step) for own in optimizers),
        ]
        self._undo: list[Callable[[], Any]] = []
        for saver in savers:
            handles += [
                saver.register_state_dict_post_hook(self._after_saving, prepend=True),
                saver.register_load_state_dict_pre_hook(self._before_loading),
                saver.register_load_state_dict_post_hook(self._after_loading, prepend=True),
            ]
            if type(saver).load_state_dict is not Optimizer.load_state_dict:
                # A method of its own, as bitsandbytes has, may call no hooks.
                load = functools.partial(self._load_with_hooks, saver.load_state_dict)
                vars(saver)["load_state_dict"] = load
                self._undo.append(functools.partial(vars(saver).pop, "load_state_dict"))
        self._undo += [handle.remove for handle in handles]
        self._mark()

    def remove(self) -> None:
        while self._undo:
            self._undo.pop()()
        self.attached = False

    @eager
    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> Any:
        named = "closure" in kwargs
        given = kwargs["closure"] if named else args[1] if len(args) > 1 else None
        closure = self._listener._before_step(optimizer, given if callable(given) else None)
        if closure is None:
            return None
        if named:
            return args, kwargs | {"closure": closure}
        return (args[0], closure, *args[2:]), kwargs

    @eager
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        self._listener._after_step(optimizer)

    def _after_saving(self, _: Optimizer, saved: StateDict) -> None:
        saved["param_groups"][0][KEY] = self._listener._save()

    def _before_loading(self, _: Optimizer, saved: StateDict) -> None:
        groups = saved.get("param_groups") or [{}]
        self._opened = [self._listener._open(groups[0].get(KEY))]

    def _after_loading(self, _: Optimizer) -> None:
        self._mark()
        if self._opened:
            self._listener._load(self._opened.pop())

    def _load_with_hooks(self, load: Any, state_dict: StateDict, *args: Any, **kwargs: Any) -> Any:
        self._before_loading(self._savers[0], state_dict)
        result = load(state_dict, *args, **kwargs)
        self._after_loading(self._savers[0])
        return result

    def _mark(self) -> None:
        """Distributed checkpoints restore only the keys that a live group has."""
        for saver in self._savers:
            saver.param_groups[0][KEY] = None
