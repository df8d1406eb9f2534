"""Every use of a name that torch does not promise to keep. Check this file on each release."""

import contextlib
import inspect
import sys
import weakref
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


def fused_adamw_(
    params: list[Tensor],
    gradients: list[Tensor],
    first_moments: list[Tensor],
    second_moments: list[Tensor],
    steps: list[Tensor],
    **settings: Any,
) -> None:
    """Torch's fused AdamW on CPU tensors of one dtype, for which its wrapper takes most time."""
    torch._foreach_add_(steps, [steps[0].new_ones(())] * len(steps))
    torch._fused_adamw_(params, gradients, first_moments, second_moments, [], steps, **settings)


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


def local_shard(tensor: Tensor) -> Tensor:
    """This rank's slice of a `DTensor`, outside autograd. Any other tensor is returned as it is."""
    return getattr(tensor, "_local_tensor", tensor)


def flattened_by_fsdp(param: Tensor) -> bool:
    """Whether `FullyShardedDataParallel`, the first FSDP, manages a parameter."""
    return type(param).__name__ == "FlatParameter" or getattr(param, "_fsdp_flattened", False)


def fully_sharded() -> set[Tensor]:
    """The parameters that `fully_shard` manages in this process."""
    return {own.sharded_param for _, unit in _fsdp_units() for own in unit.fsdp_params}


def fsdp_holds_gradients(params: Iterable[Tensor]) -> bool:
    """Whether FSDP has gradients of these that are not yet in `.grad`, since its sync is off."""
    held = set(params)
    return any(
        unit._partial_reduce_output is not None
        or own.unsharded_accumulated_grad is not None
        or any(p.grad is not None for p in _fsdp_forms(own))
        for _, unit in _fsdp_units()
        for own in unit.fsdp_params
        if own.sharded_param in held
    )


@contextlib.contextmanager
def fsdp_side_pass(params: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """A context for one backward pass, whose gradients FSDP reduces into an empty `.grad`.

    It gives the leaves that stand for `params` in the graph. Afterwards all is as it was: every
    `.grad`, the gradients that wait for a sync, and which parameters are gathered.
    """
    held, leaves = set(params), []
    with contextlib.ExitStack() as stack:
        for state, unit in _fsdp_units():
            if state._is_root is None:  # It has had no forward pass.
                continue
            _override(stack, state._state_ctx, "is_last_backward", True)
            _override(stack, unit, "reduce_grads", True)
            _override(stack, unit, "all_reduce_grads", True)
            _override(stack, unit, "_partial_reduce_output", None)
            _override(stack, unit, "reshard_after_backward", not unit.is_unsharded)
            # A pass uses up the order of the forward pass, by which it fetches ahead.
            _override(stack, unit, "_post_forward_indices", [*unit._post_forward_indices])
            _override(
                stack, unit.comm_ctx, "post_forward_order", [*unit.comm_ctx.post_forward_order]
            )
            for own in unit.fsdp_params:
                _override(stack, own, "unsharded_accumulated_grad", None)
                for p in _fsdp_forms(own):
                    _override(stack, p, "grad", None)
                    if hooks := p._post_accumulate_grad_hooks:
                        stack.callback(hooks.update, dict(hooks))
                        hooks.clear()
                    if own.sharded_param in held and p.requires_grad:
                        leaves.append(p)
        yield leaves


def _fsdp_units() -> Iterator[tuple[Any, Any]]:
    """Each set of parameters that `fully_shard` gathers at once, after its module's state."""
    registry = sys.modules.get("torch.distributed._composable_state")
    found = registry._module_state_mapping.values() if registry else ()
    for state in dict.fromkeys(ref() if isinstance(ref, weakref.ref) else ref for ref in found):
        units = getattr(state, "_fsdp_param_groups", None)
        units = [getattr(state, "_fsdp_param_group", None)] if units is None else units
        yield from ((state, unit) for unit in units if unit is not None)


def _fsdp_forms(own: Any) -> list[Any]:
    """A parameter's sharded form, and its gathered one once there has been a forward pass."""
    return [
        own.sharded_param,
        *([own._unsharded_param] if hasattr(own, "_unsharded_param") else []),
    ]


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
