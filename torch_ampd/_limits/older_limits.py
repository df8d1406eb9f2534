"""The limits' state in checkpoints of formats 2 and 3, turned into today's.

Those formats kept a multiplier as its *level*, log(1 + |ξ| / knee) with the sign of ξ. Each group
goes on with the weight that it had, and with what was known of its value, noise and gradient.

The bare numbers in this file are the constants of the controller that wrote those formats. They
belong to the formats, and must not follow today's constants.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from torch_ampd._limits.controller import HORIZON, OUTWARD
from torch_ampd._limits.gauge import Gauge
from torch_ampd._limits.limit_watch import Record
from torch_ampd._limits.multipliers import finite
from torch_ampd._limits.observations import Observations
from torch_ampd._limits.pace import Pace
from torch_ampd._limits.series import Series
from torch_ampd._utils.columns import TINY, Vector, clip

# The columns of format 3's two tables.
_TABLE = ("integral", "gap", "count", "last", "change", "noise", "unit", "smooth", "mean")
_OBSERVED = (
    "latest", "waiting", "largest", "count", "taken", "anchor", "noise", "earlier_mean",
    "earlier_noise", "moves", "entry_moves", "entry", "age",
)  # fmt: skip

Arrays = dict[str, Vector]


def from_format_3(saved: dict[str, Any]) -> dict[str, Any]:
    """What `LimitSet.saved` would give for the same run."""
    latest, mean, _ = saved.get("pace") or (0.0, 0.0, 0)
    decay = min(latest / mean, 1.0) if latest else 0.0
    limits = [
        # Each limit is marked as never probed, since the gauge knows nothing of it yet.
        {key: limit.get(key) for key in ("name", "sides", "parts")}
        | {"scales": limit["scales"] | {"probed_at": -1}}
        | (_indexed(limit) if "table" in limit else _dense(limit, _weight(limit, decay)))
        for limit in saved["limits"]
    ]
    control = {"pace": list(Pace()), "gauge": Gauge().saved(), "unused": []}
    return {"limits": limits, "control": control}


def _dense(saved: dict[str, Any], xi: Vector) -> dict[str, Any]:
    """What `DenseMultipliers.saved` would give for an old limit whose multipliers are ξ."""
    if not len(xi):
        return {"groups": 0}
    old = _arrays(saved["value"])
    observed = _observed(saved)
    spacing = 1 / np.where(old["presence"] > 0, old["presence"], 1)
    return {
        "groups": len(xi),
        "entries": _series(old).saved(),
        "need": torch.from_numpy(xi),
        "spacing": torch.from_numpy(spacing),
        "since": saved["value"]["since"],
        "grace": torch.zeros(len(xi), dtype=torch.float64, device="cpu"),
        "watch": _watch(old, saved),
        "observed": observed and observed.saved(),
        "given": saved.get("given"),
    }


def _indexed(saved: dict[str, Any]) -> dict[str, Any]:
    """What `IndexedMultipliers.saved` would give for an old limit with very many groups."""
    old = dict(zip(_TABLE, saved["table"]["rows"].T.astype(np.float64), strict=True))
    need = _from_level(old["integral"], saved["groups"])
    rows = saved["observations"]["rows"].T.astype(np.float64)
    observed = _observations(dict(zip(_OBSERVED, rows, strict=True)))
    pooled = _arrays(saved["violations"])
    square_length, square_violation = saved["squares"]
    sides = _sides(saved, 1)
    side = float(np.abs(sides).min(0).mean())
    return {
        "groups": saved["groups"],
        "table": saved["table"] | {"rows": _rows([*_series(old).columns(), need])},
        "observations": saved["observations"] | {"rows": _rows(observed.columns())},
        "pooled": _series(pooled).saved(),
        "watch": _watch(pooled, saved),
        "began": saved["began"],
        "means": [square_length, square_violation, side],
        "worst": saved["worst"],
    }


def _weight(saved: dict[str, Any], decay: float) -> Vector:
    """The ξ that the old controller would have given next, less its penalty on sudden swings."""
    old = _arrays(saved["value"])
    level = saved["integral"].numpy()
    if not len(level):
        return level
    sides = _sides(saved, len(level))
    value, unit = old["smooth"], old["unit"]
    margin = old["noise"] * np.minimum(3 / np.sqrt(old["count"] + 1), 0.25)
    margin = np.maximum(margin - 0.025 * np.abs(sides), 0)
    if (observed := _observed(saved)) is not None:
        value = observed.predicted(value)
        unit = np.hypot(observed.ratio * unit, 2 * observed.noise)
        observed_margin = observed.noise * np.minimum(3 / np.sqrt(observed.count + 1), 1)
        margin = np.where(observed.count > 0, observed_margin, margin)
    excess = OUTWARD * (value - sides) + np.minimum(margin, (sides[1] - sides[0]) / 2)
    unit = unit + (np.abs(excess) + TINY) / np.maximum(old["count"], 1) ** 2
    gain = 0.6 * np.where(sides[0] == sides[1], decay > 0, decay**0.25) * (old["count"] > 0)
    low, high = np.maximum(OUTWARD * level + gain * np.arcsinh(excess / unit), 0)
    return _from_level(high - low, len(level))


def _from_level(level: Vector, groups: int) -> Vector:
    """The ξ that an old level stands for. The knee was 0.2 / √groups."""
    return np.copysign(0.2 / math.sqrt(groups) * np.expm1(np.abs(level)), level)


def _series(old: Arrays) -> Series:
    """The old statistics as a `Series`. The old unit gives the speed, which was not saved."""
    zeros = np.zeros_like(old["count"])
    speed = old["unit"] / HORIZON
    kept = {key: old[key] for key in ("count", "last", "change", "noise", "smooth")}
    return Series(**kept, slope=zeros, trend=zeros, speed=speed, fastest=speed)


def _observed(saved: dict[str, Any]) -> Observations | None:
    return _observations(_arrays(saved["observed"])) if saved.get("observed") else None


def _observations(old: Arrays) -> Observations:
    zeros = np.zeros_like(old["count"])
    return Observations(*(old.get(field.name, zeros) for field in dataclasses.fields(Observations)))


def _watch(old: Arrays, saved: dict[str, Any]) -> dict[str, Any]:
    """What `LimitWatch.saved` would give.

    The earlier steps are taken to have moved the value far.
    """
    record = Record.empty(len(old["count"]))
    record.level, record.variance = old["smooth"], old["noise"] ** 2
    record.travel = np.where(old["count"] > 0, 1 / TINY, 0)
    return record.saved() | {"warned": saved["watch"]["warned"]}


def _sides(saved: dict[str, Any], groups: int) -> Vector:
    """The saved sides `(2, groups)`. If they are given for more groups than that, all are kept."""
    lower, upper = (
        np.asarray(far if side is None else side, np.float64)
        for side, far in zip(saved["sides"], (-np.inf, np.inf), strict=True)
    )
    return finite(np.stack(np.broadcast_arrays(lower, upper, np.zeros(groups))[:2]))


def _arrays(saved: dict[str, Any]) -> Arrays:
    return {key: tensor.numpy() for key, tensor in saved.items()}


def _rows(columns: list[Vector]) -> Any:
    """The columns as the float32 rows of a `GroupTable`."""
    most = float(np.finfo(np.float32).max)
    return clip(np.stack(columns, axis=1), -most, most).astype(np.float32)
