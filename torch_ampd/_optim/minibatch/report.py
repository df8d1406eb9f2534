"""The diagnostics of an `AMPD` step."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_ampd._autograd.sketch import cosines
from torch_ampd._core.host import cpu_vector, floats
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.diagnostics import Diagnostics, spread, spread_pairs
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.balancer import Balancer, Probes, Weights
from torch_ampd._optim.minibatch.blocks import Directions, ParameterBlock
from torch_ampd._optim.minibatch.history import SHARED, History
from torch_ampd._optim.minibatch.progress import Progress, gradient_unit


class Step(NamedTuple):
    """What a step had, just after it was taken."""

    number: int
    blocks: Sequence[ParameterBlock]
    directions: Directions  # `.grad`, as the equalities allow it.
    norms: dict[ParameterBlock, float]  # Of those.
    allowed: dict[ParameterBlock, Tensor]  # The same, where bounds or inequalities block some.
    losses: dict[str, float]  # Of each entry, to be logged.
    limits: dict[str, Tensor]  # The values of each limit's groups.
    probes: Probes
    weights: Weights


class Reporter:
    """Makes each step's diagnostics. Reading them needs no other rank."""

    def __init__(self) -> None:
        self._progress = Progress()
        self._gradient_norms: dict[str, float] = {}  # From each loss's latest probe.
        self._cosines: Tensor | None = None  # Kept from a read until the next probe.

    def record(
        self, step: Step, balancer: Balancer, state: update.State, groups: Sequence[update.Group]
    ) -> Callable[[], Diagnostics]:
        """Keep the few numbers that the record needs, and no gradient, until someone reads it."""
        count, blocks, _, norms, allowed, means, values, probes, weights = step
        tasks, schedule = tuple(balancer.tasks), update.steady_state(groups[0])
        if probes.found:
            self._gradient_norms |= {name: found.norm for name, found in probes.found.items()}
            self._cosines = None
        if self._progress.tick(groups):
            moved = {block for block, norm in norms.items() if norm}
            unit = gradient_unit(balancer, weights)
            self._progress.observe_limits(balancer, values)
            self._progress.observe_gradient(blocks, moved, state, groups, count, unit)
        relative = self._progress.reader()

        def report() -> Diagnostics:
            history = balancer.history.losses
            read = {name: means[name] for name in tasks if name in means}
            losses = {n: x for n, x in read.items() if n in weights.shares and history[n].active(x)}
            present = losses or (weights.shares if not means else {})
            shares = sum(weights.shares[name] for name in present) or 1.0
            factors = {name: weights.tasks[name] for name in present}
            # Dividing by this turns the factors into a convex combination of the raw losses.
            total = sum(factors.values()) or 1.0
            parts = norms | dict(zip(allowed, floats(list(allowed.values())), strict=True))
            violations = floats([b.projector.violation() for b in blocks if b.projector])
            limits = {name: values[name] for name in weights.limits}
            if self._cosines is None or len(self._cosines) != len(tasks):
                self._cosines = _cosines(tasks, balancer.history)
            return Diagnostics(
                count,
                tasks,
                spread(tasks, losses, math.nan),
                spread(tasks, {name: weights.shares[name] / shares for name in present}, 0.0),
                math.hypot(*violations, *(own.violation() for own in balancer.limits.values())),
                math.hypot(*parts.values()) / total,
                *schedule,
                THETA_FLOOR,
                limits,
                {name: own / total for name, own in weights.limits.items()},
                {name: balancer.limits[name].limit.sides(len(x)) for name, x in limits.items()},
                relative(),
                spread(tasks, self._gradient_norms, math.nan),
                spread(tasks, factors, 0.0),
                self._cosines.clone(),
                *_trunk(norms, balancer.history, len(tasks)),
            )

        return report

    def saved(self) -> dict[str, Any]:
        return {
            "progress": self._progress.saved(),
            "gradient_norms": [list(pair) for pair in self._gradient_norms.items()],
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Restore what `saved` returned, or start afresh from an empty dict."""
        if saved:
            self._progress.load(saved["progress"])
            self._gradient_norms = dict(saved["gradient_norms"])


def _cosines(tasks: Sequence[str], history: History) -> Tensor:
    """The cosines `(m, m)` between the tasks' latest gradients on the shared blocks."""
    found = ((name, history.losses[name].direction) for name in tasks if name in history.losses)
    known = {name: direction for name, direction in found if direction is not None}
    matrix = cosines(list(known.values())).clamp(-1, 1) if known else cpu_vector([]).view(0, 0)
    return spread_pairs(tasks, known, matrix)


def _trunk(norms: dict[ParameterBlock, float], history: History, tasks: int) -> tuple[float, float]:
    """The shared blocks' share of the gradient's norm, and the share of them that has any.

    A block that no probe has reached counts as shared, since it may have been dead from the start.
    A lone task's trunk is the whole model.
    """
    owners = history.owners if tasks > 1 else {}
    trunk = {b: norm for b, norm in norms.items() if owners.get(b.index, SHARED) is SHARED}
    if not (size := sum(block.size for block in trunk)):
        return math.nan, math.nan
    alive = sum(block.size for block, norm in trunk.items() if norm)
    return math.hypot(*trunk.values()) / (math.hypot(*norms.values()) or 1.0), alive / size
