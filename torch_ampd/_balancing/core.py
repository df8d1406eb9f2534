"""All that decides the factor on each loss, and that a checkpoint must hold of it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._balancing.accumulation import Accumulation
from torch_ampd._balancing.records import Averaging, Reading, Weights
from torch_ampd._constraints.limit import Limit
from torch_ampd._limits.limit_set import LimitSet
from torch_ampd._measuring.measurement import Probes
from torch_ampd._measuring.schedule import RefreshSchedule
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.checks import integer
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.task_factors import TaskFactors
from torch_ampd._weighting.task_settings import Settings
from torch_ampd._weighting.task_weights import TaskWeights


class Core:
    """The state that the engine works on.

    Attributes:
        tasks: What decides the tasks' factors.
        limits: What decides the limits' factors.
        schedule: When the gradients are to be measured. Its `clock` counts the steps.
        accumulation: The batches that wait for the next step.
        layout: The parameters that the gradients were last measured on.
        averaging: How the latest batch was averaged with those of other ranks.
        lone_pass_reason: Why the latest refresh ran lone passes, or nothing if it did not.
    """

    def __init__(self, tasks: TaskWeights, limits: LimitSet, schedule: RefreshSchedule) -> None:
        self.tasks, self.limits, self.schedule = tasks, limits, schedule
        limits.momentum = not tasks.size.line_search
        self.accumulation = Accumulation()
        self.layout: Layout | None = None
        self.averaging: Averaging | None = None
        self.lone_pass_reason = ""
        self._blocks: list[list[int]] | None = None  # Each one's index and size, in that layout.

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
        blocks = [[block.index, block.size] for block in layout.blocks]
        self.schedule.requested |= self._blocks not in (None, blocks)
        self.layout, self._blocks = layout, blocks
        return True

    def nothing_to_balance(self, roster: Roster) -> bool:
        """Whether the factors are known without any probe."""
        tasks = self.tasks
        lone = len(roster.names) == 1 and tasks.keeps_a_lone_task
        return (lone or tasks.fixed) and not self.limits.by_name

    def weigh(self, roster: Roster, limited: Mapping[str, GroupValues], probes: Probes) -> Weights:
        """The weights of a batch, given its `limited` entries. It changes no state."""
        clock = self.schedule.clock
        if len(roster.names) == 1 and self.nothing_to_balance(roster):
            tasks = TaskFactors(roster, np.ones(1), np.ones(1), 1.0)
        else:
            tasks = self.tasks.weigh(roster, probes, clock)
        if not self.limits.by_name:
            return Weights(roster, tasks, tasks.factors, {}, {})
        total, limits, shares = self.limits.weigh(limited, probes.limits, tasks.length, clock)
        return Weights(roster, tasks, tasks.factors / total, limits, shares)

    def commit_limits(
        self, reading: Reading, probes: Probes, rate: float, steady: float, new: Collection[str]
    ) -> dict[str, GroupValues]:
        """Call `LimitSet.commit` for a step with these `new` tasks, and give the values to log."""
        limits, pending = self.limits, self.accumulation.lone_probes.limits
        in_step = {name: pair for name in limits.by_name if (pair := reading.limited(name))}
        means = {name: mean for name, (mean, _) in in_step.items()}
        limits.commit(
            means, probes, reading.points, rate, steady, self.schedule.clock, new, pending
        )
        for name in in_step:
            limits.note_parts(name, reading.parts(name))
        return {name: latest for name, (_, latest) in in_step.items()}

    def measured_again(self, probes: Probes) -> int:
        """How many of the measured losses have been measured since the last refresh began."""
        tasks, limits = self.tasks.history.gradients, self.limits.by_name
        before = [tasks[name].measured_at for name in probes.tasks if name in tasks]
        before += [limits[name].scales.probed_at for name in probes.limits]
        return sum(clock >= self.schedule.last for clock in before)

    def saved(self) -> dict[str, Any]:
        measuring = {
            "schedule": self.schedule.saved(),
            "blocks": self._blocks,
            "lone_pass_reason": self.lone_pass_reason,
        }
        return self.tasks.saved() | self.limits.saved() | self.accumulation.saved() | measuring

    @staticmethod
    def loaded(
        saved: dict[str, Any], limits: Sequence[Limit], size: GradientSize, given: Settings
    ) -> "Core":
        """The core that was saved. The `given` settings fill in what a checkpoint lacks."""
        schedule = RefreshSchedule.loaded(saved["schedule"])
        tasks = TaskWeights(given.loaded(saved), size, probes_all=schedule.every is not None)
        tasks.load(saved)
        core = Core(tasks, LimitSet.loaded(saved, limits), schedule)
        core.accumulation.load(saved)
        core._blocks = saved.get("blocks")
        core.lone_pass_reason = saved.get("lone_pass_reason", "")
        return core
