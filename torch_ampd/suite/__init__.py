"""The validation suite: the problems and experiments of arXiv 2511.02751, and a runner for more."""

from torch_ampd._utils import pickling
from torch_ampd.suite._methods.alamo import alamo
from torch_ampd.suite._methods.flow import Trajectory, integrate_flow
from torch_ampd.suite._methods.gap import objective_gap
from torch_ampd.suite._methods.trial import Outcome, Trial
from torch_ampd.suite._problems.catalogue import get_problem, problem_names
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.files import load_results
from torch_ampd.suite._reports.results import Result, Summary
from torch_ampd.suite._running.runner import run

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

pickling.publish(__name__, __all__)
