"""Where values stand to a limit's sides."""

import numpy as np

from torch_ampd._utils.columns import TINY, Vector, clip


def outside(values: Vector, sides: Vector) -> Vector:
    """How far each value lies outside its sides `(2, groups)`."""
    return np.abs(values - clip(values, *sides))


def nearer_side(values: Vector, sides: Vector) -> Vector:
    """The nearer of each value's sides `(2, groups)`, or 0 if both are open."""
    lower, upper = sides
    side = np.where(np.abs(values - lower) < np.abs(values - upper), lower, upper)
    return side * (np.abs(side) < 1 / TINY)
