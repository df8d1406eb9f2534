"""The diagnostics of an `AMPD` step."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_ampd._core.host import floats
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.diagnostics import Diagnostics, spread
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.balancer import Balancer, Probes, Weights
from torch_ampd._optim.minibatch.blocks import Directions, ParameterBlock


class Step(NamedTuple):
    """What a step had, just after it was taken."""

    number: int
    blocks: Sequence[ParameterBlock]
    directions: Directions  # `.grad`, as the equalities allow it.
    norms: dict[ParameterBlock, float]  # Of those.
    allowed: dict[ParameterBlock, Tensor]  # The same, where bounds or inequalities block some.
    values: dict[str, Tensor]  # Of each entry, to be logged.
    probes: Probes
    weights: Weights


class Reporter:
    """Makes each step's diagnostics."""

    def record(
        self, step: Step, balancer: Balancer, state: update.State, groups: Sequence[update.Group]
    ) -> Callable[[], Diagnostics]:
        """Keep the few numbers that the record needs, and no gradient, until someone reads it."""
        count, blocks, _, norms, allowed, values, _, weights = step
        tasks, schedule = tuple(balancer.tasks), update.steady_state(groups[0])

        def report() -> Diagnostics:
            history = balancer.history.losses
            read = {name: values[name].item() for name in tasks if name in values}
            losses = {n: x for n, x in read.items() if n in weights.shares and history[n].active(x)}
            present = losses or (weights.shares if not values else {})
            shares = spread(tasks, {name: weights.shares[name] for name in present}, 0.0)
            # Dividing by this turns the factors into a convex combination of the raw losses.
            total = sum(weights.tasks[name] for name in present) or 1.0
            parts = norms | dict(zip(allowed, floats(list(allowed.values())), strict=True))
            violations = floats([b.projector.violation() for b in blocks if b.projector])
            return Diagnostics(
                count,
                tasks,
                spread(tasks, losses, math.nan),
                shares / (shares.sum().item() or 1.0),
                math.hypot(*violations, *(own.violation() for own in balancer.limits.values())),
                math.hypot(*parts.values()) / total,
                *schedule,
                THETA_FLOOR,
                {name: values[name] for name in weights.limits},
                {name: factors / total for name, factors in weights.limits.items()},
            )

        return report

    def saved(self) -> dict[str, Any]:
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        """Restore what `saved` returned, or start afresh from an empty dict."""
