"""In-place projections for the common constraints, in the parameters' dtype and on their device.

They give the answers of `Region` to that dtype's rounding. None waits for an accelerator. Some
read values on a CPU, where that is free, to stop early.
"""

from torch_ampd._constraints.projectors.base import Projected, Projector
from torch_ampd._constraints.projectors.choose import choose_projector
from torch_ampd._constraints.projectors.rows import RowProjector
from torch_ampd._constraints.projectors.sums import SumProjector

__all__ = ["Projected", "Projector", "RowProjector", "SumProjector", "choose_projector"]
