"""Errors by which a user's function says that a point lies outside its domain."""

import traceback
from pathlib import Path

import torch

# `torch.distributions`, a failed factorisation, `math` and an `assert` raise these for a bad point.
# An exception of the user's own class is a way to stop the run, so it is not among them.
_DOMAIN_ERRORS = ValueError, RuntimeError, ArithmeticError, AssertionError, IndexError
# These subclasses of `RuntimeError` say nothing about the point.
_FAULTS = torch.cuda.OutOfMemoryError, NotImplementedError, RecursionError
_PACKAGE = Path(__file__).parents[1]


def is_refusal(error: Exception) -> bool:
    """Whether the error means that the function's value at the point should count as NaN.

    An error that this package raised is a failed check of the user's input, and never does.
    """
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    raised_by_us = Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)
    return isinstance(error, _DOMAIN_ERRORS) and not isinstance(error, _FAULTS) and not raised_by_us
