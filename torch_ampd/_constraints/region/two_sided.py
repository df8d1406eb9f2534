"""Constraints in the form lb ≤ values ≤ ub, as SciPy's classes state them."""

from typing import Any

import torch
from torch import Tensor

from torch_ampd._constraints.region.box import Box, read_bounds
from torch_ampd._constraints.region.input import System, read_system


def read_sides(name: str, lb: Any, ub: Any, rows: int) -> Box:
    """Check the two sides of a constraint with `rows` values."""
    try:
        return read_bounds(lb, ub, [torch.Size([rows])])[0]
    except (TypeError, ValueError) as error:
        raise type(error)(f"The sides lb and ub of {name}: {error}") from None


def read_two_sided(name: str, A: Any, lb: Any, ub: Any, n: int) -> list[System]:
    """The constraint `name`, lb ≤ A x ≤ ub on n entries, as up to three systems.

    They are its equalities, its other finite upper sides, and its other finite lower sides.
    """
    whole = read_system((f"{name}.A", f"{name}.ub"), A, 0.0, n, inequality=True)
    matrix = whole.A
    assert isinstance(matrix, Tensor)
    lower, upper = (side.to(matrix.device) for side in read_sides(name, lb, ub, len(matrix)))
    equal = lower == upper
    systems = []
    for chosen, side, sign, inequality in (
        (equal, upper, 1, False),
        (~equal & upper.isfinite(), upper, 1, True),
        (~equal & lower.isfinite(), lower, -1, True),
    ):
        if chosen.any():
            rows = sign * matrix.index_select(0, chosen.nonzero()[:, 0])
            rows = rows.coalesce() if rows.is_sparse else rows
            systems.append(whole._replace(A=rows, b=sign * side[chosen], inequality=inequality))
    return systems
