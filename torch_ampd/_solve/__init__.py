"""`solve`, and the batched driver that `pareto_front` shares with it."""

from torch_ampd._solve._result import SolveResult
from torch_ampd._solve._solve import solve

__all__ = ["SolveResult", "solve"]
