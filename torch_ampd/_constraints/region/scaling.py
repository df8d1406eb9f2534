"""The units of the variables that a constraint matrix implies."""

from torch import Tensor

from torch_ampd._constraints.region.matrices import ConstraintMatrix

# Units that span more than this cost a projection half its digits, as it squares the matrix.
WIDE_SPAN = 1e4
# Units need only the right magnitude. A sweep that changes none by this factor is the last.
_SETTLED = 1.05
# The cap bounds the time on a matrix whose units settle slowly.
_SWEEPS = 200


def equilibrate(A: ConstraintMatrix) -> tuple[Tensor, Tensor]:
    """Factors f `(r,)` and units u ≥ 1 `(n,)` that give diag(f) A diag(u) unit rows, even columns.

    Sinkhorn's iteration brings the mean size of the nonzero entries of each row and column to 1.
    That has one solution, whatever the scales of the rows and variables were.
    """
    sizes = A.mapped(Tensor.abs)
    pattern = A.mapped(lambda entries: entries.sign().abs())
    factors, units = A.ones()
    count_in_row = pattern.times(units)
    count_in_column = pattern.adjoint(factors)
    for _ in range(_SWEEPS):
        factors = _ratio(count_in_row, sizes.times(units))
        previous, units = units, _ratio(count_in_column, sizes.adjoint(factors))
        if (units / previous).max() < _SETTLED * (units / previous).min():
            break
    used = count_in_column > 0
    units = (units / units.where(used, units.max()).min()).where(used, 1)
    return _ratio(1.0, A.mapped(Tensor.square).times(units.square()).sqrt()), units


def _ratio(count: Tensor | float, total: Tensor) -> Tensor:
    """count / total, or 1 for a row or column of zeros."""
    return (count / total).where(total > 0, 1)
