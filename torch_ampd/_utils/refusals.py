"""Errors by which a user's function says that a point lies outside its domain."""

import traceback
from pathlib import Path

import torch

# Those of `torch.distributions`, of a failed factorisation, of `math` and of an `assert`. An
# exception of the user's own class is a way to stop the run, and passes.
_OF_DOMAINS = ValueError, RuntimeError, ArithmeticError, AssertionError, IndexError
_FAULTS = torch.cuda.OutOfMemoryError, NotImplementedError, RecursionError
_PACKAGE = Path(__file__).parents[1]


def is_refusal(error: Exception) -> bool:
    """Whether to treat the point as one with a value of NaN. This package's checks never are."""
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    ours = Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)
    return isinstance(error, _OF_DOMAINS) and not isinstance(error, _FAULTS) and not ours
