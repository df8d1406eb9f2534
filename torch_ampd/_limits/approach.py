"""Bringing in a value that starts far outside its sides.

A rush does lasting harm: a sparsity target that is enforced before the tasks have learnt anything
kills the units that they would have used. So the sides are at first widened to where the value is,
and then close in. The amount by which they are widened is the *grace*.
"""

import numpy as np

from torch_ampd._limits.controller import Standing
from torch_ampd._limits.pace import Pace
from torch_ampd._utils.columns import Vector, clip

# In a step the sides close by this many of the controller's units. That is about a third of what
# the step could do, so the tasks keep most of it.
_UNITS = 0.06
# The sides also close by this share of the grace, or a very wide gap would take too long to close.
_SHARE = 0.002


def narrowed(grace: Vector, standing: Standing, pace: Pace, weight: float) -> Vector:
    """The grace `(groups,)` after a step.

    It shrinks slowly while the limit's `weight` is over 1, the tasks' weight, since more weight
    would be no faster. It also shrinks with the square of the learning rate, so that a short run is
    not kept waiting.
    """
    if not pace.rate or not grace.any():
        return grace
    step = _UNITS * standing.unit / max(weight**2, 1)
    planned = grace * (1 - _SHARE) * pace.kept**2 - step
    # If the value has come in faster than planned, the sides follow it, to keep what was gained.
    gained = grace + standing.excess.max(0) + standing.unit
    return clip(np.minimum(planned, gained), 0, grace)


def nudged(xi: Vector, values: Vector, sides: Vector) -> Vector:
    """The multipliers ξ, with a slight one for a value that is ahead of plan but still outside.

    `sides` `(2, groups)` are the user's, without any grace.
    """
    return np.where(xi != 0, xi, _UNITS * np.sign(values - clip(values, *sides)))
