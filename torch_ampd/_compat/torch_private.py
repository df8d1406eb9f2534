"""The uses of names that torch does not promise to keep. Check them on each release.

FSDP's are in `fsdp_private.py`. A `node` is a node of an autograd graph, such as `loss.grad_fn`.
"""

import contextlib
import functools
import inspect
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ampd._utils.tensor_kinds import by_kind

Function = TypeVar("Function", bound=Callable[..., Any])

# Under this key, a node's metadata holds the function that `unpack_by` has set, or `None`.
_UNPACK = "torch_ampd.unpack"

# Whether autocast is on for some device.
any_autocast: Callable[[], bool] = torch._C._is_any_autocast_enabled
# A number for the backward pass that is running, or -1 outside one.
backward_pass: Callable[[], int] = torch._C._current_graph_task_id
# Whether the running backward pass goes to every leaf, unlike `autograd.grad` or one with `inputs`.
is_full_pass: Callable[[], bool] = torch.autograd._is_checkpoint_valid
# A count of a tensor's changes in place.
version: Callable[[Tensor], int] = operator.attrgetter("_version")


def eager(function: Function) -> Function:
    """Keep `torch.compile` out of a function. The public decorator imports the whole compiler."""
    return torch._disable_dynamo(function)  # type: ignore[return-value]


def after_backward_pass(callback: Callable[[], None], otherwise: Callable[[], None]) -> None:
    """Call `callback` when the running backward pass ends, after DDP's and FSDP's own callbacks.

    `otherwise` is called when torch lets go of the pass, even of one that failed. So it also runs
    after `callback`, and must then be harmless.
    """
    queue = torch.autograd.Variable._execution_engine.queue_callback
    last = functools.partial(callback)  # Only the pass refers to this object, so it dies with it.
    weakref.finalize(last, otherwise)
    # A callback that is queued by another callback runs after all those that were queued before.
    queue(lambda: queue(last))


def will_run(node: Any) -> bool:
    """Whether the running backward pass includes a node."""
    try:
        return torch._C._will_engine_execute_node(node)
    except RuntimeError:  # torch refuses to answer for a leaf that `autograd.grad` was asked for.
        return True


def has_hooks(tensor: Tensor) -> bool:
    """Whether the tensor has a hook from `register_hook`."""
    return bool(tensor._backward_hooks)


def norms(tensors: Sequence[Tensor], order: int = 2) -> Sequence[Tensor]:
    """The tensors' norms in at least float32, by one call for each device and dtype."""
    norm_at: dict[int, Tensor] = {}
    for places in by_kind(range(len(tensors)), tensors):
        wider = {"dtype": torch.float32} if tensors[places[0]].element_size() < 4 else {}
        lengths = torch._foreach_norm([tensors[place] for place in places], order, **wider)
        norm_at.update(zip(places, lengths, strict=True))
    return [norm_at[place] for place in range(len(tensors))]


def fused_adamw_(
    params: list[Tensor],
    gradients: list[Tensor],
    first_moments: list[Tensor],
    second_moments: list[Tensor],
    steps: list[Tensor],
    **settings: Any,
) -> None:
    """Take a step of torch's fused AdamW, in place, on CPU tensors of one dtype.

    This calls the kernel directly, since on such tensors the public wrapper takes most of the time.
    """
    torch._foreach_add_(steps, [steps[0].new_ones(())] * len(steps))
    torch._fused_adamw_(params, gradients, first_moments, second_moments, [], steps, **settings)


def operation(node: Any) -> str:
    """What an autograd node differentiates, such as "Div" for `DivBackward0`."""
    return operation_of(node.__class__)


@functools.lru_cache(maxsize=1024)
def operation_of(kind: type) -> str:
    """What the autograd nodes of a class differentiate, as in `operation`."""
    return kind.__name__.partition("Backward")[0]


def is_built_in(node: Any) -> bool:
    """Whether a node differentiates one of torch's own operations."""
    return getattr(torch._C._functions, type(node).__name__, None) is type(node)


def custom_function(node: Any) -> Any:
    """The subclass of `autograd.Function` that made a node, or `None`."""
    return getattr(node, "_forward_cls", None)


def unpack_hooks(node: Any) -> list[Callable[..., Any]]:
    """The hooks, other than ours, through which a node gets its saved tensors.

    Older releases of torch, such as 2.4, do not expose them, and the list is then empty.
    """
    slots = (getattr(node, name) for name in _saved_slots(node.__class__))
    saved = (tensor for slot in slots for tensor in (slot if isinstance(slot, tuple) else [slot]))
    hooks = (getattr(tensor, "unpack_hook", None) for tensor in saved)
    return [hook for hook in hooks if hook and getattr(hook, "func", None) is not _unpack]


