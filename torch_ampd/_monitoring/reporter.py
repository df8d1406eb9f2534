"""The diagnostics of a minibatch step."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Step
from torch_ampd._core.host import cpu_vector, floats
from torch_ampd._limits.limit_set import LimitSet
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.sketch import cosines
from torch_ampd._monitoring.diagnostics import Diagnostics, spread, spread_pairs
from torch_ampd._monitoring.relative_residual import RelativeResidual, gradient_unit
from torch_ampd._parameters.blocks import Norms, ParameterBlock
from torch_ampd._parameters.layout import Layout
from torch_ampd._weighting.history import SHARED, History


class Reporter:
    """Makes each step's diagnostics. Reading them needs no other rank."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        """Start from what `saved` returned, or afresh from an empty dict."""
        self._residual = RelativeResidual()
        # From each loss's latest probe.
        self._gradient_norms: dict[str, float] = dict(saved.get("gradient_norms", ()))
        self._cosines: Tensor | None = None  # Kept from a read until the next probe.
        self._stationarity: Callable[[], float] | None = None  # Of the last ordinary step.
        if saved:
            self._residual.load(saved["progress"])

    def record(
        self,
        count: int,
        core: Core,
        step: Step,
        layout: Layout,
        allowed: dict[ParameterBlock, Tensor],
        rates: Sequence[float],
        observe: Callable[[RelativeResidual, float], None],
        schedule: tuple[float, float, float] = (math.nan, math.nan, math.nan),
    ) -> Callable[[], Diagnostics]:
        """Keep the few numbers that the record needs, and no gradient, until someone reads it.

        Args:
            count: The step's number.
            core: The core, which has learned from the step.
            step: What it returned.
            layout: The parameters that were stepped.
            allowed: The norm of a block's direction, where bounds or inequalities block some.
            rates: The groups' learning rates.
            observe: Gives the residual the gradient since it last had one, in the given unit.
            schedule: α, γ and θ, if the step has such.
        """
        norms, means, values, probes, weights, _, applied = step
        tasks, limited = tuple(core.tasks.names), core.limits.by_name
        if probes.tasks:
            self._gradient_norms |= {name: found.norm for name, found in probes.tasks.items()}
            self._cosines = None
        if self._residual.tick(rates):
            self._residual.observe_limits(core.limits, values)
            observe(self._residual, gradient_unit(core.tasks.history, weights))
        relative = self._residual.reader()
        measured_there = layout is core.layout  # Else there is no telling which blocks are shared.
        history = core.tasks.history
        if applied is not None and not weights.shares:  # The first refresh is still under way.
            weights = weights._replace(shares=dict.fromkeys(applied, 1.0))

        def present_tasks() -> tuple[dict[str, float], dict[str, float]]:
            """Their losses, and their usual factors."""
            read = {name: means[name] for name in tasks if name in means}
            losses = {n: x for n, x in read.items() if n in weights.shares and history.active(n, x)}
            present = losses or (weights.shares if not (means or values) else {})
            return losses, {name: weights.tasks[name] for name in present}

        def own_stationarity() -> float:
            parts = norms | dict(zip(allowed, floats(list(allowed.values())), strict=True))
            return math.hypot(*parts.values()) / (sum(present_tasks()[1].values()) or 1.0)

        # One loss's gradient says nothing of how well the losses cancel.
        self._stationarity = own_stationarity if applied is None else self._stationarity
        held = core.accumulation.held
        stationarity = self._stationarity or functools.partial(_longest, held)

        def report() -> Diagnostics:
            losses, factors = present_tasks()
            shares = sum(weights.shares[name] for name in factors) or 1.0
            # Dividing by this turns the factors into a convex combination of the raw losses.
            total = sum(factors.values()) or 1.0
            violations = floats([b.projector.violation() for b in layout.blocks if b.projector])
            limits = {name: values[name] for name in weights.limits}
            observed, sides = observations(core.limits, limited)
            if self._cosines is None or len(self._cosines) != len(tasks):
                self._cosines = _cosines(tasks, history)
            return Diagnostics(
                count,
                tasks,
                spread(tasks, losses, math.nan),
                spread(tasks, {name: weights.shares[name] / shares for name in factors}, 0.0),
                math.hypot(*violations, *(own.violation() for own in limited.values())),
                stationarity(),
                *schedule,
                {name: own.values for name, own in limits.items()},
                {name: own / total for name, own in weights.limits.items()},
                sides | {name: own.sides(limited[name].limit) for name, own in limits.items()},
                relative(),
                spread(tasks, self._gradient_norms, math.nan),
                spread(tasks, factors if applied is None else applied, 0.0),
                self._cosines.clone(),
                *_trunk(norms if measured_there else {}, history, len(tasks)),
                observed,
                {name: own.indices for name, own in limits.items() if own.indices is not None},
            )

        return report

    def saved(self) -> dict[str, Any]:
        return {
            "progress": self._residual.saved(),
            "gradient_norms": [list(pair) for pair in self._gradient_norms.items()],
        }


def observations(
    limits: LimitSet, names: Collection[str]
) -> tuple[dict[str, Tensor], dict[str, tuple[Tensor, Tensor]]]:
    """The latest observed values of some limits, and the sides of those that have several."""
    observed = {name: own for name, own in limits.observed().items() if name in names}
    return observed, {n: limits.given[n].sides(len(x)) for n, x in observed.items() if len(x) > 1}


def _longest(probes: Probes) -> float:
    """The largest norm among some gradients, which bounds that of any mean of them."""
    limits = (float(norms.max()) for norms in probes.limits.values())
    return max([*(own.norm for own in probes.tasks.values()), *limits], default=math.nan)


def _cosines(tasks: Sequence[str], history: History) -> Tensor:
    """The cosines `(m, m)` between the tasks' latest gradients on the shared blocks."""
    found = ((name, history.losses[name].direction) for name in tasks if name in history.losses)
    known = {name: direction for name, direction in found if direction is not None}
    matrix = cosines(list(known.values())).clamp(-1, 1) if known else cpu_vector([]).view(0, 0)
    return spread_pairs(tasks, known, matrix)


def _trunk(norms: Norms, history: History, tasks: int) -> tuple[float, float]:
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
