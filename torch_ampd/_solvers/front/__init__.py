"""`pareto_front`: find the front's ends, then spread points between them."""

from torch_ampd._solvers.front.front import pareto_front
from torch_ampd._solvers.front.front_result import ParetoFront

__all__ = ["ParetoFront", "pareto_front"]
