"""Warnings about a run, and notes on errors."""

import sys
import warnings


def warn(message: str) -> None:
    """Tell the user of something that may spoil their run."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def add_note(error: Exception, note: str) -> None:
    """Add a line to what an error shows, and keep its type."""
    if sys.version_info >= (3, 11):
        error.add_note(note)
    elif error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
