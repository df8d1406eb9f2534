"""Choosing the factor on each loss of a batch, and learning from the steps that were taken."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_ampd._constraints.limit import Limit
from torch_ampd._core.host import floats
from torch_ampd._optim.minibatch import weighting
from torch_ampd._optim.minibatch.group_scales import Vector
from torch_ampd._optim.minibatch.history import SHARED, History, LossHistory
from torch_ampd._optim.minibatch.limits import group_norms, limit_factors, report_unused
from torch_ampd._optim.minibatch.multipliers import Multipliers
from torch_ampd._optim.minibatch.pace import Pace
from torch_ampd._optim.minibatch.preference import Preference, by_task
from torch_ampd._optim.minibatch.probing import BlockMetric, Measurement, Prober, Request
from torch_ampd._optim.minibatch.scales import DIP, SPIKE
from torch_ampd._optim.minibatch.schedule import RefreshSchedule
from torch_ampd._optim.minibatch.starvation import Starvation
from torch_ampd._optim.ranks import Entry


@dataclass
class Probes:
    """The measurements of the coming step. They count only once that step has been taken."""

    refresh: bool = False
    found: dict[str, Measurement] = field(default_factory=dict)
    metric: dict[int, BlockMetric] = field(default_factory=dict)
    not_finite: list[str] = field(default_factory=list)
    limits: dict[str, Vector] = field(default_factory=dict)  # The norms of the groups' gradients.
    lr: float | None = None  # The largest learning rate, if it was looked at.

    def merged(self, later: "Probes") -> "Probes":
        return Probes(
            self.refresh or later.refresh,
            self.found | {n: g for n, g in later.found.items() if g.norms or n not in self.found},
            later.metric or self.metric,
            self.not_finite + later.not_finite,
            self.limits | later.limits,
            self.lr if later.lr is None else later.lr,
        )


class Weights(NamedTuple):
    """A batch's weights, by name."""

    shares: dict[str, float]  # Of the tasks' normalised gradients.
    tasks: dict[str, float]  # The factors on the losses.
    limits: dict[str, Tensor]  # The factors on the groups' values.


class _Estimate(NamedTuple):
    """The history with a step's probes in it, and what holds for that step alone."""

    history: History
    corrections: dict[str, float]
    divisors: dict[str, float]


