"""Warnings about a run, and notes on errors."""

import sys
import warnings


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` about something that may spoil the user's run."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def add_note(error: Exception, note: str) -> None:
    """Add a line to the text that an error shows, without changing the error's type."""
    if sys.version_info >= (3, 11):
        error.add_note(note)
    elif error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
