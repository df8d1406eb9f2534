"""The part of a checkpoint that says what it was saved from."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ampd._constraints.protocol import Constraint

KEY = "torch_ampd"
FORMAT = 1
# A matrix computed again on another machine may differ by rounding, and is still the same.
_SAME = 1e-5


def describe(
    name: str, groups: Sequence[dict[str, Any]], constraints: Sequence[Constraint]
) -> dict[str, Any]:
    """The header of an optimizer's checkpoint."""
    index = {p: i for i, p in enumerate(p for group in groups for p in group["params"])}
    return {
        "format": FORMAT,
        "optimizer": name,
        "shapes": [[list(p.shape) for p in group["params"]] for group in groups],
        "constraints": [
            {"kind": _kind(c), "params": [index[p] for p in c.params], "sketch": c.fingerprint()}
            for c in constraints
        ],
    }


def check(state_dict: Any, expected: dict[str, Any]) -> None:
    """Refuse a checkpoint whose header does not fit `expected`."""
    if not isinstance(state_dict, Mapping) or not {KEY, "state", "param_groups"} <= set(state_dict):
        raise ValueError(
            f"This is not a checkpoint of {expected['optimizer']}: it needs the entries {KEY!r}, "
            "'state' and 'param_groups'. Pass what optimizer.state_dict() returned. The state of "
            "another optimizer does not carry over: load the model's weights alone."
        )
    saved = state_dict[KEY]
    if saved.get("format") != FORMAT:
        raise ValueError(
            f"The checkpoint has format version {saved.get('format')!r}, and this torch_ampd "
            f"reads version {FORMAT}. Upgrade torch_ampd."
        )
    remedy = "Build the optimizer as it was saved, or load the model's weights alone."
    if saved["optimizer"] != expected["optimizer"]:
        raise ValueError(
            f"The checkpoint is of {saved['optimizer']}, not {expected['optimizer']}. {remedy}"
        )
    counts = [[len(group) for group in header["shapes"]] for header in (saved, expected)]
    if counts[0] != counts[1]:
        raise ValueError(
            f"The checkpoint's parameter groups hold {counts[0]} tensors, and this optimizer's "
            f"hold {counts[1]}. {remedy}"
        )
    shapes = (
        [tuple(s) for group in header["shapes"] for s in group] for header in (saved, expected)
    )
    for i, (old, new) in enumerate(zip(*shapes, strict=True)):
        if old != new:
            raise ValueError(
                f"Parameter {i} has shape {old} in the checkpoint, {new} here. {remedy}"
            )
    kinds = [[c["kind"] for c in header["constraints"]] for header in (saved, expected)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The checkpoint's constraints are {kinds[0]}, this optimizer's {kinds[1]}. {remedy}"
        )
    for i, (was, now) in enumerate(zip(saved["constraints"], expected["constraints"], strict=True)):
        if was["params"] != now["params"] or not _close(was["sketch"].cpu(), now["sketch"]):
            raise ValueError(
                f"constraints[{i}], a {now['kind']}, has other tensors or numbers than in the "
                f"checkpoint. {remedy}"
            )


def _kind(constraint: Constraint) -> str:
    """The name of the public class, also for a user's subclass of it."""
    return next(
        c.__name__ for c in type(constraint).__mro__ if c.__module__.startswith("torch_ampd.")
    )


def _close(old: Tensor, new: Tensor) -> bool:
    return old.shape == new.shape and torch.allclose(old, new, rtol=_SAME, atol=0)
