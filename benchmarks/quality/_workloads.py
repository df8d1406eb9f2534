"""The workloads by name, and how long each trains."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from benchmarks.quality import _images, _tables
from benchmarks.quality._tasks import Workload


class Recipe(NamedTuple):
    build: Callable[[], Workload]
    steps: int
    batch: int
    held_out: bool = False  # Never used to choose AMPD's defaults.


RECIPES = {
    "digits": Recipe(_images.digits, steps=600, batch=64),
    "tags": Recipe(_images.tags, steps=500, batch=128),
    "diamonds": Recipe(_tables.diamonds, steps=600, batch=128),
    "batting": Recipe(_tables.batting, steps=400, batch=128),
    "weather": Recipe(_tables.weather, steps=600, batch=128, held_out=True),
}


@cache
def load(name: str) -> Workload:
    return RECIPES[name].build()
