"""The diagnostics of an `AMPD` step."""

import math
from collections.abc import Callable

from torch import Tensor

from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.diagnostics import Diagnostics, spread
from torch_ampd._optim.minibatch.direction import Direction
from torch_ampd._optim.minibatch.pending import Pending
from torch_ampd._optim.minibatch.units import Unit, floats

# Allows for rounding in the ratio of two norms.
_RATIO_SLACK = 1.001


def reporter(
    step: int,
    tasks: tuple[str, ...],
    pending: Pending,
    direction: Direction,
    allowed: dict[Unit, Tensor],
    schedule: tuple[float, float],
) -> Callable[[], Diagnostics]:
    """Keep the few numbers that the record needs, and no gradient, until someone reads it.

    `allowed` replaces the norms of the directions that bounds or inequalities have blocked.
    """
    _, sizes, weights, to_raw = direction
    losses = {} if pending.plain else {name: pending.losses[name] for name in weights}
    units, scale, shrinkage = pending.units, pending.loss_scale, pending.shrinkage

    def report() -> Diagnostics:
        # A common factor was a GradScaler's if the gradients were later divided by it.
        factor = 1.0 if scale is None else scale.item()
        factor = factor if shrinkage != 1 and shrinkage * factor <= _RATIO_SLACK else 1.0
        values = dict(zip(losses, floats(list(losses.values())), strict=True))
        parts = sizes | dict(zip(allowed, floats(list(allowed.values())), strict=True))
        violations = [u.layout.region.violation(u.layout.read()) for u in units if u.layout]
        return Diagnostics(
            step,
            tasks,
            spread(tasks, values, math.nan) / factor,
            spread(tasks, weights, 0.0) / (sum(weights.values()) or 1.0),
            math.hypot(*floats(violations)),
            math.hypot(*(parts[unit] * to_raw[unit] for unit in to_raw)),
            *schedule,
            THETA_FLOOR,
        )

    return report
