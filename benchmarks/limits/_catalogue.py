"""Every problem, by name."""

from __future__ import annotations

from functools import cache

from benchmarks.limits import _problems as long
from benchmarks.limits import _short_problems as short
from benchmarks.limits._problems import Problem

LONG = (
    "fairness", "classes", "vae", "sparsity", "forgetting", "recall", "parity", "misses", "experts",
    "examples", "alarms", "coverage",
)  # fmt: skip
SHORT = ("kl", "retention", "late", "unlearning", "drift")
# These had no part in the choice of the controller's rules and constants.
HELD_OUT = ("alarms", "coverage", "drift")


@cache
def load(name: str) -> Problem:
    return getattr(short if name in SHORT else long, name)()
