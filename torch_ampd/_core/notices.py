"""Warnings about a run."""

import warnings


def warn(message: str) -> None:
    """Tell the user of something that may spoil their run."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)
