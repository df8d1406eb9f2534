"""The validation suite: the problems and experiments of arXiv 2511.02751, and a runner for more."""

from torch_ampd.suite._alamo import alamo
from torch_ampd.suite._catalogue import get_problem, problem_names
from torch_ampd.suite._files import load_results
from torch_ampd.suite._flow import Trajectory, integrate_flow
from torch_ampd.suite._gap import objective_gap
from torch_ampd.suite._problem import Problem
from torch_ampd.suite._results import Result, Summary
from torch_ampd.suite._runner import run
from torch_ampd.suite._trial import Outcome, Trial

__all__ = [
    "Outcome",
    "Problem",
    "Result",
    "Summary",
    "Trajectory",
    "Trial",
    "alamo",
    "get_problem",
    "integrate_flow",
    "load_results",
    "objective_gap",
    "problem_names",
    "run",
]
