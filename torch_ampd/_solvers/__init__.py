"""`solve`, and the batched driver that `pareto_front` shares with it.

`torch_ampd._method` defines the letters in the shapes, and the words *member*, *row* and *region*.
"""

from torch_ampd._solvers.result import SolveResult
from torch_ampd._solvers.solve import solve

__all__ = ["SolveResult", "solve"]
