"""The workloads by name, and how each trains."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.quality import _detection, _images, _mixed, _molecules, _physics, _tables, _text
from benchmarks.quality._tasks import Workload


class Recipe(NamedTuple):
    build: Callable[[], Workload]
    steps: int
    batch: int
    rate: float  # Every method's search starts from this, its half and its double.
    held_out: bool = False  # Never used to choose AMPD's defaults.


RECIPES = {
    "digits": Recipe(_images.digits, steps=600, batch=64, rate=0.02),
    "tags": Recipe(_images.tags, steps=500, batch=128, rate=0.04),
    "diamonds": Recipe(_tables.diamonds, steps=600, batch=128, rate=0.02),
    "batting": Recipe(_tables.batting, steps=400, batch=128, rate=0.02),
    "burgers": Recipe(_physics.burgers, steps=400, batch=64, rate=0.08),
    "movies": Recipe(_mixed.movies, steps=400, batch=32, rate=0.01),
    "houses": Recipe(_mixed.houses, steps=800, batch=64, rate=0.0025),
    "weather": Recipe(_tables.weather, steps=600, batch=128, rate=0.01),
    "loans": Recipe(_mixed.loans, steps=200, batch=32, rate=0.02),
    "unequal": Recipe(_images.unequal, steps=1500, batch=32, rate=0.0025),
    "auxiliaries": Recipe(_images.auxiliaries, steps=600, batch=64, rate=0.01),
    "helmholtz": Recipe(_physics.helmholtz, steps=1500, batch=128, rate=0.02),
    "forces": Recipe(_molecules.forces, steps=500, batch=32, rate=0.04),
    "encoder": Recipe(_text.encoder, steps=150, batch=16, rate=0.002),
    "toxcast": Recipe(_molecules.toxcast, steps=800, batch=64, rate=0.004),
    "flights": Recipe(_tables.flights, steps=600, batch=128, rate=0.02, held_out=True),
    "health": Recipe(_tables.health, steps=400, batch=64, rate=0.0025, held_out=True),
    "tox21": Recipe(_molecules.tox21, steps=300, batch=64, rate=0.002, held_out=True),
    "qm9": Recipe(_molecules.qm9, steps=500, batch=32, rate=0.02, held_out=True),
    "fashion": Recipe(_images.fashion, steps=6000, batch=64, rate=0.01),
    "diamonds-long": Recipe(_tables.diamonds, steps=6000, batch=128, rate=0.01),
    "detr": Recipe(_detection.detr, steps=600, batch=8, rate=0.002),
    "shock": Recipe(_physics.shock, steps=5000, batch=2000, rate=0.004),
}
# These are too costly for a search of the weights.
LONG = ("fashion", "diamonds-long", "detr", "shock")
# Every method runs on these.
SHORT = tuple(name for name in RECIPES if name not in (*LONG, "toxcast"))
# The side experiments leave out the costliest of those.
SMALL = tuple(name for name in SHORT if name not in ("helmholtz", "encoder", "tox21", "qm9"))
_loaded: dict[str, Workload] = {}


def load(name: str) -> Workload:
    if name not in _loaded:
        _loaded[name] = RECIPES[name].build()
    return _loaded[name]


def load_through(cache: Path, name: str) -> None:
    """Make ``load(name)`` give the copy in the folder ``cache``, storing one if there is none."""
    path = cache / f"{name}.pt"
    if path.exists():
        _loaded[name] = torch.load(path, weights_only=False, mmap=True)
    else:
        unfinished = path.with_suffix(".part")
        torch.save(load(name), unfinished)
        unfinished.replace(path)
