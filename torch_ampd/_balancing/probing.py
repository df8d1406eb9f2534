"""Which of a batch's gradients to measure, and whether by side passes or by a lone pass."""

import math
import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_ampd._autograd.repeatable import NoSidePasses
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.entries import Entries
from torch_ampd._balancing.records import Model
from torch_ampd._balancing.task_requests import Occasion
from torch_ampd._limits.limit_set import Band
from torch_ampd._measuring.fsdp_side_passes import FsdpSidePasses
from torch_ampd._measuring.measurement import Measurement, Probes, Profile, Request
from torch_ampd._measuring.meter import Meter
from torch_ampd._measuring.side_passes import SidePasses
from torch_ampd._weighting.roster import Roster


class Wanted(NamedTuple):
    """The measurements that a batch could give."""

    refresh: bool
    tasks: dict[str, Request]
    limits: dict[str, list[Band]]
    task_count: int  # It counts the tasks that are not wanted too.

    def requests(self) -> list[Request]:
        of_limits = [band.request for bands in self.limits.values() for band in bands]
        return [*self.tasks.values(), *of_limits]

    def answered(self, measurements: Sequence[Measurement], meter: Meter) -> Probes:
        """The probes, from a measurement for each of the `requests`."""
        probes, answers = Probes(self.refresh), iter(measurements)
        for name, measurement in zip(self.tasks, answers, strict=False):
            if math.isfinite(measurement.norm) and not math.isinf(measurement.value):
                probes.tasks[name] = measurement
            else:
                probes.not_finite.append(name)
        for name, bands in self.limits.items():
            by_band = [(next(answers), band.sizes) for band in bands]
            norms = np.sum([measurement.norm * sizes for measurement, sizes in by_band], axis=0)
            if np.isfinite(norms).all():
                (first, _), (last, _) = by_band[0], by_band[-1]
                probes.limits[name], probes.profiles[name] = norms, Profile.of(first, bands[0].mix)
                probes.normals[name] = last.sketch if bands[-1].pushes else last.sketch[:0]
            else:
                probes.not_finite.append(name)
        probes.metric = meter.metric() if self.tasks else {}
        return probes


def read_extra_passes(choice: Any) -> bool | None:
    """Check the user's argument `extra_passes`, and return it."""
    if choice is not None and not isinstance(choice, bool):
        raise TypeError(
            f"extra_passes must be True, False or None, got {reprlib.repr(choice)}. Leave it out "
            "to have it chosen for each graph."
        )
    return choice


def probe(
    core: Core, entries: Entries, roster: Roster, earlier: Probes, model: Model
) -> tuple[Probes, Wanted | None]:
    """Measure those of a batch's entries that need it, after the `earlier` probes.

    Where side passes are ruled out, it returns the one entry that is to have the ordinary pass.
    """
    refresh = earlier.refresh or core.schedule.due(len(core.tasks.history.gradients))
    if (wanted := _wanted(core, entries, roster, earlier, refresh)) is None:
        return Probes(refresh), None
    if model.extra_passes is False or (model.obstacle and not model.extra_passes):
        core.lone_pass_reason = model.obstacle or "extra_passes is False"
    elif not core.accumulation.lone_probes.count:
        meter = model.meter()
        passes = _side_passes(meter, entries, model)
        requests = [r._replace(entry=r.entry.with_share_on_host()) for r in wanted.requests()]
        try:
            measurements = passes.probe(requests, wanted.task_count)
        except NoSidePasses as reason:
            core.lone_pass_reason = str(reason)
        else:
            core.lone_pass_reason = ""
            probes = wanted.answered(measurements, meter)
            probes.side_passes = len(measurements)
            return probes, None
    return Probes(refresh), _first(wanted, core, earlier)


def _wanted(
    core: Core, entries: Entries, roster: Roster, earlier: Probes, refresh: bool
) -> Wanted | None:
    """The measurements that are due and that this batch can give, if there are any."""
    if core.nothing_to_balance(roster):
        return None
    schedule, history = core.schedule, core.tasks.history
    probed_tasks = len(history.gradients)
    recheck = schedule.may_recheck(probed_tasks)
    occasion = Occasion(history, earlier, refresh, schedule.last, recheck)
    if core.tasks.fixed:
        tasks = occasion.of_sum(entries, roster)
    else:
        tasks = occasion.of_tasks(entries, core.tasks.crowded(roster))
    limits = {}
    if entries.limits:
        private = history.private if probed_tasks > 1 else None
        limits = core.limits.requests(entries.limits, earlier, refresh, schedule, recheck, private)
    return Wanted(refresh, tasks, limits, len(roster.trained)) if tasks or limits else None


def _side_passes(meter: Meter, entries: Entries, model: Model) -> SidePasses:
    (ranks, replicas), trusted = model.averaging, bool(model.extra_passes)
    if (shard_ranks := meter.layout.ranks) is not None:
        return FsdpSidePasses(meter, shard_ranks, trusted, [e.loss for e in entries.all()])
    return SidePasses(meter, ranks, trusted, distributed=ranks is not None or replicas > 1)


def _first(wanted: Wanted, core: Core, earlier: Probes) -> Wanted | None:
    """The next request alone. A batch is not spent on a task that is likely to sit it out."""
    for name, bands in wanted.limits.items():
        band = bands[np.random.default_rng(core.schedule.clock).integers(len(bands))]
        return wanted._replace(tasks={}, limits={name: [band]})
    for name, request in wanted.tasks.items():
        if name not in earlier.tasks and core.tasks.history.active(name, request.value):
            return wanted._replace(tasks={name: request})
    return None
