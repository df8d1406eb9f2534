"""The validation suite: the problems and experiments of arXiv 2511.02751, and a runner for yours."""

from torch_ampd.suite._catalogue import get_problem, problem_names
from torch_ampd.suite._problem import Problem

__all__ = ["Problem", "get_problem", "problem_names"]
