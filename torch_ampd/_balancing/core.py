"""Choosing the factor on each loss of a batch, and learning from the steps that were taken."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._balancing.accumulation import Accumulation
from torch_ampd._balancing.records import Averaging, Reading, Step, Weights, mean
from torch_ampd._constraints.limit import Limit
from torch_ampd._core.checks import flag, integer, number
from torch_ampd._core.notices import warn
from torch_ampd._limits.limit_set import LimitSet
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.schedule import RefreshSchedule
from torch_ampd._parameters.blocks import Directions
from torch_ampd._parameters.layout import Layout
from torch_ampd._parameters.ranks import Entry
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.preference import read_preference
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
        limits: Sequence[Limit],
        size: GradientSize,
        preference: Any,
        pull: Any,
        normalize: Any,
        refresh_every: Any,
    ) -> "Core":
        """The core of a new run. It checks the user's settings."""
        every = None if refresh_every is None else integer("refresh_every", refresh_every)
        tasks = TaskWeights(
            read_preference(preference),
            number("pull", pull, finite=False),
            flag("normalize", normalize),
            size,
        )
        return Core(tasks, LimitSet(limits), RefreshSchedule(every))

    def restarted(self) -> "Core":
        """A core with the same settings, which has learned nothing."""
        tasks, limits = self.tasks, list(self.limits.given.values())
        settings = tasks.preference, tasks.pull, tasks.normalize, self.schedule.every
        return Core.start(limits, tasks.size, *settings)

    def follow(self, layout: Layout) -> bool:
        """Take note of the parameters' present layout, and say whether it is a new one."""
        if layout is self.layout:
            return False
        # Parameters that have been thawed, added or resized change the tasks' gradients.
        self.schedule.requested |= self.layout is not None
        self.layout = layout
        return True

    def preferences(self, entries: Mapping[str, Entry | None]) -> dict[str, float]:
        """The preference for each task so far, and for each among a batch's entries."""
        limits = self.limits.by_name
        return self.tasks.preferences({n: own for n, own in entries.items() if n not in limits})

    def nothing_to_balance(self, preference: dict[str, float]) -> bool:
        return (
            self.tasks.size.keeps_a_lone_task and len(preference) == 1 and not self.limits.by_name
        )

    def weigh(
        self,
        names: Collection[str],
        limited: Mapping[str, GroupValues],
        preference: dict[str, float],
        probes: Probes,
    ) -> Weights:
        """The weights of a batch with these entries, among them the `limited` ones."""
        if self.nothing_to_balance(preference):
            return Weights(dict.fromkeys(preference, 1.0), dict.fromkeys(preference, 1.0), {})
        tasks = self.tasks.weigh(names, preference, probes, self.schedule.clock)
        total, limits = self.limits.weigh(limited, probes.limits, tasks.length, self.schedule.clock)
        factors = {name: factor / total for name, factor in tasks.factors.items()}
        return Weights(tasks.shares, factors, limits, tasks.length)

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
        values, probes, clock = reading.values(), reading.probes, self.schedule.clock
        # Lone passes' measurements count together, in the first step that has no such pass.
        lone = any(batch.applied is not None for batch in reading.batches)
        held, probes = (probes.compact(), Probes()) if lone else (Probes(), probes)
        repeated, lone_passes = self._repeated(probes), self.accumulation.held.count
        self.accumulation.held = held
        limited = {n: reading.limited(n, values.pop(n)) for n in self.limits.by_name if n in values}
        # The tasks' values stay plain numbers: a tensor each would cost more than a small update.
        given = {n: [x for r in own for x in r if not math.isnan(x)] for n, own in values.items()}
        losses = {name: mean(own) for name, own in given.items()}
        preference = {name: x for batch in reading.batches for name, x in batch.preference.items()}
        new = self.tasks.commit(preference, probes, losses, clock, moved=rate > 0)
        means = {name: own for name, (own, _) in limited.items()}
        weights = reading.weights()
        self.limits.commit(
            means, probes, reading.points, rate, gain * weights.length, clock, new, held.limits
        )
        for name in limited:
            self.limits.note_parts(name, reading.parts(name))
        self.schedule.tick(probes.refresh, repeated, lone_passes)
        self._report_unconnected(probes, reading)

        known, logged = self.tasks.history.losses, reading.batches[-1].logged
        active = any(
            own.scale.samples and own.active(losses.get(name, math.nan))
            for name, own in known.items()
        )
        losses = {name: logged(own) for name, own in given.items()} if logged else {}
        limits = {name: own for name, (_, own) in limited.items()}
        applied = reading.batches[-1].applied
        return Step(reading.norms, losses, limits, probes, weights, active or lone, applied)

    def saved(self) -> dict[str, Any]:
        own = {"schedule": self.schedule.saved(), "held": self.accumulation.held.saved()}
        return self.tasks.saved() | self.limits.saved() | own

    @staticmethod
    def loaded(saved: dict[str, Any], limits: Sequence[Limit], size: GradientSize) -> "Core":
        schedule = RefreshSchedule.loaded(saved["schedule"])
        core = Core(TaskWeights.loaded(saved, size), LimitSet.loaded(saved, limits), schedule)
        if "held" in saved:
            core.accumulation.held = Probes.loaded(saved["held"])
        return core

    @staticmethod
    def require_loadable(
        saved: dict[str, Any], limits: Sequence[Limit], size: GradientSize
    ) -> None:
        """Raise what `loaded` would. That sets the limits' sides, so it is tried on copies."""
        core = Core.loaded(saved, [copy.copy(limit) for limit in limits], size)
        core.restarted()  # It checks the settings.

    def _repeated(self, probes: Probes) -> int:
        """How many of the measured losses have been measured since the last refresh began."""
        known, limits = self.tasks.history.losses, self.limits.by_name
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
