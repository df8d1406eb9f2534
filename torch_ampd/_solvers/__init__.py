"""`solve`, and the batched driver that `pareto_front` shares with it."""

from torch_ampd._solvers.result import SolveResult
from torch_ampd._solvers.solve import solve

__all__ = ["SolveResult", "solve"]