class Balancer:
    """Owns all that decides the weights. `probe` and `weigh` change nothing, and `commit` does."""

    def __init__(
        self,
        preference: Preference,
        pull: float,
        normalize: bool,
        schedule: RefreshSchedule,
        limits: Sequence[Limit],
    ) -> None:
        self.preference, self.pull, self.normalize = preference, pull, normalize
        self.schedule, self.history = schedule, History()
        self.limits = {limit.name: Multipliers(limit) for limit in limits}
        self.pace, self.starvation = Pace(), Starvation()
        self.tasks: list[str] = []  # Every task so far, in order.

    def preferences(self, names: Sequence[str]) -> dict[str, float]:
        """The preference for each task so far and each in `names`. Refuses one that lacks any."""
        named = [name for name in names if name not in self.limits]
        return by_task(self.preference, list(dict.fromkeys(self.tasks + named)), named)

    def probe(
        self, entries: dict[str, Entry], earlier: Probes, prober: Callable[[], Prober]
    ) -> Probes:
        """Measure those of a batch's losses that need it, after the step's `earlier` probes."""
        refresh = earlier.refresh or self.schedule.due(len(self.history.losses))
        requests, probes = self._requests(entries, earlier, refresh), Probes(refresh)
        if not requests and not self.limits:
            return probes
        instrument = prober()
        probes.lr = instrument.largest_rate()
        if requests:
            count = len(self.history.losses.keys() | entries.keys() - self.limits.keys())
            for name, found in instrument.probe(requests, count).items():
                if math.isfinite(found.norm) and not math.isinf(found.value):
                    probes.found[name] = found
                else:
                    probes.not_finite.append(name)
            probes.metric = instrument.metric()
        for name, own in self.limits.items():
            entry, due = entries.get(name), refresh or own.scales.wants_probe(self.schedule.last)
            if due and entry and entry.differentiable and name not in earlier.limits:
                norms = group_norms(own, entry, instrument, self.schedule.clock)
                if norms is not None and np.isfinite(norms).all():
                    probes.limits[name] = norms
                elif norms is not None:
                    probes.not_finite.append(name)
        return probes

    def weigh(self, sizes: dict[str, int], preference: dict[str, float], probes: Probes) -> Weights:
        """The weights of a batch whose entries have these numbers of values."""
        history, corrections, divisors = self._estimate(probes, preference)
        measured = {n: own for n, own in history.losses.items() if own.scale.samples}
        tasks = {name: own for name, own in measured.items() if name in preference}
        shares = weighting.task_shares(
            preference, {name: corrections.get(name, own.correction) for name, own in tasks.items()}
        )
        scales = {name: divisors.get(name, own.scale.value) for name, own in measured.items()}
        factors = weighting.with_floor(shares, set(history.owners.values()))
        if self.normalize:
            factors, length = weighting.normalised_factors(factors, tasks, scales), 1.0
        else:
            length = sum(factors[name] * scales[name] for name in tasks) or 1.0
        for name in sizes.keys() & preference.keys() - tasks.keys():
            # It has no gradient here, but may have one on another optimizer's tensors.
            level = history.losses.get(name, LossHistory()).first_level * self.normalize
            factors[name] = preference[name] / (sum(preference.values()) or 1.0) / (level or 1.0)

        total, limits = limit_factors(self.limits, sizes, probes.limits, self.pace, length)
        return Weights(shares, {name: f / total for name, f in factors.items()}, limits)

    def commit(
        self,
        preference: dict[str, float],
        probes: Probes,
        losses: dict[str, float],
        groups: dict[str, Tensor],
    ) -> None:
        """Learn from a step that was taken, given the mean of each entry and each limit's group."""
        clock, new_tasks = self.schedule.clock, [n for n in preference if n not in self.tasks]
        self.tasks = self.tasks + new_tasks
        self.history = self._estimate(probes, preference).history
        self.schedule.tick(probes.refresh)
        active = {}
        for name, own in self.history.losses.items():
            value = losses.get(name, math.nan)
            own.record(value)
            if own.active(value) or (value == 0 and not clock):  # A distance starts at 0.
                active[name] = value
        self.pace = self.pace.after(self.pace.lr if probes.lr is None else probes.lr)
        if self.normalize and self.pace.lr and len(self.tasks) > 1:
            self.starvation.observe(active, self.history.losses, preference)
        for name, limit in self.limits.items():
            if name in groups:
                limit.update(groups[name].numpy(), probes.limits.get(name), self.pace, clock)
            report_unused(limit, new_tasks, clock + 1)

    def total_scale(self) -> float:
        """About the norm of the summed loss's gradient."""
        return sum(own.scale.value for own in self.history.losses.values()) or 1.0

    def saved(self) -> dict[str, Any]:
        return {
            "preference": self.preference,
            "pull": self.pull,
            "normalize": self.normalize,
            "tasks": list(self.tasks),
            "schedule": self.schedule.saved(),
            "history": self.history.saved(),
            "pace": list(self.pace),
            "starvation": self.starvation.saved(),
            "limits": [limit.saved() for limit in self.limits.values()],
        }

    @staticmethod
    def loaded(saved: dict[str, Any], limits: Sequence[Limit]) -> "Balancer":
        settings = saved["preference"], saved["pull"], saved["normalize"]
        new = Balancer(*settings, RefreshSchedule.loaded(saved["schedule"]), limits)
        new.tasks, new.history = saved["tasks"], History.loaded(saved["history"])
        new.pace = Pace(*saved.get("pace", ()))
        if "starvation" in saved:
            new.starvation = Starvation.loaded(saved["starvation"])
        for own in saved["limits"]:
            new.limits[own["name"]].load(own)
        return new

    def _requests(
        self, entries: dict[str, Entry], earlier: Probes, refresh: bool
    ) -> dict[str, Request]:
        """The tasks to probe."""
        known, last = self.history.losses, self.schedule.last
        wanted = {
            name: entry
            for name, entry in entries.items()
            if entry.differentiable
            and name not in self.limits
            and not (name in earlier.found and earlier.found[name].norms)
            and (refresh or name not in known or known[name].wants_probe(last))
        }
        requests = {}
        values = floats([entry.value.detach().view(-1) for entry in wanted.values()])
        for (name, entry), value in zip(wanted.items(), values, strict=True):
            own = known.get(name)
            first_look = name not in earlier.found and (refresh or own is None)
            if first_look or (own or LossHistory()).active(value):
                scale = own.expected_norm() if own else 0.0
                requests[name] = Request(entry, value, scale, self.history.private(name))
        return requests

    def _estimate(self, probes: Probes, preference: dict[str, float]) -> _Estimate:
        if not probes.found:
            return _Estimate(self.history, {}, {})
        clock, before = self.schedule.clock, self.history.losses
        history = self.history.observe(probes.found, clock)
        divisors = {
            name: max(own.scale.value, own.scale.recent[-1] / SPIKE)
            for name, found in probes.found.items()
            if found.norms and (own := history.losses[name])
        }
        # A task with next to no gradient on shared parameters would win the QP, and stall the rest.
        names = [
            name
            for name, divisor in divisors.items()
            if preference.get(name)
            and history.shared_norm(probes.found[name]) > self.normalize * DIP * divisor
        ]
        if len(names) < 2:
            return _Estimate(history, {}, divisors)
        shared = {b: own for b, own in probes.metric.items() if history.owners.get(b, "") is SHARED}
        scales = [divisors[name] if self.normalize else 1.0 for name in names]
        terms = weighting.qp_terms([probes.found[name] for name in names], scales, shared)
        found = len(names) * weighting.qp_weights(*terms, self.pull)
        corrections = dict(zip(names, found.tolist(), strict=True))
        for name, correction in corrections.items():
            own = history.losses[name]
            rate = max(before.get(name, own).rate(clock), 1 / own.scale.samples)
            own.correction += rate * (correction - own.correction)
        return _Estimate(history, corrections, divisors)
