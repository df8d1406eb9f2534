"""Choosing the factor on each loss of a batch, and learning from the steps that were taken."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._balancing.accumulation import Accumulation
from torch_ampd._balancing.records import Averaging, Reading, Step, Weights
from torch_ampd._constraints.limit import Limit
from torch_ampd._core.checks import integer
from torch_ampd._core.notices import warn
from torch_ampd._limits.limit_set import LimitSet
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.schedule import RefreshSchedule
from torch_ampd._parameters.blocks import Directions
from torch_ampd._parameters.layout import Layout
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.settings import Settings
from torch_ampd._weighting.task_factors import TaskFactors
from torch_ampd._weighting.task_weights import TaskWeights


class Core:
    """Owns all that decides the factors. `weigh` and `read` change none of it.

    Its owner moves the parameters between `read` and `commit`, in whatever way it likes.

    Attributes:
        layout: The parameters that the gradients were last measured on.
        averaging: How the latest batch stood to those of other ranks.
    """

    def __init__(self, tasks: TaskWeights, limits: LimitSet, schedule: RefreshSchedule) -> None:
        self.tasks, self.limits, self.schedule = tasks, limits, schedule
        limits.momentum = not tasks.size.line_search
        self.accumulation = Accumulation()
        self.layout: Layout | None = None
        self.averaging: Averaging | None = None
        self._warned = False

    @staticmethod
    def start(
        limits: Sequence[Limit], size: GradientSize, settings: Settings, refresh_every: Any
    ) -> "Core":
        """The core of a new run. It checks the user's settings."""
        every = None if refresh_every is None else integer("refresh_every", refresh_every)
        tasks = TaskWeights(settings.checked(), size, probes_all=every is not None)
        return Core(tasks, LimitSet(limits), RefreshSchedule(every))

    def restarted(self) -> "Core":
        """A core with the same settings, which has learned nothing."""
        limits = list(self.limits.given.values())
        return Core.start(limits, self.tasks.size, self.tasks.settings, self.schedule.every)

    def follow(self, layout: Layout) -> bool:
        """Take note of the parameters' present layout, and say whether it is a new one."""
        if layout is self.layout:
            return False
        # Parameters that have been thawed, added or resized change the tasks' gradients.
        self.schedule.requested |= self.layout is not None
        self.layout = layout
        return True

    def nothing_to_balance(self, roster: Roster) -> bool:
        """Whether the factors are known without any probe."""
        tasks = self.tasks
        lone = len(roster) == 1 and tasks.keeps_a_lone_task
        return (lone or tasks.fixed) and not self.limits.by_name

    def weigh(self, roster: Roster, limited: Mapping[str, GroupValues], probes: Probes) -> Weights:
        """The weights of a batch, given its `limited` entries."""
        clock = self.schedule.clock
        if len(roster) == 1 and self.nothing_to_balance(roster):
            tasks = TaskFactors(roster, np.ones(1), np.ones(1), 1.0)
        else:
            tasks = self.tasks.weigh(roster, probes, clock)
        if not self.limits.by_name:
            return Weights(tasks, tasks.factors, {}, {})
        total, limits, shares = self.limits.weigh(limited, probes.limits, tasks.length, clock)
        return Weights(tasks, tasks.factors / total, limits, shares)

    def read(self, layout: Layout, directions: Directions, measured: Layout) -> Reading:
        """The waiting batches and the norms of their gradient. The host waits here, once.

        `measured` holds the model's own parameters, of which `layout` may hold copies.
        """
        batches, probes = self.accumulation.batches, self.accumulation.probes(self.schedule.clock)
        points = self.limits.gauge.read(measured, bool(probes.limits))
        norms, numbers = layout.read_norms(directions, [batch.values for batch in batches])
        return Reading(batches, probes, numbers, norms, points)

    def commit(self, reading: Reading, rate: float, gain: float = 0.0) -> Step:
        """Learn from a step that has been taken, whose largest learning rate was `rate`.

        `gain` is SGD's step for each unit of a steady gradient, and 0 for other optimizers.
        """
        probes, clock, known = reading.probes, self.schedule.clock, self.tasks.names
        # Lone passes' measurements count together, in the first step that has no such pass.
        lone = any(batch.applied is not None for batch in reading.batches)
        held, probes = (probes.compact(), Probes()) if lone else (Probes(), probes)
        repeated, lone_passes = self._repeated(probes), self.accumulation.held.count
        self.accumulation.held = held
        roster = Roster.merged(known, [batch.weights.roster for batch in reading.batches])
        (losses, logged), weights = reading.losses(roster), reading.weights(roster)
        present = self.tasks.commit(roster, probes, losses, clock, moved=rate > 0)
        limited = {name: found for name in self.limits.by_name if (found := reading.limited(name))}
        means = {name: mean for name, (mean, _) in limited.items()}
        steady, new = gain * weights.tasks.length, roster.names[len(known) :]
        self.limits.commit(means, probes, reading.points, rate, steady, clock, new, held.limits)
        for name in limited:
            self.limits.note_parts(name, reading.parts(name))
        self.schedule.tick(probes.refresh, repeated, lone_passes)
        self._report_unconnected(probes, reading)

        measured = any(task.scale.samples for task in self.tasks.history.gradients.values())
        active = lone or ((measured or self.tasks.fixed) and bool(present.any()))
        limits = {name: latest for name, (_, latest) in limited.items()}
        last = reading.batches[-1]
        if (applied := last.applied) is not None:
            applied = roster.spread(last.weights.roster.names, applied, 0)
        return Step(reading.norms, logged, present, limits, probes, weights, active, applied)

    def saved(self) -> dict[str, Any]:
        own = {"schedule": self.schedule.saved(), "held": self.accumulation.held.saved()}
        return self.tasks.saved() | self.limits.saved() | own

    @staticmethod
    def loaded(
        saved: dict[str, Any], limits: Sequence[Limit], size: GradientSize, given: Settings
    ) -> "Core":
        """The core that was saved. The `given` settings fill in what a checkpoint lacks."""
        schedule = RefreshSchedule.loaded(saved["schedule"])
        tasks = TaskWeights(given.loaded(saved), size, probes_all=schedule.every is not None)
        tasks.load(saved)
        core = Core(tasks, LimitSet.loaded(saved, limits), schedule)
        if "held" in saved:
            core.accumulation.held = Probes.loaded(saved["held"])
        return core

    @staticmethod
    def require_loadable(
        saved: dict[str, Any], limits: Sequence[Limit], size: GradientSize
    ) -> None:
        """Raise what `loaded` would. That sets the limits' sides, so it is tried on copies."""
        core = Core.loaded(saved, [copy.copy(limit) for limit in limits], size, Settings())
        core.restarted()  # It checks the settings.

    def _repeated(self, probes: Probes) -> int:
        """How many of the measured losses have been measured since the last refresh began."""
        known, limits = self.tasks.history.gradients, self.limits.by_name
        before = [known[name].measured_at for name in probes.tasks if name in known]
        before += [limits[name].scales.probed_at for name in probes.limits]
        return sum(clock >= self.schedule.last for clock in before)

    def _report_unconnected(self, probes: Probes, reading: Reading) -> None:
        """Warn once of a gradient that was put on tensors which no loss leads to."""
        found, history = probes.tasks.values(), self.tasks.history
        if self._warned or not found or history.owners or not reading.norm:
            return
        limited = any(own.scales.values.any() for own in self.limits.by_name.values())
        if not limited and not any(own.connected for own in found):
            self._warned = True
            warn(
                "The optimizer's tensors have a gradient, but no loss depends on them, so nothing "
                "is balanced or limited. If they are master copies, as under DeepSpeed, name the "
                "model's own: Balancer(optimizer, params=model.parameters())."
            )
