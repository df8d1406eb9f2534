"""Switching off the parts of AMPD that have no argument of their own."""

from __future__ import annotations

from typing import Any
from unittest.mock import patch

from torch_ampd._weighting import factors
from torch_ampd._weighting.scales import RunningScale

# For each part: its owner, its name there, and what stands in for it.
PARTS: dict[str, tuple[Any, str, Any]] = {
    "restoring": (factors, "_restored", lambda shares, *_: dict(shares)),
    "fading": (factors, "_fading", lambda *_: {}),
    "noise": (factors, "_for_noise", lambda *_: {}),
    "rarity": (factors, "_for_rarity", lambda *_: {}),
    "bursts": (RunningScale, "after_burst", lambda scale, _: scale),
}


def switched_off(part: str) -> Any:
    """A context, or a decorator, under which AMPD lacks one of the `PARTS`."""
    return patch.object(*PARTS[part])
