"""The diagnostics of a minibatch step."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_ampd._balancing.core import Core
from torch_ampd._balancing.observing import Observation
from torch_ampd._balancing.records import Step, Weights
from torch_ampd._limits.limit_set import LimitSet
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.sketch import cosines
from torch_ampd._monitoring.diagnostics import Diagnostics, spread, spread_pairs
from torch_ampd._monitoring.monitored import StepLog
from torch_ampd._monitoring.relative_residual import RelativeResidual, gradient_unit
from torch_ampd._parameters.blocks import Norms, ParameterBlock
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.checks import MOST_OBJECTIVES
from torch_ampd._utils.columns import Vector
from torch_ampd._utils.host import cpu_vector, floats
from torch_ampd._weighting.history import SHARED, History


class Move(NamedTuple):
    """What `AMPD` or a `Balancer` tells the engine of how the parameters have moved."""

    layout: Layout  # The parameters that were stepped.
    rates: Sequence[float]  # The groups' learning rates.
    # The norm of a block's direction, where bounds or inequalities block some of it.
    allowed: dict[ParameterBlock, Tensor]
    # Gives the residual the gradient since it last had one, in the given unit.
    observe: Callable[[RelativeResidual, float], None]
    steady_gain: float = 0.0  # SGD's step for each unit of a steady gradient. Else it is 0.
    capped: bool = False  # Whether the gradient was an outlier, and was cut.
    schedule: tuple[float, float, float] = (math.nan, math.nan, math.nan)  # α, γ and θ.


class Reporter:
    """Makes each step's diagnostics. Reading them needs no other rank."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        """Start from what `saved` returned, or afresh from an empty dict."""
        self._residual = RelativeResidual()
        # Each loss's gradient norm is that of its latest probe.
        self._gradient_norms: dict[str, float] = dict(saved.get("gradient_norms", ()))
        self._cosines: Tensor | None = None  # Kept from a read until the next probe.
        self._stationarity: Callable[[], float] | None = None  # Of the last ordinary step.
        if saved:
            self._residual.load(saved["progress"])

    def record(self, count: int, core: Core, step: Step, move: Move) -> Callable[[], Diagnostics]:
        """Keep the few numbers that a step's record needs, and no gradient, until it is read."""
        norms, losses, present, values, probes, weights, applied = step
        layout, rates, allowed, observe, _, _, schedule = move
        tasks, limited = weights.roster.names, core.limits.by_name
        if probes.tasks:
            self._gradient_norms |= {name: task.norm for name, task in probes.tasks.items()}
            self._cosines = None
        if self._residual.tick(rates):
            self._residual.observe_limits(core.limits, values)
            observe(self._residual, gradient_unit(weights))
        relative = self._residual.reader()
        # Which blocks are shared is known only for the layout that the probes measured.
        measured_there = layout is core.layout
        history, reason = core.tasks.history, core.lone_pass_reason

        def of_present_tasks() -> tuple[Vector, Vector, Vector]:
            """The losses, shares and usual factors of the tasks that took part in the step."""
            shares = weights.tasks.shares
            if applied is not None and np.isnan(shares).all():  # The first refresh is under way.
                shares = np.ones_like(shares)
            counted = present & ~np.isnan(shares)
            return (
                np.where(counted, losses, np.nan),
                np.where(counted, shares, 0),
                np.where(counted, weights.factors, 0),
            )

        def step_stationarity() -> float:
            parts = norms | dict(zip(allowed, floats(list(allowed.values())), strict=True))
            return math.hypot(*parts.values()) / _total(of_present_tasks()[2])

        # One loss's gradient says nothing of how well the losses cancel.
        self._stationarity = step_stationarity if applied is None else self._stationarity
        lone_probes = core.accumulation.lone_probes
        stationarity = self._stationarity or functools.partial(_longest, lone_probes)

        def report() -> Diagnostics:
            present_losses, shares, factors = of_present_tasks()
            violations = floats([b.projector.violation() for b in layout.blocks if b.projector])
            violations += [limit.violation() for limit in limited.values()]
            entries = {name: values[name] for name in weights.limits}
            observed, sides = _observed_limits(core.limits, limited)
            sides |= {name: entry.sides(limited[name].limit) for name, entry in entries.items()}
            if self._cosines is None or len(self._cosines) != len(tasks):
                self._cosines = _cosines(tasks, history)
            trunk_share, trunk_alive = _trunk(norms if measured_there else {}, history, len(tasks))
            alpha, gamma, theta = schedule
            return Diagnostics(
                step=count,
                tasks=tasks,
                losses=cpu_vector(present_losses),
                weights=cpu_vector(shares / _total(shares)),
                feasibility=math.hypot(*violations),
                stationarity=stationarity(),
                alpha=alpha,
                gamma=gamma,
                theta=theta,
                limits={name: entry.values for name, entry in entries.items()},
                # Their unit makes the factors a convex combination of the raw losses.
                multipliers={name: x / _total(factors) for name, x in weights.limits.items()},
                limit_sides=sides,
                relative_kkt=relative(),
                gradient_norms=self._norms(core, weights),
                factors=cpu_vector(factors if applied is None else applied),
                cosines=self._cosines.clone(),
                trunk_share=trunk_share,
                trunk_alive=trunk_alive,
                observed=observed | _observed_tasks(core),
                limit_groups={n: e.indices for n, e in entries.items() if e.indices is not None},
                limit_shares=weights.limit_shares if applied is None else {},
                status=_statuses(core),
                lone_pass_reason=reason,
                limit_estimates=_limit_estimates(core.limits),
            )

        return report

    def saved(self) -> dict[str, Any]:
        return {
            "progress": self._residual.saved(),
            "gradient_norms": [list(pair) for pair in self._gradient_norms.items()],
        }

    def _norms(self, core: Core, weights: Weights) -> Tensor:
        """Each task's latest measured norm. In a crowd they are estimates."""
        roster, tasks = weights.roster, weights.tasks.table
        if tasks is None or not core.tasks.crowded(roster):
            return spread(roster.names, self._gradient_norms, math.nan)
        norms = np.full(len(roster), np.nan)
        norms[tasks.places] = tasks.scale * tasks.spread
        return cpu_vector(norms)


