"""The spellings of `bounds=`: (lower, upper), one (low, high) pair for each variable, or an object.

With two variables the first two have the same shape. A list of tuples is then pairs, and a tuple
of arrays is (lower, upper). Any other form gets a warning if the other reading may have been meant.
"""

import reprlib
from typing import Any

import torch

from torch_ampd._constraints.region.box import Box, read_side
from torch_ampd._utils.notices import warn_of_argument

Sides = tuple[Any, Any]


def split_bounds(bounds: Any, n: int) -> Sides:
    """The lower and the upper side of bounds on n variables, not yet checked."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if hasattr(bounds, "iloc") and bounds.shape == (n, 2):
        columns = bounds.iloc[:, 0], bounds.iloc[:, 1]
        if n == 2:
            return _choose(bounds.to_numpy(), columns, (bounds.iloc[0], bounds.iloc[1]))
        return columns
    rows = _entries(bounds)
    pairs = _transposed(rows) if len(rows) in (1, n) else None
    if len(rows) == 2:
        sides = rows[0], rows[1]
        return sides if pairs is None else _choose(bounds, pairs, sides)
    if pairs is None:
        raise ValueError(
            f"bounds must be (lower, upper), each None, a number or an array of shape ({n},), or "
            f"{n} pairs (low, high), one for each variable, or SciPy's Bounds, got "
            f"{reprlib.repr(bounds)}."
        )
    return pairs


def _entries(value: Any) -> list[Any]:
    """The entries along the first axis of a sequence or an array. Anything else has none."""
    if hasattr(value, "iloc"):
        value = value.to_numpy()
    several = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return list(value) if several else []


def _transposed(rows: list[Any]) -> Sides | None:
    """The two sides, if every row is a pair."""
    pairs = [_entries(row) for row in rows]
    if any(len(pair) != 2 for pair in pairs):
        return None
    return [low for low, _ in pairs], [high for _, high in pairs]


def _choose(bounds: Any, pairs: Sides, sides: Sides) -> Sides:
    """Choose between two readings of a 2 × 2 `bounds`, and warn if the other may be meant.

    `pairs` and `sides` are the lower and upper side that result from reading its rows as one pair
    for each variable, and as (lower, upper).
    """
    if isinstance(bounds, list) and all(isinstance(row, tuple) for row in bounds):
        return pairs
    if isinstance(bounds, tuple) and all(hasattr(row, "shape") for row in bounds):
        return sides
    as_pairs, as_sides = _box(pairs), _box(sides)
    if all(map(torch.equal, as_pairs, as_sides)):
        return sides
    pairs_fit, sides_fit = (bool((box.lower < box.upper).all()) for box in (as_pairs, as_sides))
    if isinstance(bounds, list | tuple) and not any(e is None for row in bounds for e in row):
        # Sequences of numbers mean (lower, upper) whenever that box contains a point.
        use_pairs = pairs_fit and not (as_sides.lower <= as_sides.upper).all()
        doubtful = pairs_fit
    else:
        # A table, or None for an open side, is SciPy's way to write pairs.
        use_pairs = pairs_fit or not sides_fit
        doubtful = sides_fit
    if doubtful:
        box = as_pairs if use_pairs else as_sides
        (a, b), (c, d) = zip(box.lower.tolist(), box.upper.tolist(), strict=True)
        warn_of_argument(
            "With two variables, these bounds could be (lower, upper) or SciPy's one pair for "
            f"each variable. They are read as {'pairs' if use_pairs else '(lower, upper)'}: "
            f"{a:g} <= x[0] <= {b:g} and {c:g} <= x[1] <= {d:g}. To be explicit, pass a list of "
            "tuples, [(low, high), (low, high)], or a tuple of arrays, (np.array(lower), "
            "np.array(upper)), or scipy.optimize.Bounds(lower, upper)."
        )
    return pairs if use_pairs else sides


def _box(sides: Sides) -> Box:
    shapes = [torch.Size([2])]
    return Box(read_side("lower", sides[0], shapes)[0], read_side("upper", sides[1], shapes)[0])
