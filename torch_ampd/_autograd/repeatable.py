"""Which graphs can be differentiated again and again, with no effect but the gradients.

Fused kernels overwrite what they saved, reversible layers and reentrant checkpoints write `.grad`
themselves, selective checkpoints use up their cache, and some layers communicate. None of them
says so. A graph is therefore ruled out by the nodes that it contains. A custom function whose
context holds nothing but data is allowed, and is watched while it runs on copies of its tensors.
"""

import contextlib
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_ampd._autograd import graph
from torch_ampd._compat import torch_private

# The custom functions of these modules can be repeated: the compiler's, DDP's, FSDP's and our own.
_KNOWN_MODULES = (
    "torch._functorch._aot_autograd",
    "torch.nn.parallel.distributed",
    "torch.distributed.fsdp._fully_shard",
    "torch_ampd.",
)
# A context that holds only such values gives its function no handle on a module or a cache.
_DATA = (Tensor, int, float, str, type(None), torch.dtype, torch.device)


class NoSidePasses(Exception):
    """The graph allows only the ordinary backward pass, and is still fit for that one.

    The message is the reason, which the user sees as `diagnostics.lone_pass_reason`.
    """


def obstacle(losses: Sequence[Tensor], params: Collection[Tensor], *, can_watch: bool) -> str:
    """Why the graph behind the losses allows no side passes, or "" if they may be tried.

    `can_watch` says that the passes will run under `watching`, which may stop one halfway.
    """
    if _has_hooked_leaf(losses, params):
        return "a loss is a leaf with a hook, as a cached loss is"
    for node in graph.nodes(losses):
        hooks = torch_private.unpack_hooks(node)
        if not _is_known(node) and not (can_watch and not hooks and _holds_only_data(node)):
            return f"{_name(node)} runs code of its own in the backward pass"
        # A compiled pass may overwrite its saved tensors, and under hooks it cannot get copies.
        compiled = torch_private.operation(node) == "CompiledFunction"
        if hooks and (compiled or not all(map(torch_private.unpacks_again, hooks))):
            return "the saved tensors go through hooks that may give them only once"
    return ""


def opaque(losses: Sequence[Tensor], params: Collection[Tensor]) -> bool:
    """Whether something behind the losses runs code that may do anything, even write `.grad`."""
    return _has_hooked_leaf(losses, params) or not all(map(_is_known, graph.nodes(losses)))


@contextlib.contextmanager
def watching(losses: Sequence[Tensor], params: Sequence[Tensor]) -> Iterator[None]:
    """A context in which a custom function that changes anything raises `NoSidePasses`.

    No harm is done by then: it has worked on copies of its tensors, and `.grad` is put back.
    """
    with contextlib.ExitStack() as stack:
        if custom := [node for node in graph.nodes(losses) if not _is_known(node)]:
            for p in params:
                torch_private.override(stack, p, "grad", None)
        for node in custom:
            _watch(stack, node, params)
        yield


def _watch(stack: contextlib.ExitStack, node: Any, params: Sequence[Tensor]) -> None:
    """Until the stack closes, give a node copies of its tensors, and check them after it runs."""
    # Both lists pair a tensor with the copy that the node has: its attributes, and what it saved.
    on_context: list[tuple[Tensor, Tensor]] = []
    saved: list[tuple[Tensor, Tensor]] = []

    def check(*_: Any) -> None:
        pairs = [*on_context, *saved]
        saved.clear()
        if not all(torch.equal(tensor, copy) for tensor, copy in pairs):
            raise NoSidePasses(f"{_name(node)} overwrites what it saved")
        if any(p.grad is not None for p in params):
            raise NoSidePasses(f"{_name(node)} writes .grad itself")

    for name, value in list(vars(node).items()):
        torch_private.override(stack, node, name, _copied(on_context, value))
    if not torch_private.unpack_by(stack, node, functools.partial(_copied, saved)):
        stack.enter_context(node.register_prehook(functools.partial(_refuse, node)))
    stack.enter_context(node.register_hook(check))


def _copied(pairs: list[tuple[Tensor, Tensor]], value: Any) -> Any:
    """The value with a copy in place of each tensor. Each tensor and its copy join `pairs`."""
    if type(value) in (list, tuple):
        return type(value)(_copied(pairs, item) for item in value)
    if not isinstance(value, Tensor):
        return value
    pairs.append((value, torch_private.copy_with_strides(value.detach())))
    return pairs[-1][1]


def _refuse(node: Any, *_: Any) -> None:
    raise NoSidePasses(f"the tensors that {_name(node)} saved go through hooks")


def _has_hooked_leaf(losses: Sequence[Tensor], params: Collection[Tensor]) -> bool:
    """Whether a leaf that is not a parameter has a hook.

    Such a hook may run the real backward pass, as in sentence-transformers' cached losses.
    """
    others = set(graph.leaves(losses)).difference(params)
    return any(torch_private.has_hooks(x) for x in others if not isinstance(x, nn.Parameter))


def _is_known(node: Any) -> bool:
    """Whether a node is torch's own operation, or a custom function that can be repeated."""
    if torch_private.is_built_in(node):
        return True
    function = torch_private.custom_function(node)  # This is `None` for one written in C++.
    return function is not None and function.__module__.startswith(_KNOWN_MODULES)


def _holds_only_data(node: Any) -> bool:
    """Whether a node is a custom function from outside torch, whose context holds only data.

    torch's own custom functions do not count, since they call modules' hooks or communicate.
    """
    function = torch_private.custom_function(node)
    foreign = function is not None and not function.__module__.startswith("torch.")
    return foreign and _is_data(list(vars(node).values()))


def _is_data(value: Any) -> bool:
    if type(value) in (list, tuple, torch.Size):
        return all(map(_is_data, value))
    return isinstance(value, _DATA)


def _name(node: Any) -> str:
    function = torch_private.custom_function(node)
    return node.name() if function is None else function.__name__