def record_observation(log: StepLog, core: Core, observation: Observation) -> None:
    """Put what was observed, and what came of it, into the last step's record and the curves."""
    observed, sides = _observed_limits(core.limits, observation.limits)
    estimates = _limit_estimates(core.limits)
    log.add_observation(observed | observation.tasks, sides, _statuses(core), estimates)


def _total(weights: Vector) -> float:
    return float(np.abs(weights).sum()) or 1.0


def _limit_estimates(limits: LimitSet) -> dict[str, tuple[float, float, float]]:
    outcomes = {name: limit.outcome() for name, limit in limits.by_name.items()}
    return {name: (outcome.value, *outcome.sides) for name, outcome in outcomes.items()}


def _statuses(core: Core) -> dict[str, str]:
    names, evidence = core.tasks.names, core.tasks.evidence
    statuses = evidence.statuses() if evidence.observed.any() else []
    return {names[place]: statuses[place] for place in np.flatnonzero(evidence.observed)}


def _observed_tasks(core: Core) -> dict[str, Tensor]:
    names, evidence = core.tasks.names, core.tasks.evidence
    return {names[i]: cpu_vector([evidence.latest[i]]) for i in np.flatnonzero(evidence.observed)}


def _observed_limits(
    limits: LimitSet, names: Collection[str]
) -> tuple[dict[str, Tensor], dict[str, tuple[Tensor, Tensor]]]:
    """The latest observed values of some limits, and the sides of those that have several."""
    observed = {name: values for name, values in limits.observed().items() if name in names}
    return observed, {n: limits.given[n].sides(len(x)) for n, x in observed.items() if len(x) > 1}


def _longest(probes: Probes) -> float:
    """The largest norm among some gradients, which bounds that of any mean of them."""
    limits = (float(norms.max()) for norms in probes.limits.values())
    return max([*(task.norm for task in probes.tasks.values()), *limits], default=math.nan)


def _cosines(tasks: Sequence[str], history: History) -> Tensor:
    """The cosines `(m, m)` between the tasks' latest gradients on the shared blocks."""
    if len(tasks) > MOST_OBJECTIVES:  # The matrix would cost more than the steps that it describes.
        return cpu_vector([]).view(0, 0)
    if not (sketches := history.directions()):
        return spread_pairs(tasks, (), cpu_vector([]).view(0, 0))
    return spread_pairs(tasks, sketches, cosines(list(sketches.values())).clamp(-1, 1))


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
