"""The units of the variables that a constraint matrix implies."""

from torch import Tensor

from torch_ampd._constraints.region.matrices import ConstraintMatrix

# Units that span more than this cost a projection half its digits, as it squares the matrix.
WIDE_SPAN = 1e4
# Units need only the right magnitude. A sweep that changes none by this factor is the last.
_SETTLED = 1.05
_SWEEPS = 200


def equilibrate(A: ConstraintMatrix) -> tuple[Tensor, Tensor]:
    """Factors r and units u ≥ 1 for which diag(r) A diag(u) has unit rows and even columns.

    Sinkhorn's iteration brings the mean size of the nonzero entries of each row and column to 1.
    That has one solution, whatever the scales of the rows and variables were.
    """
    sizes, pattern = A.mapped(Tensor.abs), A.mapped(lambda entries: entries.sign().abs())
    factors, units = A.ones()
    in_row, in_column = pattern.times(units), pattern.adjoint(factors)
    for _ in range(_SWEEPS):
        factors = _ratio(in_row, sizes.times(units))
        previous, units = units, _ratio(in_column, sizes.adjoint(factors))
        if (units / previous).max() < _SETTLED * (units / previous).min():
            break
    used = in_column > 0
    units = (units / units.where(used, units.max()).min()).where(used, 1)
    return _ratio(1.0, A.mapped(Tensor.square).times(units.square()).sqrt()), units


def _ratio(count: Tensor | float, total: Tensor) -> Tensor:
    return (count / total).where(total > 0, 1)
