"""Hooking into optimizers: around each one's step, and the first one's checkpoints."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch.optim import Optimizer

from torch_ampd._compat.torch_private import eager
from torch_ampd._optim.checkpoint import KEY, Encoded, Header, StateDict

Closure = Callable[[], Any]

# Each optimizer's attachment. The reference can be weak, since the optimizer's hooks keep it alive.
_ATTACHED: "weakref.WeakKeyDictionary[Optimizer, weakref.ref[Attachment]]" = (
    weakref.WeakKeyDictionary()
)


class Listener(Protocol):
    """What the hooks call, which is a `Balancer`."""

    def _before_step(self, optimizer: Optimizer, closure: Closure | None) -> Closure | None:
        """Return a closure for the optimizer to call instead, or `None` to leave its own."""

    def _after_step(self, optimizer: Optimizer) -> None:
        """Take in the step that the optimizer has just taken."""

    def _save(self) -> Encoded:
        """The entry for a checkpoint."""

    def _open(self, text: Any) -> Header | None:
        """Check and decode a checkpoint's entry, before any loading. It is `None` if absent."""

    def _load(self, header: Header | None) -> None:
        """Go on from what `_open` returned, or afresh from `None`."""


def listener_of(optimizer: Optimizer) -> "Listener | None":
    """The `Balancer` that is attached to an optimizer, if any is."""
    attachment = _ATTACHED.get(optimizer, lambda: None)()
    return attachment._listener if attachment is not None and attachment.attached else None


class Attachment:
    """A listener's hooks on optimizers. An optimizer has one, so a new one removes the old.

    Args:
        optimizers: Those whose steps to follow.
        savers: Those whose checkpoints carry the listener's state.
        listener: What the hooks call.

    Attributes:
        attached: Whether the hooks are still in place.
    """

    def __init__(
        self, optimizers: Sequence[Optimizer], savers: Sequence[Optimizer], listener: Listener
    ) -> None:
        for optimizer in optimizers:
            if (earlier := _ATTACHED.get(optimizer, lambda: None)()) is not None:
                earlier.remove()
            _ATTACHED[optimizer] = weakref.ref(self)
        self._listener = listener
        self._savers = savers
        self.attached = True
        self._opened: list[Header | None] = []  # The header of a checkpoint that is being loaded.
        handles = [
            *(stepper.register_step_pre_hook(self._before_step) for stepper in optimizers),
            *(stepper.register_step_post_hook(self._after_step) for stepper in optimizers),
        ]
        self._undo: list[Callable[[], Any]] = []
        for saver in savers:
            handles += [
                saver.register_state_dict_post_hook(self._after_saving, prepend=True),
                saver.register_load_state_dict_pre_hook(self._before_loading),
                saver.register_load_state_dict_post_hook(self._after_loading, prepend=True),
            ]
            if type(saver).load_state_dict is not Optimizer.load_state_dict:
                # An optimizer that overrides the method, as bitsandbytes does, may call no hooks.
                load = functools.partial(self._load_with_hooks, saver.load_state_dict)
                vars(saver)["load_state_dict"] = load
                self._undo.append(functools.partial(vars(saver).pop, "load_state_dict"))
        self._undo += [handle.remove for handle in handles]
        self._mark()

    def remove(self) -> None:
        """Take all the hooks off again."""
        while self._undo:
            self._undo.pop()()
        self.attached = False

    @eager
    def _before_step(self, optimizer: Optimizer, args: Any, kwargs: dict[str, Any]) -> Any:
        by_keyword = "closure" in kwargs
        positional = args[1] if len(args) > 1 else None  # The first argument is the optimizer.
        argument = kwargs["closure"] if by_keyword else positional
        closure = self._listener._before_step(optimizer, argument if callable(argument) else None)
        if closure is None:
            return None
        if by_keyword:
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
        """Give the live group our key, since distributed checkpoints restore no others."""
        for saver in self._savers:
            saver.param_groups[0][KEY] = None
