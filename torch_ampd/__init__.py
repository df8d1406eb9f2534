"""Multi-task learning and multiobjective optimization under linear constraints."""

from torch_ampd._constraints import Bounds, FixedSum, LinearEquality, LinearInequality
from torch_ampd._hull import project_onto_hull

__all__ = [
    "Bounds",
    "FixedSum",
    "LinearEquality",
    "LinearInequality",
    "project_onto_hull",
]
