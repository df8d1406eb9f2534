"""Switching off the parts of AMPD that have no argument of their own."""

from __future__ import annotations

from typing import Any
from unittest.mock import patch

from torch_ampd._measuring.schedule import RefreshSchedule, Room
from torch_ampd._weighting import factors

_room = RefreshSchedule.room


def _no_room_for_bursts(schedule: RefreshSchedule, tasks: int) -> Room:
    return _room(schedule, tasks)._replace(for_bursts=False)


# For each part: its owner, its name there, and what stands in for it.
PARTS: dict[str, tuple[Any, str, Any]] = {
    "restoring": (factors, "_restored", lambda shares, *_: dict(shares)),
    "fading": (factors, "_fading", lambda *_: {}),
    "noise": (factors, "_for_noise", lambda *_: {}),
    "rarity": (factors, "_for_rarity", lambda *_: {}),
    "probes of bursts": (RefreshSchedule, "room", _no_room_for_bursts),
}


def switched_off(part: str) -> Any:
    """A context, or a decorator, under which AMPD lacks one of the `PARTS`."""
    return patch.object(*PARTS[part])
