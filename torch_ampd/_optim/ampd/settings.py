"""Checks of the settings that each of `AMPD`'s parameter groups may have."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_ampd._utils.checks import flag, number
from torch_ampd._weighting.task_settings import Settings

_OF_THE_WHOLE = ("constraints", "refresh_every", "extra_passes", *Settings._fields)


def read_settings(given: dict[str, Any]) -> dict[str, Any]:
    """A group's checked settings. A tensor stays the user's, who may change it in place."""
    for key in _OF_THE_WHOLE:
        if key in given:
            raise ValueError(
                f"{key} belongs to the whole optimizer: pass it to AMPD, not to a group."
            )
    betas = given["betas"]
    if not isinstance(betas, Sequence) or len(betas) != 2:
        raise TypeError(f"betas must be a pair of numbers, such as (0.9, 0.99), got {betas!r}.")
    betas = tuple(_number(f"betas[{i}]", beta) for i, beta in enumerate(betas))
    if max(betas) >= 1:
        raise ValueError(f"betas must both be below 1, got {betas}.")
    return {
        "lr": _number("lr", given["lr"]),
        "weight_decay": _number("weight_decay", given["weight_decay"]),
        "betas": betas,
        "eps": number("eps", given["eps"], strict=True),
        "precondition": flag("precondition", given["precondition"]),
        "maximize": flag("maximize", given["maximize"]),
    }


def _number(name: str, value: Any) -> Tensor | float:
    checked = number(name, value)
    return value if isinstance(value, Tensor) else checked
