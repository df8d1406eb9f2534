"""All that decides the tasks' factors, and how it learns from a step."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch_ampd._core.host import floats
from torch_ampd._measuring.measurement import Probes, Request
from torch_ampd._parameters.ranks import Entry
from torch_ampd._weighting import qp
from torch_ampd._weighting.factors import TaskFactors, task_shares
from torch_ampd._weighting.gradient_size import GradientSize
from torch_ampd._weighting.history import SHARED, History
from torch_ampd._weighting.preference import Preference, by_task, read_preference, report_unknown
from torch_ampd._weighting.scales import DIP, SPIKE
from torch_ampd._weighting.starvation import Starvation


class _Estimate(NamedTuple):
    """The history with a step's probes in it, and what holds for that step alone."""

    history: History
    corrections: dict[str, float]
    divisors: dict[str, float]


class TaskWeights:
    """`requests` and `weigh` change no state, and `commit` does.

    Attributes:
        names: Every task so far, in order.
        preference: The user's own dict or list, which they may change in place.
    """

    def __init__(
        self, preference: Preference, pull: float, normalize: bool, size: GradientSize
    ) -> None:
        self.preference, self.pull, self.normalize, self.size = preference, pull, normalize, size
        self.names: list[str] = []
        self.history, self._starvation = History(), Starvation()
        self._checked: Preference = None
        self._awaited: dict[str, int] = {}  # See `report_unknown`.
        # The latest estimate and what it was made from, so that a step solves its QP once.
        self._latest: tuple[Probes, dict[str, float], _Estimate] | None = None

    def preferences(self, entries: Mapping[str, Entry | None]) -> dict[str, float]:
        """The preference for each task so far, and for each of a batch's `entries`."""
        if self.preference != self._checked:
            self._checked = read_preference(self.preference)
        tasks = dict.fromkeys([*self.names, *entries], 1.0)
        if self._checked is None:
            return tasks
        trained = {name for name, own in entries.items() if own is None or own.differentiable}
        return by_task(self._checked, list(tasks), trained | self.history.losses.keys())

    def requests(
        self, entries: Mapping[str, Entry], earlier: Probes, refresh: bool, last: int, recheck: bool
    ) -> dict[str, Request]:
        """Those of a batch's tasks that need a probe, after the step's `earlier` ones.

        `last` is the step of the last refresh, and `recheck` says whether the budget has room.
        """
        known = self.history.losses
        samples = max((own.scale.samples for own in known.values()), default=0)
        wanted = {
            name: entry
            for name, entry in entries.items()
            if not (name in earlier.tasks and earlier.tasks[name].norms)
            and (refresh or name not in known or known[name].wants_probe(last, recheck, samples))
        }
        if not wanted:
            return {}
        requests = {}
        values = floats([entry.value.detach().view(-1) for entry in wanted.values()])
        for (name, entry), value in zip(wanted.items(), values, strict=True):
            own = known.get(name)
            first_look = name not in earlier.tasks and (refresh or own is None)
            if first_look or self.history.active(name, value):
                scale = own.expected_norm() if own else 0.0
                requests[name] = Request(entry, value, scale, self.history.private(name))
        return requests

    def weigh(
        self, present: Collection[str], preference: dict[str, float], probes: Probes, clock: int
    ) -> TaskFactors:
        """The factors for a batch that has the entries `present`."""
        history, corrections, divisors = self._estimate(probes, preference, clock)
        tasks = {
            n: own for n, own in history.losses.items() if own.scale.samples and n in preference
        }
        shares = task_shares(
            preference, {name: corrections.get(name, own.correction) for name, own in tasks.items()}
        )
        scales = {name: divisors.get(name, own.scale.value) for name, own in tasks.items()}
        unmeasured = [name for name in present if name in preference and name not in tasks]
        return self.size.factors(shares, scales, unmeasured, preference, history, self.normalize)

    def commit(
        self,
        preference: dict[str, float],
        probes: Probes,
        losses: Mapping[str, float],
        clock: int,
        *,
        moved: bool,
    ) -> list[str]:
        """Learn from the step at `clock`, given each task's mean loss. Returns the new tasks."""
        new = [name for name in preference if name not in self.names]
        self.names = self.names + new
        self.history, self._latest = self._estimate(probes, preference, clock).history, None
        active = {}
        for name, own in self.history.losses.items():
            value = losses.get(name, math.nan)
            own.record(value, clock)
            if own.active(value) or (value == 0 and not clock):  # A distance starts at 0.
                active[name] = value
        if self.normalize and moved and len(self.names) > 1:
            self._starvation.observe(active, self.history.losses, preference)
        if isinstance(self._checked, dict):
            report_unknown(self._checked, self.names, new, self._awaited)
        return new

    def saved(self) -> dict[str, Any]:
        return {
            "preference": copy.copy(self.preference),
            "pull": self.pull,
            "normalize": self.normalize,
            "tasks": list(self.names),
            "history": self.history.saved(),
            "starvation": self._starvation.saved(),
        }

    @staticmethod
    def loaded(saved: dict[str, Any], size: GradientSize) -> "TaskWeights":
        new = TaskWeights(saved["preference"], saved["pull"], saved["normalize"], size)
        new.names, new.history = saved["tasks"], History.loaded(saved["history"])
        if "starvation" in saved:
            new._starvation = Starvation.loaded(saved["starvation"])
        return new

    def _estimate(self, probes: Probes, preference: dict[str, float], clock: int) -> _Estimate:
        if not probes.tasks:
            return _Estimate(self._with_normals(probes), {}, {})
        latest = self._latest
        if latest is None or latest[1] != preference or not _same_tasks(latest[0], probes):
            latest = self._latest = probes, preference, self._solve(probes, preference, clock)
        return latest[2]

    def _with_normals(self, probes: Probes) -> History:
        return self.history.with_normals(probes.normals) if probes.normals else self.history

    def _solve(self, probes: Probes, preference: dict[str, float], clock: int) -> _Estimate:
        before = self.history.losses
        history = self._with_normals(probes).observe(probes.tasks, clock, self.size.anchored)
        divisors = {
            name: max(own.scale.value, own.scale.recent[-1] / SPIKE)
            for name, found in probes.tasks.items()
            if found.norms and (own := history.losses[name])
        }
        # A task with next to no gradient on shared parameters would win the QP, and stall the rest.
        names = [
            name
            for name, divisor in divisors.items()
            if preference.get(name)
            and history.shared_norm(probes.tasks[name]) > self.normalize * DIP * divisor
        ]
        if len(names) < 2:
            return _Estimate(history, {}, divisors)
        shared = {b: own for b, own in probes.metric.items() if history.owners.get(b, "") is SHARED}
        scales = [divisors[name] if self.normalize else 1.0 for name in names]
        terms = qp.qp_terms([probes.tasks[name] for name in names], scales, shared)
        found = len(names) * qp.qp_weights(*terms, self.pull)
        corrections = dict(zip(names, found.tolist(), strict=True))
        for name, correction in corrections.items():
            own = history.losses[name]
            rate = max(before.get(name, own).rate(clock), 1 / own.scale.samples)
            own.correction += rate * (correction - own.correction)
        return _Estimate(history, corrections, divisors)


def _same_tasks(first: Probes, second: Probes) -> bool:
    """Whether both hold the very same measurements of tasks, in the same metric."""
    same = list(first.tasks) == list(second.tasks) and first.metric is second.metric
    same &= first.normals.keys() == second.normals.keys()
    return same and all(own is second.tasks[name] for name, own in first.tasks.items())
