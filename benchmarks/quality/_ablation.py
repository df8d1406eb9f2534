"""Switching off the parts of AMPD that have no argument of their own."""

from __future__ import annotations

from typing import Any
from unittest.mock import patch

import numpy as np

from torch_ampd._weighting import factors, task_table

# For each part: its owner, its name there, and what stands in for it.
PARTS: dict[str, tuple[Any, str, Any]] = {
    "restoring": (factors, "_restored", lambda shares, *_: shares),
    "fading": (factors, "_fading", lambda *_: 1.0),
    "noise": (factors, "_MOST_FOR_NOISE", 1.0),
    "discount": (factors, "_UNMOVED", 1.0),
    "rarity": (factors, "_for_rarity", lambda *_: 1.0),
    "drift": (task_table, "drifts", lambda noise, *_: np.ones_like(noise)),
}


def switched_off(part: str) -> Any:
    """A context, or a decorator, under which AMPD lacks one of the `PARTS`."""
    return patch.object(*PARTS[part])
