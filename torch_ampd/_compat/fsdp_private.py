"""The uses of FSDP's names that torch does not promise to keep. Check them on each release.

A *unit* is a set of parameters that `fully_shard` gathers at once. An `fsdp_param` is FSDP's record
of one parameter, which has a sharded form and, during a pass, a gathered one.
"""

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
    return {
        fsdp_param.sharded_param for _, unit in _fsdp_units() for fsdp_param in unit.fsdp_params
    }


def fsdp_tensors() -> set[Tensor]:
    """The parameters that `fully_shard` manages, and their gathered forms, which graphs contain."""
    return {
        p
        for _, unit in _fsdp_units()
        for fsdp_param in unit.fsdp_params
        for p in _fsdp_forms(fsdp_param)
    }


def fsdp_holds_gradients(params: Iterable[Tensor]) -> bool:
    """Whether FSDP has gradients of `params` that are not yet in `.grad`, since its sync is off."""
    wanted = set(params)
    return any(
        unit._partial_reduce_output is not None
        or fsdp_param.unsharded_accumulated_grad is not None
        or any(p.grad is not None for p in _fsdp_forms(fsdp_param))
        for _, unit in _fsdp_units()
        for fsdp_param in unit.fsdp_params
        if fsdp_param.sharded_param in wanted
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
            for fsdp_param in unit.fsdp_params:
                override(stack, fsdp_param, "unsharded_accumulated_grad", None)
                for p in _fsdp_forms(fsdp_param):
                    override(stack, p, "grad", None)
        yield


@contextlib.contextmanager
def fsdp_side_pass(params: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """As `fsdp_gradients_aside`, for a pass that must leave FSDP ready for the ordinary one.

    The context's value is the list of leaves that stand for `params` in the graph.
    """
    wanted = set(params)
    leaves = []
    with fsdp_gradients_aside(), contextlib.ExitStack() as stack:
        for _, unit in _started_units():
            override(stack, unit, "reshard_after_backward", not unit.is_unsharded)
            # A backward pass consumes the recorded order of the forward pass, by which it
            # prefetches, so this pass gets copies.
            override(stack, unit, "_post_forward_indices", [*unit._post_forward_indices])
            override(
                stack, unit.comm_ctx, "post_forward_order", [*unit.comm_ctx.post_forward_order]
            )
            for fsdp_param in unit.fsdp_params:
                for p in _fsdp_forms(fsdp_param):
                    # Such a hook may step an optimizer, so it must not see a side pass.
                    if hooks := p._post_accumulate_grad_hooks:
                        stack.callback(hooks.update, dict(hooks))
                        hooks.clear()
                    if fsdp_param.sharded_param in wanted and p.requires_grad:
                        leaves.append(p)
        yield leaves


def _fsdp_units() -> Iterator[tuple[Any, Any]]:
    """Each unit in this process, as a pair of its module's FSDP state and the unit itself."""
    registry = sys.modules.get("torch.distributed._composable_state")
    states = registry._module_state_mapping.values() if registry else ()
    for state in dict.fromkeys(ref() if isinstance(ref, weakref.ref) else ref for ref in states):
        units = getattr(state, "_fsdp_param_groups", None)
        units = [getattr(state, "_fsdp_param_group", None)] if units is None else units
        yield from ((state, unit) for unit in units if unit is not None)


def _started_units() -> Iterator[tuple[Any, Any]]:
    """The pairs of `_fsdp_units` whose modules have had a forward pass."""
    return ((state, unit) for state, unit in _fsdp_units() if state._is_root is not None)


def _fsdp_forms(fsdp_param: Any) -> list[Any]:
    """A parameter's sharded form, and its gathered one once there has been a forward pass."""
    return [
        fsdp_param.sharded_param,
        *([fsdp_param._unsharded_param] if hasattr(fsdp_param, "_unsharded_param") else []),
    ]
