"""The uses of FSDP's names that torch does not promise to keep. Check them on each release."""

import contextlib
import sys
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from torch_ampd._compat.torch_private import override


def flattened_by_fsdp(param: Tensor) -> bool:
    """Whether `FullyShardedDataParallel`, the first FSDP, manages a parameter."""
    return type(param).__name__ == "FlatParameter" or getattr(param, "_fsdp_flattened", False)


def fully_sharded() -> set[Tensor]:
    """The parameters that `fully_shard` manages in this process."""
    return {own.sharded_param for _, unit in _fsdp_units() for own in unit.fsdp_params}


def fsdp_tensors() -> set[Tensor]:
    """Those parameters, and the gathered ones that stand for them in a graph."""
    return {p for _, unit in _fsdp_units() for own in unit.fsdp_params for p in _fsdp_forms(own)}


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
def fsdp_gradients_aside() -> Iterator[None]:
    """A context for one backward pass, whose gradients FSDP reduces into an empty `.grad`.

    Afterwards every `.grad` is as it was, and so are the gradients that wait for a sync.
    """
    with contextlib.ExitStack() as stack:
        for state, unit in _started_units():
            override(stack, state._state_ctx, "is_last_backward", True)
            override(stack, unit, "reduce_grads", True)
            override(stack, unit, "all_reduce_grads", True)
            override(stack, unit, "_partial_reduce_output", None)
            for own in unit.fsdp_params:
                override(stack, own, "unsharded_accumulated_grad", None)
                for p in _fsdp_forms(own):
                    override(stack, p, "grad", None)
        yield


@contextlib.contextmanager
def fsdp_side_pass(params: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """The same for a pass that must also leave FSDP ready for the ordinary one.

    It gives the leaves that stand for `params` in the graph.
    """
    held, leaves = set(params), []
    with fsdp_gradients_aside(), contextlib.ExitStack() as stack:
        for _, unit in _started_units():
            override(stack, unit, "reshard_after_backward", not unit.is_unsharded)
            # A pass uses up the order of the forward pass, by which it fetches ahead.
            override(stack, unit, "_post_forward_indices", [*unit._post_forward_indices])
            override(
                stack, unit.comm_ctx, "post_forward_order", [*unit.comm_ctx.post_forward_order]
            )
            for own in unit.fsdp_params:
                for p in _fsdp_forms(own):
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


def _started_units() -> Iterator[tuple[Any, Any]]:
    """Those that have had a forward pass."""
    return ((state, unit) for state, unit in _fsdp_units() if state._is_root is not None)


def _fsdp_forms(own: Any) -> list[Any]:
    """A parameter's sharded form, and its gathered one once there has been a forward pass."""
    return [
        own.sharded_param,
        *([own._unsharded_param] if hasattr(own, "_unsharded_param") else []),
    ]
