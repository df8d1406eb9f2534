"""Checks of the settings that each of `AMPD`'s parameter groups may have."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_ampd._utils.checks import flag, number
from torch_ampd._weighting.task_settings import Settings

# torch lets a group carry any key, so these would be ignored there in silence.
_OF_THE_WHOLE = ("constraints", "refresh_every", "extra_passes", *Settings._fields)


def read_settings(group: dict[str, Any]) -> dict[str, Any]:
    """A group's checked settings. A tensor is kept as it is, so the user may change it in place."""
    for key in _OF_THE_WHOLE:
        if key in group:
            raise ValueError(
                f"{key} belongs to the whole optimizer: pass it to AMPD, not to a group."
            )
    betas = group["betas"]
    if not isinstance(betas, Sequence) or len(betas) != 2:
        raise TypeError(f"betas must be a pair of numbers, such as (0.9, 0.99), got {betas!r}.")
    betas = tuple(_number(f"betas[{i}]", beta) for i, beta in enumerate(betas))
    if max(betas) >= 1:
        raise ValueError(f"betas must both be below 1, got {betas}.")
    return {
        "lr": _number("lr", group["lr"]),
        "weight_decay": _number("weight_decay", group["weight_decay"]),
        "betas": betas,
        "eps": number("eps", group["eps"], strict=True),
        "precondition": flag("precondition", group["precondition"]),
        "maximize": flag("maximize", group["maximize"]),
    }


def _number(name: str, value: Any) -> Tensor | float:
    checked = number(name, value)
    return value if isinstance(value, Tensor) else checked
