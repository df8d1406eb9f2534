"""Warnings about a run, and notes on errors."""

import sys
import warnings


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` about something that may spoil the user's run."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def warn_of_argument(message: str) -> None:
    """Issue a `UserWarning` that points at the user's line, the first outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torch_ampd."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def add_note(error: Exception, note: str) -> None:
    """Add a line to the text that an error shows, without changing the error's type."""
    if sys.version_info >= (3, 11):
        error.add_note(note)
    elif error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
