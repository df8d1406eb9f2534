"""Multi-task learning and multiobjective optimization under linear constraints."""

from torch_ampd._constraints import Bounds, FixedSum, LinearEquality, LinearInequality
from torch_ampd._front import ParetoFront, pareto_front
from torch_ampd._hull import project_onto_hull
from torch_ampd._optim import AMPD, AMPDQP, Diagnostics, FullBatchAMPD
from torch_ampd._solve import SolveResult, solve
from torch_ampd._tensorboard import TensorBoardLogger

__all__ = [
    "AMPD",
    "AMPDQP",
    "Bounds",
    "Diagnostics",
    "FixedSum",
    "FullBatchAMPD",
    "LinearEquality",
    "LinearInequality",
    "ParetoFront",
    "SolveResult",
    "TensorBoardLogger",
    "pareto_front",
    "project_onto_hull",
    "solve",
]
