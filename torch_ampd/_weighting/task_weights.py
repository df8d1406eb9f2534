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

# With more tasks than this, only a sample of them is probed, unless the user asks for all.
_CROWD = 64


class _Estimate(NamedTuple):
    """What is known with a step's probes, and what holds for that step alone."""

    history: History
    losses: LossStatistics
    outliers: Mapping[str, float] = {}
    corrections: Mapping[str, float] = {}


class TaskWeights:
    """`roster` and `weigh` change no state, and `commit` and `observe` do.

    Attributes:
        settings: Its preference is the user's own dict or list, which they may change in place.
        probes_all: Whether the user has asked for every task to be probed.
        names: Every task so far, in order.
    """

    def __init__(self, settings: Settings, size: GradientSize, probes_all: bool) -> None:
        self.settings, self.size = settings, size
        self.probes_all = probes_all or settings.weighting is not None
        self.names: tuple[str, ...] = ()
        self.history, self.evidence = History(), Evidence.empty(0)
        self._log, self._starvation = LossLog(LossStatistics.empty(0), []), Starvation.start()
        self._awaited: dict[str, int] = {}  # See `report_unknown`.
        # The rest only saves work. Each result is kept with what it was made from.
        self._checked: Preference = None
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
        return self._log.current()

    @property
    def any_measured(self) -> bool:
        """Whether some task is known to have a gradient, or none needs to be."""
        return self.fixed or any(task.scale.samples for task in self.history.gradients.values())

    def crowded(self, roster: Roster) -> bool:
        return len(roster.names) > _CROWD and not self.probes_all

    def roster(self, named: Sequence[str], constant: Collection[str] = ()) -> Roster:
        """The tasks so far, with those `named` in a batch, of which some may be `constant`."""
        if self.settings.preference != self._checked:
            self._checked = read_preference(self.settings.preference)
        key = self._checked, self.names, named, constant, self.history.gradients.keys()
        made_from, roster = self._roster
        if key != made_from:
            tasks = dict.fromkeys([*self.names, *named], 1.0)
            trained = set(named).difference(constant).union(self.history.gradients)
            if self._checked is not None:
                tasks = by_task(self._checked, list(tasks), trained)
            same = tuple(tasks) == roster.names and trained == roster.trained
            if not same or list(tasks.values()) != roster.preference.tolist():
                roster = Roster(tasks, trained)
            self._roster = key, roster
        return roster

    def weigh(self, roster: Roster, probes: Probes, clock: int) -> TaskFactors:
        """The factors, given the `probes` of the coming step."""
        if probes.tasks:
            return self._weigh(roster, self._estimate(probes, roster, clock))
        if self._factors is None or self._factors.roster is not roster:
            losses = self._log.statistics.widened(len(roster))
            self._factors = self._weigh(roster, _Estimate(self.history, losses))
        return self._factors

    def commit(
        self, roster: Roster, probes: Probes, losses: Vector, clock: int, *, moved: bool
    ) -> Mask:
        """Learn from the step at `clock`, given each task's mean loss or NaN.

        Returns which tasks are likely to have had a gradient.
        """
        new = roster.names[len(self.names) :]
        if probes.tasks or new:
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
        if isinstance(self._checked, dict):
            report_unknown(self._checked, self.names, new, self._awaited)
        return active

    def observe(self, values: Mapping[str, float], clock: int) -> None:
        """Take in some known tasks' values on validation data."""
        given = np.array([values.get(name, math.nan) for name in self.names])
        self.evidence.observe(given, self._log.current(), clock)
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
        """Call it on a new object, which has the checkpoint's settings."""
        saved = saved if "losses" in saved else saved | older_tasks.from_format_3(saved)
        self.names, self.history = tuple(saved["tasks"]), History.loaded(saved["history"])
        self._log = LossLog.loaded(saved["losses"])
        self._starvation = Starvation.loaded(saved["starvation"])
        evidence = saved["evidence"]
        self.evidence = Evidence.loaded(evidence) if evidence else Evidence.empty(len(self.names))

    def _weigh(self, roster: Roster, estimate: _Estimate) -> TaskFactors:
        history, losses, outliers, fresh = estimate
        if self.fixed:
            return fixed_factors(roster, history, self.size)
        table = task_table.of_probed(history, roster, losses, outliers, fresh)
        if crowded := self.crowded(roster):
            table = task_table.of_crowd(table, losses)
        evidence = None
        if self.evidence.observed.any():
            evidence = self.evidence.widened(len(roster)).multipliers(losses)
        return task_factors(roster, table, history, evidence, self.settings, self.size, crowded)

    def _take_in_probes(self, roster: Roster, probes: Probes, clock: int, moved: bool) -> None:
        estimate = self._estimate(probes, roster, clock)
        self._take_in_losses(roster, moved)
        self.names, self.history, self._idle_values = roster.names, estimate.history, None
        self._log, self.evidence = LossLog(estimate.losses, []), self.evidence.widened(len(roster))
        self._starvation.widen(len(roster))

    def _take_in_losses(self, roster: Roster, moved: bool) -> None:
        waiting = self._log.waiting
        self._log, self._factors = LossLog(self._log.current(), []), None
        settings, tasks = self.settings, len(self.names)
        equal_say = settings.normalize and settings.max_reweight is None
        if waiting and moved and equal_say and 1 < tasks <= _CROWD:
            self._starvation.observe(np.array(waiting), self.history, roster)

    def _note_jumps(self, roster: Roster, jumped: Mask, moved: bool) -> None:
        """Ask for probes of those tasks. A jump among a task's first values marks an outlier."""
        for place in np.flatnonzero(jumped):
            if (task := self.history.gradients.get(roster.names[place])) is not None:
                task.jumped = True
        if (young := jumped & (self._log.current().count <= SETTLED)).any():
            self._take_in_losses(roster, moved)
            self._log = LossLog(self._log.statistics.restarted(young), [])

    def _read_idle_values(self, roster: Roster) -> Vector:
        found = self.history.gradients
        values = [found[name].idle_value if name in found else 0.0 for name in roster.names]
        return np.array(values, dtype=np.float64)  # `None` becomes NaN, which equals no loss.

    def _estimate(self, probes: Probes, roster: Roster, clock: int) -> _Estimate:
        solved = self._solved
        if solved is None or solved[1] is not roster or not _same_tasks(solved[0], probes):
            solved = self._solved = probes, roster, self._solve(probes, roster, clock)
        return solved[2]

    def _solve(self, probes: Probes, roster: Roster, clock: int) -> _Estimate:
        before, losses = self.history.gradients, self._log.current().widened(len(roster))
        history = self.history.with_normals(probes.normals)
        if self.fixed:
            return _Estimate(history.observe(probes.tasks, {}, clock, self.size.anchored), losses)
        news = task_table.loss_news(history, roster, losses)
        history = history.observe(probes.tasks, news, clock, self.size.anchored)
        # An earlier batch of the step may have brought a new task that this one lacks.
        names = [n for n, found in probes.tasks.items() if found.norms and n in roster.place]
        probed = {name: history.gradients[name] for name in names}
        if rescaled := [name for name in names if _has_new_units(before.get(name), probed[name])]:
            losses = losses.restarted(roster.spread(rescaled, np.ones(len(rescaled)), 0) > 0)
            for name in rescaled:
                probed[name].loss_noise = 0.0

        outliers = {name: task.scale.recent[-1] / SPIKE for name, task in probed.items()}
        scales = {name: max(task.scale.value, outliers[name]) for name, task in probed.items()}
        fresh = {}
        if not self.crowded(roster):
            fresh = corrections(probes, scales, history, roster, self.settings)
        for name, correction in fresh.items():
            task = probed[name]
            rate = max(before.get(name, task).rate(clock), 1 / task.scale.samples)
            task.correction += rate * (correction - task.correction)
        return _Estimate(history, losses, outliers, fresh)


def _has_new_units(before: GradientHistory | None, after: GradientHistory) -> bool:
    """Whether a probe has confirmed that a gradient jumped along with its loss."""
    if before is None or not (before.jumped and before.scale.samples):
        return False
    return not 1 / JUMP < after.scale.value / before.scale.value < JUMP


def _same_tasks(first: Probes, second: Probes) -> bool:
    """Whether both hold the very same measurements of tasks, in the same metric."""
    same = list(first.tasks) == list(second.tasks) and first.metric is second.metric
    same &= first.normals.keys() == second.normals.keys()
    return same and all(found is second.tasks[name] for name, found in first.tasks.items())
