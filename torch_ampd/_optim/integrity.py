"""Finding damage in a checkpoint, before any of it is loaded.

torch checks no shapes, and its fused kernels write past the end of a tensor that is too short.
"""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._compat.torch_private import local_shard
from torch_ampd._parameters import shards


class Expected(NamedTuple):
    """What one tensor of a parameter's state must be like."""

    shapes: Sequence[tuple[int, ...]]  # It may have any of these.
    nonnegative: bool = False


def damaged(fault: str) -> ValueError:
    """The error to raise for a checkpoint with this fault."""
    return ValueError(
        f"The checkpoint is damaged: {fault}. Nothing was changed. Load an earlier one, or the "
        "model's weights alone."
    )


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """A context in which a missing or misshapen entry is reported as damage."""
    try:
        yield
    except KeyError as error:
        raise damaged(f"it lacks the entry {error}") from error
    except (AttributeError, IndexError, RuntimeError, TypeError) as error:
        raise damaged(f"an entry has the wrong form ({error})") from error


def require_numbers(group: Mapping[str, Any], keys: Sequence[str]) -> None:
    """Refuse a group unless these settings are finite numbers."""
    for key in keys:
        value = group[key]
        value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value)):
            raise damaged(f"a group's {key} must be a finite number, got {reprlib.repr(value)}")


def parameter_keys(saved: Mapping[str, Any], counts: Sequence[int]) -> list[Any]:
    """Each parameter's key in `state`: its position, or its name in a distributed checkpoint.

    Refuses a checkpoint whose groups do not list `counts` parameters, or whose state has other
    keys.
    """
    listed = [list(group["params"]) for group in saved["param_groups"]]
    saved_counts = [len(group_keys) for group_keys in listed]
    if saved_counts != list(counts):
        raise damaged(f"its groups must list {list(counts)} parameters, got {saved_counts}")
    keys = [key for group_keys in listed for key in group_keys]
    named = all(isinstance(key, str) for key in keys) and len(set(keys)) == len(keys)
    if not named and keys != list(range(len(keys))):
        raise damaged(f"its groups must list the parameters in order, got {reprlib.repr(keys)}")
    if strays := saved["state"].keys() - set(keys):
        raise damaged(
            f"its state has the keys {reprlib.repr(sorted(strays, key=str))}, which no group "
            "lists. A format such as JSON turns numbers into text"
        )
    return keys


def require_states(
    states: Sequence[Mapping[str, Any] | None],
    header: Mapping[str, Any],
    params: Sequence[Tensor],
    expect: Callable[[Tensor, tuple[int, ...]], Mapping[str, Expected]],
) -> None:
    """Refuse the parameters' states if any is lost, misshapen, not finite or sharded otherwise.

    `states` has the saved state of each of `params`. `expect` says what the state of a parameter
    with some shape must hold.
    """
    shapes = [tuple(shape or ()) for group in header["shapes"] for shape in group]
    # Format 1 did not list the parameters that have moved, so only a total loss shows there.
    if header["steps"] and "moved" not in header and not any(states):
        raise damaged("it has taken steps, but holds no parameter's state")
    moved = set(header.get("moved", ()))
    for i, (state, param, shape) in enumerate(zip(states, params, shapes, strict=True)):
        if state:
            for key, expected in expect(param, shape).items():
                if fault := _fault(state.get(key), param, expected):
                    raise damaged(f"{key!r} of parameter {i} {fault}")
            if not all(shards.fits(param, value) for value in state.values()):
                raise ValueError(
                    f"The state of parameter {i} is sharded otherwise than the parameter. To "
                    "change the ranks, save and load with torch.distributed.checkpoint."
                )
        elif i in moved and param.requires_grad:  # Distributed checkpoints omit frozen states.
            raise ValueError(
                f"The state of parameter {i} was saved, but is missing here. torch.distributed."
                "checkpoint restores only the entries that an optimizer already has: load into a "
                "new one, before any backward pass. Otherwise the checkpoint is damaged."
            )


def _fault(value: Any, param: Tensor, expected: Expected) -> str:
    """What is wrong with one tensor of a parameter's state, as the end of a sentence, or ""."""
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        return f"must be a floating-point tensor, got {reprlib.repr(value)}"
    if value.layout != torch.strided or tuple(value.shape) not in expected.shapes:
        return f"must be dense with shape {expected.shapes[0]}, got shape {tuple(value.shape)}"
    local = local_shard(value).detach()
    if local.is_meta:
        return "" if param.is_meta else "must have values, but is on the meta device"
    # `aminmax` takes one pass and makes no copy, and any NaN shows in its result.
    least, most = (x.item() for x in local.aminmax()) if local.numel() else (0.0, 0.0)
    if not math.isfinite(least) or not math.isfinite(most):
        return f"must be finite, but holds {most if math.isfinite(least) else least}"
    return f"must not be negative, but holds {least}" if expected.nonnegative and least < 0 else ""
