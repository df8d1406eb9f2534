"""All that decides the tasks' factors, and how it learns from a step."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_ampd._measuring.measurement import Probes
from torch_ampd._utils.columns import Mask, Vector
from torch_ampd._weighting import older_tasks, task_table
from torch_ampd._weighting.corrections import corrections
from torch_ampd._weighting.evidence import Evidence
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.history import GradientHistory, History
from torch_ampd._weighting.loss_statistics import LossLog, LossStatistics
from torch_ampd._weighting.preference import Preference, by_task, read_preference, report_unknown
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import JUMP, SETTLED, SPIKE
from torch_ampd._weighting.starvation import Starvation
from torch_ampd._weighting.task_factors import TaskFactors, fixed_factors, task_factors
from torch_ampd._weighting.task_settings import Settings

# More tasks than this are a crowd. Probing each would take too long, so only a sample is probed,
# unless the user asks for all.
_CROWD = 64


class _Estimate(NamedTuple):
    """The state as it would be with a step's probes, before that step has been taken."""

    history: History
    losses: LossStatistics
    outliers: Mapping[str, float] = {}  # The least divisor of each probed task, in this step alone.
    corrections: Mapping[str, float] = {}  # The QP's fresh corrections, for this step alone.


class TaskWeights:
    """The owner of all that decides the tasks' factors.

    `roster` and `weigh` change nothing but caches, so a batch that is never stepped on leaves no
    mark. `commit` and `observe` learn.

    Attributes:
        settings: The user's settings. The user may change their preference in place.
        size: What the optimizer needs of the combined gradient's length.
        probes_all: Whether every task is to be probed, however many there are.
        names: Every task so far, in order.
        history: What the probes have shown.
        evidence: What the observations have shown.
    """

    def __init__(self, settings: Settings, size: GradientSize, probes_all: bool) -> None:
        self.settings, self.size = settings, size
        self.probes_all = probes_all or settings.weighting is not None
        self.names: tuple[str, ...] = ()
        self.history = History()
        self.evidence = Evidence.empty(0)
        self._log = LossLog(LossStatistics.empty(0), [])
        self._starvation = Starvation.start()
        self._awaited: dict[str, int] = {}  # See `report_unknown`.
        # The attributes below are caches. Some keep the inputs beside the result, to compare.
        self._checked_preference: Preference = None
        self._roster: tuple[Any, Roster] = None, Roster({})
        self._factors: TaskFactors | None = None
        self._idle_values: Vector | None = None
        self._solved: tuple[Probes, Roster, _Estimate] | None = None

    @property
    def fixed(self) -> bool:
        """Whether the factors are the user's own. The history is then that of their sum."""
        return self.settings.max_reweight == 1

    @property
    def keeps_a_lone_task(self) -> bool:
        """Whether a run's only task has the factor 1, so that it need not be probed."""
        return not self.size.unit_norm or self.settings.max_reweight is not None

    @property
    def losses(self) -> LossStatistics:
        """The statistics of the tasks' losses, up to the latest step."""
        return self._log.current()

    @property
    def any_measured(self) -> bool:
        """Whether some task is known to have a gradient, or none needs to be."""
        return self.fixed or any(task.scale.samples for task in self.history.gradients.values())

    def crowded(self, roster: Roster) -> bool:
        """Whether there are so many tasks that only a sample of them is probed."""
        return len(roster.names) > _CROWD and not self.probes_all

    def roster(self, named: Sequence[str], constant: Collection[str] = ()) -> Roster:
        """The roster of the tasks so far and those `named` in a batch.

        The losses that are `constant` in the batch do not count as trained, unless they were
        before.
        """
        if self.settings.preference != self._checked_preference:
            self._checked_preference = read_preference(self.settings.preference)
        key = self._checked_preference, self.names, named, constant, self.history.gradients.keys()
        made_from, roster = self._roster
        if key != made_from:
            tasks = dict.fromkeys([*self.names, *named], 1.0)
            trained = set(named).difference(constant).union(self.history.gradients)
            if self._checked_preference is not None:
                tasks = by_task(self._checked_preference, list(tasks), trained)
            same = tuple(tasks) == roster.names and trained == roster.trained
            if not same or list(tasks.values()) != roster.preference.tolist():
                roster = Roster(tasks, trained)
            self._roster = key, roster
        return roster

    def weigh(self, roster: Roster, probes: Probes, clock: int) -> TaskFactors:
        """The factors for the step at `clock`, given the `probes` that it has run."""
        if probes.tasks:
            return self._weigh(roster, self._estimate(probes, roster, clock))
        if self._factors is None or self._factors.roster is not roster:
            losses = self._log.statistics.widened(len(roster))
            self._factors = self._weigh(roster, _Estimate(self.history, losses))
        return self._factors

    def commit(
        self, roster: Roster, probes: Probes, losses: Vector, clock: int, *, moved: bool
    ) -> Mask:
        """Learn from the step at `clock`, and return which tasks are likely to have had a gradient.

        `losses` `(tasks,)` has each task's mean loss in the step, or NaN. `moved` says whether the
        learning rate was above 0.
        """
        new_tasks = roster.names[len(self.names) :]
        if probes.tasks or new_tasks:
            self._take_in_probes(roster, probes, clock, moved)
        elif probes.normals:
            self.history = self.history.with_normals(probes.normals)
        self._solved = None
        if self._idle_values is None:
            self._idle_values = self._read_idle_values(roster)
        active = np.isfinite(losses) & (losses != self._idle_values)
        if not clock:
            self._starvation.note_start(losses)
        jumped = self._log.add(np.where(active, losses, np.nan))
        if jumped.any() and not self.crowded(roster):
            self._note_jumps(roster, jumped, moved)
        # A task of a crowd has no factor until its loss has been taken in.
        if self._log.due or (self.crowded(roster) and (active > self._log.statistics.count).any()):
            self._take_in_losses(roster, moved)
        if isinstance(self._checked_preference, dict):
            report_unknown(self._checked_preference, self.names, new_tasks, self._awaited)
        return active

    def observe(self, values: Mapping[str, float], clock: int) -> None:
        """Take in values on validation data, by the names of tasks that the run has had."""
        by_place = np.array([values.get(name, math.nan) for name in self.names])
        self.evidence.observe(by_place, self._log.current(), clock)
        self._factors = None

    def saved(self) -> dict[str, Any]:
        return self.settings.saved() | {
            "tasks": list(self.names),
            "history": self.history.saved(),
            "losses": self._log.saved(),
            "evidence": self.evidence.saved() if self.evidence.observed.any() else None,
            "starvation": self._starvation.saved(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Restore what `saved` returned, into a new object that has the checkpoint's settings."""
        saved = saved if "losses" in saved else saved | older_tasks.from_format_3(saved)
        self.names = tuple(saved["tasks"])
        self.history = History.loaded(saved["history"])
        self._log = LossLog.loaded(saved["losses"])
        self._starvation = Starvation.loaded(saved["starvation"])
        evidence = saved["evidence"]
        self.evidence = Evidence.loaded(evidence) if evidence else Evidence.empty(len(self.names))

    def _weigh(self, roster: Roster, estimate: _Estimate) -> TaskFactors:
        history, losses, outliers, fresh_corrections = estimate
        if self.fixed:
            return fixed_factors(roster, history, self.size)
        table = task_table.of_probed(history, roster, losses, outliers, fresh_corrections)
        crowded = self.crowded(roster)
        if crowded:
            table = task_table.of_crowd(table, losses)
        evidence = None
        if self.evidence.observed.any():
            evidence = self.evidence.widened(len(roster)).multipliers(losses)
        return task_factors(roster, table, history, evidence, self.settings, self.size, crowded)

    def _take_in_probes(self, roster: Roster, probes: Probes, clock: int, moved: bool) -> None:
        """Keep the estimate that the step's probes gave, and make room for any new tasks."""
        estimate = self._estimate(probes, roster, clock)
        self._take_in_losses(roster, moved)
        self.names = roster.names
        self.history = estimate.history
        self._idle_values = None
        self._log = LossLog(estimate.losses, [])
        self.evidence = self.evidence.widened(len(roster))
        self._starvation.widen(len(roster))

    def _take_in_losses(self, roster: Roster, moved: bool) -> None:
        """Add the waiting losses to the statistics, so that the next factors follow them."""
        waiting = self._log.waiting
        self._log = LossLog(self._log.current(), [])
        self._factors = None
        equal_say = self.settings.normalize and self.settings.max_reweight is None
        if waiting and moved and equal_say and 1 < len(self.names) <= _CROWD:
            self._starvation.observe(np.array(waiting), self.history, roster)

    def _note_jumps(self, roster: Roster, jumped: Mask, moved: bool) -> None:
        """Ask for probes of the tasks that `jumped`.

        A jump among a task's first values shows an outlier, so that task's statistics start again.
        """
        for place in np.flatnonzero(jumped):
            if (task := self.history.gradients.get(roster.names[place])) is not None:
                task.jumped = True
        young = jumped & (self._log.current().count <= SETTLED)
        if young.any():
            self._take_in_losses(roster, moved)
            self._log = LossLog(self._log.statistics.restarted(young), [])

    def _read_idle_values(self, roster: Roster) -> Vector:
        """For each task, the value of its loss that marks a batch with no gradient."""
        probed = self.history.gradients
        values = [probed[name].idle_value if name in probed else 0.0 for name in roster.names]
        return np.array(values, dtype=np.float64)  # `None` becomes NaN, which equals no loss.

    def _estimate(self, probes: Probes, roster: Roster, clock: int) -> _Estimate:
        """The result of `_solve`, which is kept since `weigh` and `commit` both need it."""
        solved = self._solved
        if solved is None or solved[1] is not roster or not _same_tasks(solved[0], probes):
            solved = self._solved = probes, roster, self._solve(probes, roster, clock)
        return solved[2]

    def _solve(self, probes: Probes, roster: Roster, clock: int) -> _Estimate:
        """Add the probes to a copy of the history, and solve for the corrections."""
        before = self.history.gradients
        losses = self._log.current().widened(len(roster))
        history = self.history.with_normals(probes.normals)
        if self.fixed:
            return _Estimate(history.observe(probes.tasks, {}, clock, self.size.anchored), losses)
        news = task_table.loss_news(history, roster, losses)
        history = history.observe(probes.tasks, news, clock, self.size.anchored)
        # An earlier batch of the step may have brought a new task that this one lacks.
        names = [
            name for name, probe in probes.tasks.items() if probe.norms and name in roster.place
        ]
        probed = {name: history.gradients[name] for name in names}
        rescaled = [name for name in names if _has_new_units(before.get(name), probed[name])]
        if rescaled:
            losses = losses.restarted(roster.spread(rescaled, np.ones(len(rescaled)), 0) > 0)
            for name in rescaled:
                probed[name].loss_noise = 0.0

        outliers = {name: task.scale.recent[-1] / SPIKE for name, task in probed.items()}
        scales = {name: max(task.scale.value, outliers[name]) for name, task in probed.items()}
        fresh_corrections = {}
        if not self.crowded(roster):
            fresh_corrections = corrections(probes, scales, history, roster, self.settings)
        for name, correction in fresh_corrections.items():
            task = probed[name]
            rate = max(before.get(name, task).rate(clock), 1 / task.scale.samples)
            task.correction += rate * (correction - task.correction)
        return _Estimate(history, losses, outliers, fresh_corrections)


def _has_new_units(before: GradientHistory | None, after: GradientHistory) -> bool:
    """Whether a probe has confirmed that a gradient jumped along with its loss."""
    if before is None or not (before.jumped and before.scale.samples):
        return False
    return not 1 / JUMP < after.scale.value / before.scale.value < JUMP


def _same_tasks(first: Probes, second: Probes) -> bool:
    """Whether two sets of probes have the very same measurements of tasks, in the same metric."""
    same = list(first.tasks) == list(second.tasks) and first.metric is second.metric
    same &= first.normals.keys() == second.normals.keys()
    return same and all(probe is second.tasks[name] for name, probe in first.tasks.items())
