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


def relative_change(errors: ArrayLike, reference: ArrayLike) -> NDArray[np.float64]:
    """Return Δm%: the mean over tasks (the last axis) of the change from the reference error."""
    return np.asarray(100 * (np.divide(errors, reference) - 1).mean(axis=-1))


def mean_ranks(errors: ArrayLike) -> NDArray[np.float64]:
    """Rank the methods (rows) on each task (columns), 1 being best, and average over tasks."""
    return np.asarray(rankdata(errors, axis=0).mean(axis=1))


def standard_error(values: NDArray[np.float64]) -> float:
    """Return the standard error of the mean of two or more finite values."""
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def level_with_first(scores: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the methods (rows) whose mean is within one standard error of the least.

    The error is that of the difference, seed by seed (columns), since a seed gives all methods the
    same weights and batches. A method with an infinite score is never marked.
    """
    first = scores[scores.mean(axis=1).argmin()]

    def is_level(gaps: NDArray[np.float64]) -> bool:
        return gaps.mean() <= (standard_error(gaps) if len(gaps) > 1 else 0)

    return np.array([np.isfinite(row).all() and is_level(row - first) for row in scores])