def unpacks_again(hook: Callable[..., Any]) -> bool:
    """Whether an unpack hook can give its tensor more than once.

    That is known only of `save_on_cpu`, and of a checkpoint that recomputes everything.
    """
    module = getattr(hook, "__module__", None)
    if module == "torch.utils.checkpoint":
        recompute = getattr(_enclosed(hook, "frame"), "recompute_fn", None)
        return isinstance(_enclosed(recompute, "recompute_context"), contextlib.nullcontext)
    return module == "torch.autograd.graph"


class NoCommunication(TorchDispatchMode):
    """A context in which a collective raises before it has sent anything."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if "c10d" in func.namespace:
            raise RuntimeError(f"An extra backward pass would have communicated, through {func}.")
        return func(*args, **(kwargs or {}))


def constant_factor(node: Any) -> Tensor | None:
    """The second operand of a product's node, if it is a tensor with no gradient. Else `None`."""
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
        """Called from `scaler.step`, whether or not it then steps. A subclass overrides this."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # The scaler asks this of every optimizer. A yes would make Lightning refuse to clip.
        self._notice_grad_scaler()
        return False


@contextlib.contextmanager
def side_passes(nodes: Iterable[Any]) -> Iterator[None]:
    """A context for backward passes that must leave a graph as it was, given all its nodes."""
    kinds = [(operation(node), node) for node in nodes]
    # A compiled backward pass may overwrite ("be donated") the tensors that it saved.
    donors = [n for kind, n in kinds if kind == "CompiledFunction" and _donated(n._forward_cls)]
    with contextlib.ExitStack() as stack:
        # torch refuses to repeat such a pass. One function may have several nodes, and all of them
        # must work on copies before that check is switched off.
        if all(unpack_by(stack, n, copy_with_strides, _donated(n._forward_cls)) for n in donors):
            for node in donors:
                override(stack, node._forward_cls.metadata, "bw_donated_idxs", [])
        # With static_graph=True, the first pass through this node would use up DDP's reduction.
        for node in (node for kind, node in kinds if kind == "_DDPSink"):
            override(stack, node.ddp_weakref(), "_static_graph_delay_allreduce_enqueued", True)
        yield


def local_shard(tensor: Tensor) -> Tensor:
    """This rank's slice of a `DTensor`, outside autograd. Any other tensor is returned as it is."""
    return getattr(tensor, "_local_tensor", tensor)


@functools.lru_cache(maxsize=1024)
def _saved_slots(kind: Any) -> list[str]:
    """The names of the attributes under which the nodes of a class keep their saved tensors."""
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _enclosed(function: Any, name: str) -> Any:
    """The value of a variable in a function's closure, or `None`."""
    if not inspect.isfunction(function):
        return None
    names = function.__code__.co_freevars
    if name not in names:
        return None
    return (function.__closure__ or ())[names.index(name)].cell_contents


def _donated(function: Any) -> list[int]:
    """The positions of the saved tensors that a compiled function's backward pass overwrites."""
    metadata = function.metadata
    donated = function.compiled_bw is not None and getattr(metadata, "bw_donated_idxs", None)
    return [place - metadata.num_symints_saved_for_bw for place in donated or ()]


def unpack_by(
    stack: contextlib.ExitStack,
    node: Any,
    unpack: Callable[[Tensor], Tensor],
    places: Container[int] | None = None,
) -> bool:
    """Until the stack closes, a custom function's node gets its saved tensors through `unpack`.

    `places` picks the saved tensors by position, and `None` picks them all. Returns whether this
    could be arranged, which it cannot if the user's hooks already manage those tensors.
    """
    metadata = node.metadata
    # torch allows hooks on a saved tensor only once, so ours stay and look `unpack` up when called.
    for place, saved in enumerate(() if _UNPACK in metadata else node._raw_saved_tensors):
        try:
            if places is None or place in places:
                saved.register_hooks(Tensor.detach, functools.partial(_unpack, metadata))
        except RuntimeError as error:
            if "value None" not in str(error):  # A saved `None` takes no hook, and needs none.
                return False
    metadata[_UNPACK] = unpack
    stack.callback(metadata.update, {_UNPACK: None})
    return True


def _unpack(metadata: dict[str, Any], tensor: Tensor) -> Tensor:
    unpack = metadata.get(_UNPACK)
    return tensor if unpack is None else unpack(tensor)


def override(stack: contextlib.ExitStack, owner: Any, name: str, value: Any) -> None:
    """Set an attribute until the stack closes."""
    stack.callback(setattr, owner, name, getattr(owner, name, None))
    setattr(owner, name, value)


def copy_with_strides(tensor: Tensor) -> Tensor:
    """A copy with the tensor's own strides, so that a compiled kernel can read it instead.

    The copy spans no more memory than the tensor does, even if that is an expanded view.
    """
    if tensor.layout != torch.strided or not tensor.numel():
        return tensor.clone()
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.as_strided((last + 1,), (1,)).clone().as_strided(tensor.shape, tensor.stride())
