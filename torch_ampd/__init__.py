"""Multi-task learning and multiobjective optimization under linear constraints."""

from torch_ampd._advice.report import Report
from torch_ampd._constraints.limit import Limit
from torch_ampd._constraints.linear import Bounds, FixedSum, LinearEquality, LinearInequality
from torch_ampd._constraints.rates import positive_rate
from torch_ampd._monitoring.diagnostics import Diagnostics
from torch_ampd._monitoring.tensorboard import TensorBoardLogger
from torch_ampd._optim import AMPD, AMPDQP, Balancer, FullBatchAMPD
from torch_ampd._solvers import SolveResult, solve
from torch_ampd._solvers.front import ParetoFront, pareto_front
from torch_ampd._utils import pickling
from torch_ampd._utils.hull import project_onto_hull

__all__ = [
    "AMPD",
    "AMPDQP",
    "Balancer",
    "Bounds",
    "Diagnostics",
    "FixedSum",
    "FullBatchAMPD",
    "Limit",
    "LinearEquality",
    "LinearInequality",
    "ParetoFront",
    "Report",
    "SolveResult",
    "TensorBoardLogger",
    "pareto_front",
    "positive_rate",
    "project_onto_hull",
    "solve",
]

pickling.publish(__name__, __all__)
