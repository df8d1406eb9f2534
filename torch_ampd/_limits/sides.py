"""Where values stand to a limit's sides."""

import numpy as np
from numpy.typing import ArrayLike

from torch_ampd._utils.columns import TINY, Vector, clip


def outside(values: Vector, sides: Vector) -> Vector:
    """How far each value lies outside its sides `(2, groups)`."""
    return np.abs(values - clip(values, *sides))


def within(values: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> bool:
    """Whether every value is within its sides, in float32, where 1 in 5 is not above 0.2.

    A value that is NaN is missing, and so is not outside.
    """
    with np.errstate(over="ignore"):
        rounded, low, high = (np.asarray(x, dtype=np.float32) for x in (values, lower, upper))
    return not ((rounded < low) | (rounded > high) | np.isinf(values)).any()


def nearer_side(values: Vector, sides: Vector) -> Vector:
    """The nearer of each value's sides `(2, groups)`, or 0 if both are open."""
    lower, upper = sides
    side = np.where(np.abs(values - lower) < np.abs(values - upper), lower, upper)
    return side * (np.abs(side) < 1 / TINY)
