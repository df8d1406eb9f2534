"""Checks of the arguments that describe where to start and what to prefer."""

from typing import Any

import torch
from torch import Tensor

from torch_ampd._utils.checks import exact, real_tensor, require_finite


def read_starts(x0: Any) -> Tensor:
    """Return x0 as a floating tensor `(n,)` or `(B, n)`."""
    starts = real_tensor("x0", x0).detach()
    if starts.ndim not in (1, 2) or not starts.numel():
        raise ValueError(
            "x0 must have shape (n,), or (B, n) for B starts, and not be empty, got shape "
            f"{tuple(starts.shape)}. Flatten it, and reshape x inside objectives."
        )
    require_finite("x0", starts)
    return starts


def read_preference(preference: Any, starts: Tensor) -> Tensor:
    """Return weights `(m,)` or `(B, m)` that sum to 1, on the device of float64 `starts`."""
    weights = exact(real_tensor("preference", preference)).to(starts.device)
    batch_sizes = {len(t) for t in (weights, starts) if t.ndim == 2}
    if weights.ndim not in (1, 2) or not weights.numel() or len(batch_sizes) > 1:
        raise ValueError(
            "preference must have shape (m,), or (B, m) with one row for each start, got shape "
            f"{tuple(weights.shape)} with x0 of shape {tuple(starts.shape)}."
        )
    require_finite("preference", weights)
    total = weights.sum(-1, keepdim=True)
    invalid = torch.atleast_2d((weights < 0) | (total == 0)).any(1)
    if invalid.any():
        row = torch.atleast_2d(weights)[invalid][0].tolist()
        raise ValueError(f"preference must hold non-negative weights, not all zero, got {row}.")
    return weights / total
