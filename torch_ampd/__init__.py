"""Multi-task learning and multiobjective optimization under linear constraints."""

from torch_ampd._constraints import Bounds, FixedSum, LinearEquality, LinearInequality
from torch_ampd._hull import project_onto_hull
from torch_ampd._solve import SolveResult, solve

__all__ = [
    "Bounds",
    "FixedSum",
    "LinearEquality",
    "LinearInequality",
    "SolveResult",
    "project_onto_hull",
    "solve",
]
