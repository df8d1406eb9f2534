"""Every use of a name that torch does not promise to keep. Check this file on each release."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

_PROTECTED = "torch_ampd.protected"


def eager(function: Function) -> Function:
    """Keep `torch.compile` out of a function. The public decorator imports the whole compiler."""
    return torch._disable_dynamo(function)  # type: ignore[return-value]


def any_autocast() -> bool:
    """Whether autocast is on for some device."""
    return torch._C._is_any_autocast_enabled()


def backward_pass() -> int:
    """A number for the backward pass that is running, or -1 outside one."""
    return torch._C._current_graph_task_id()


def version(tensor: Tensor) -> int:
    """A count of the tensor's changes in place."""
    return tensor._version


def norms(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """The tensors' Euclidean norms, in one call."""
    return torch._foreach_norm(list(tensors)) if tensors else []


def operation(node: Any) -> str:
    """What an autograd node differentiates, such as "Div" for `DivBackward0`."""
    return type(node).__name__.partition("Backward")[0]


def constant_factor(node: Any) -> Tensor | None:
    """The second operand of a product, if it is a tensor with no gradient."""
    if operation(node) != "Mul" or node.next_functions[-1][0] is not None:
        return None
    factor = getattr(node, "_saved_other", None)
    return factor if isinstance(factor, Tensor) else None


def inside_zero_redundancy() -> bool:
    """Whether `ZeroRedundancyOptimizer` is among the callers. It leaves no other trace."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "torch.distributed.optim.zero_redundancy_optimizer":
            return True
        frame = frame.f_back
    return False


class NoticesGradScaler:
    """Lets an optimizer learn that a `GradScaler` has decided on its step, or on skipping it."""

    def _notice_grad_scaler(self) -> None:
        """Called from `scaler.step`."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # The scaler asks this of every optimizer. A yes would make Lightning refuse to clip.
        self._notice_grad_scaler()
        return False


@contextlib.contextmanager
def side_passes(nodes: Iterable[Any]) -> Iterator[None]:
    """A context for backward passes that must leave a graph as it was, given all its nodes."""
    kinds = [(operation(node), node) for node in nodes]
    # One compiled function may have several nodes, which all need copies before its check goes.
    donors = [n for kind, n in kinds if kind == "CompiledFunction" and _donates(n._forward_cls)]
    copied = all(map(_unpack_copies, donors))
    with contextlib.ExitStack() as stack:
        for node in donors if copied else ():
            _override(stack, node._forward_cls.metadata, "bw_donated_idxs", [])
        # With static_graph=True, the first pass through this node would use up DDP's reduction.
        for node in (node for kind, node in kinds if kind == "_DDPSink"):
            _override(stack, node.ddp_weakref(), "_static_graph_delay_allreduce_enqueued", True)
        yield


def _donates(function: Any) -> bool:
    """Whether a compiled function's backward pass overwrites its saved tensors."""
    donated = getattr(function.metadata, "bw_donated_idxs", None)
    return function.compiled_bw is not None and bool(donated)


def _unpack_copies(node: Any) -> bool:
    """Make a node work on copies of its saved tensors. Fails if the user's hooks manage them."""
    if not node.metadata.get(_PROTECTED):
        try:
            for saved in node._raw_saved_tensors:
                saved.register_hooks(Tensor.detach, _copy_with_strides)
        except RuntimeError:
            return False
        node.metadata[_PROTECTED] = True
    return True


def _override(stack: contextlib.ExitStack, owner: Any, name: str, value: Any) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name, None))
    setattr(owner, name, value)


def _copy_with_strides(tensor: Tensor) -> Tensor:
    storage = tensor.untyped_storage().clone()
    return tensor.new_empty(0).set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
