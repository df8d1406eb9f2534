"""Bringing in a value that starts far outside its sides.

A rush does lasting harm: a sparsity target that is enforced before the tasks have learnt anything
kills the units that they would have used. So the sides start where the value is, and close in.
"""

import numpy as np

from torch_ampd._limits.controller import Standing
from torch_ampd._limits.pace import Pace
from torch_ampd._utils.columns import Vector, clip

# In a step the sides close by this many of the controller's units. That is about a third of what
# the step could do, so the tasks keep most of it.
_UNITS = 0.06
# They also close by this share of what is left, or a gap of thousands of steps would never close.
_SHARE = 0.002


def narrowed(grace: Vector, standing: Standing, pace: Pace, weight: float) -> Vector:
    """By how much the sides are widened after a step, in which it was `grace`.

    They close slowly while the limit's `weight` is over the tasks', since more would be no faster.
    They close as the learning rate's square falls too, so that a short run is not kept waiting.
    """
    if not pace.rate or not grace.any():
        return grace
    step = _UNITS * standing.unit / max(weight**2, 1)
    planned = grace * (1 - _SHARE) * pace.kept**2 - step
    # Ground that the value has gained by itself is kept.
    gained = grace + standing.excess.max(0) + standing.unit
    return clip(np.minimum(planned, gained), 0, grace)


def nudged(xi: Vector, values: Vector, sides: Vector) -> Vector:
    """The multipliers, with a slight one for a value that is ahead of plan but still outside."""
    return np.where(xi != 0, xi, _UNITS * np.sign(values - clip(values, *sides)))
