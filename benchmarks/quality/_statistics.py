"""The grid search and the summary statistics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import rankdata

MAX_WIDENINGS = 8


def grid_search(
    scores: Callable[[list[float]], Sequence[float]], grid: Sequence[float], ratio: float
) -> float:
    """Return the value of least score, widening the grid by ``ratio`` while that is at an edge.

    Ties go to the smaller value, so a grid that diverges everywhere widens downwards.
    """
    seen = dict(zip(grid, scores(list(grid)), strict=True))
    for widenings in range(MAX_WIDENINGS + 1):
        best = min(sorted(seen), key=seen.__getitem__)
        if min(seen) < best < max(seen):
            return best
        if widenings < MAX_WIDENINGS:
            beyond = best / ratio if best == min(seen) else best * ratio
            (seen[beyond],) = scores([beyond])
    warnings.warn(f"the search ended at the edge of its grid, at {best:g}", stacklevel=2)
    return best


def relative_change(errors: ArrayLike, single_task: ArrayLike) -> NDArray[np.float64]:
    """Return Δm%: the mean over tasks (the last axis) of the change from single-task error."""
    return np.asarray(100 * (np.divide(errors, single_task) - 1).mean(axis=-1))


def mean_ranks(errors: ArrayLike) -> NDArray[np.float64]:
    """Rank the methods (rows) on each task (columns), 1 being best, and average over tasks."""
    return np.asarray(rankdata(errors, axis=0).mean(axis=1))
