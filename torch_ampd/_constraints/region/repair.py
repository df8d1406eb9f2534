"""Feasible points where the variables' units differ too much for a Euclidean projection.

That projection resolves every entry to the rounding of the largest, and rows that differ only on
large variables look parallel to it. In the units that the rows imply, neither happens.
"""

import torch
from torch import Tensor

from torch_ampd._constraints.region import newton
from torch_ampd._constraints.region.box import Box
from torch_ampd._constraints.region.matrices import Linear
from torch_ampd._constraints.region.scaling import equilibrate

# A row holds if it misses by this fraction of its own terms: room for the rounding of long sums.
_HOLDS = 1e-11
# Each pass gains about ten digits on the rows that the last one could not resolve.
_PASSES = 3


def holds(rows: Linear, x: Tensor) -> Tensor:
    """Whether every row holds at each of the points `(B, n)`, to the rounding of its own terms."""
    return ~_violated(rows, x).any(1)


def repair(rows: Linear, box: Box, x: Tensor) -> tuple[Tensor, Tensor]:
    """Move points `(B, n)` of the box onto the rows, by the least in the variables' own units.

    Returns the points, and for each whether that succeeded.
    """
    succeeded = holds(rows, x)
    if succeeded.all():
        return x, succeeded
    factors, units = equilibrate(rows.A)
    scaled = rows.A.rescaled(factors, units)
    for _ in range(_PASSES):
        violated = _violated(rows, x)
        if not violated.any():
            break
        # The unknown is the correction, so that errors are relative to it and not to x.
        room = rows.b - rows.A.times(x)
        room = room.where(violated | (rows.inequality & (room > 0)), 0) * factors
        problem = newton.Problem(
            z=torch.zeros_like(x),
            lower=(box.lower - x) / units,
            upper=(box.upper - x) / units,
            b=room,
            inequality=rows.inequality.expand_as(room),
            y0=torch.zeros_like(room),
            c=x.new_zeros(len(x), 1),
            metric=x.new_ones(len(x), 1),
        )
        correction, solved = newton.project(scaled, problem)
        moved = (x + units * correction.v).clamp(*box)
        solved |= holds(rows, moved)
        x = moved.where(solved[:, None], x)
        succeeded = succeeded | solved
        if not (solved & violated.any(1)).any():
            break
    return x, succeeded


def _violated(rows: Linear, x: Tensor) -> Tensor:
    """Which rows `(B, r)` miss by more than the rounding of their terms, at points x `(B, n)`."""
    residual = rows.A.times(x) - rows.b
    terms = rows.A.mapped(Tensor.abs).times(x.abs()) + rows.b.abs()
    return residual.where(rows.inequality, residual.abs()) > _HOLDS * terms
