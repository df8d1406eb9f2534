"""The limits' part in a step: probing their gradients, weighing them, and learning afterwards."""

import zlib
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._constraints.limit import DENSE_GROUPS, Limit
from torch_ampd._limits import messages, older_limits
from torch_ampd._limits.dense_multipliers import DenseMultipliers
from torch_ampd._limits.gauge import Gauge
from torch_ampd._limits.group_scales import GroupScales, bands, random_mix
from torch_ampd._limits.indexed_multipliers import IndexedMultipliers
from torch_ampd._limits.limit_watch import FEWEST_STEPS
from torch_ampd._limits.multipliers import Multipliers
from torch_ampd._limits.pace import RUNNING_OUT, Moment, Pace
from torch_ampd._measuring.measurement import Probes, Request
from torch_ampd._measuring.schedule import WARM_UP, RefreshSchedule
from torch_ampd._parameters.ranks import Entry
from torch_ampd._utils.checks import exact
from torch_ampd._utils.columns import Vector
from torch_ampd._utils.names import OVERDUE, alike
from torch_ampd._utils.notices import warn


class Band(NamedTuple):
    """One probe of a limit. Its norm times `sizes` gives the norms by place, or 0 for the rest."""

    request: Request
    sizes: Vector
    mix: int = 0  # As in a `Profile`.
    pushes: bool = False  # Whether its sketch is of the direction in which the limit pushes.


class LimitSet:
    """All of a run's limits. `requests` and `weigh` change no state, and `commit` does."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.given = {limit.name: limit for limit in limits}
        self.by_name = {limit.name: _start(limit, limit.groups or 0) for limit in limits}
        self.gauge, self._pace = Gauge(), Pace()
        self.momentum = True  # As in `Moment`.
        self._unused: set[str] = set()  # Those that the user has been told do nothing.
        # By name, how many parts the user divided the entry into in the last step, if ever.
        self.parts: dict[str, int] = {}

    def fit(self, name: str, entry: GroupValues) -> None:
        """Refuse an entry, unless it fits the sides and the past. The first sets the groups."""
        own = self.by_name[name]
        groups = own.limit.groups or len(entry.values)
        if own.groups != groups and (own.has_values or own.observed() is not None):
            raise ValueError(
                f"The value of limit {name!r} must keep its {own.groups} groups, got {groups}. "
                "Give every group, with NaN for an absent one."
            )
        own.limit.sides(groups)
        if own.groups != groups:
            self.by_name[name] = _start(own.limit, groups)

    def batches(self, entries: Mapping[str, Entry]) -> dict[str, GroupValues]:
        """The limits' `entries`, checked. The host waits only for those with many groups."""
        found = {}
        for name in entries:
            found[name] = GroupValues(entries[name].value.detach(), entries[name].indices)
            self.fit(name, found[name])
            if self.by_name[name].groups > DENSE_GROUPS:
                found[name] = self._on_host(name, entries[name])
        return found

    def require_minimising(self, group: Mapping[str, Any]) -> None:
        """Refuse a parameter group that would climb the limits' gradients."""
        if group.get("maximize") and self.by_name:
            raise ValueError(
                "maximize=True would turn a Limit's gradient round too. Negate the tasks' losses."
            )

    def requests(
        self,
        entries: Mapping[str, Entry],
        earlier: Probes,
        refresh: bool,
        schedule: RefreshSchedule,
        recheck: bool,
        private: Callable[[], Container[int]] | None,
    ) -> dict[str, list[Band]]:
        """What to probe, for the limits of a batch that need their gradients measured.

        They join the tasks' refreshes, on a budget of their own, so that they never delay those.
        Their warm-up is half as long, which a short run needs to be affordable.
        Given a function for the blocks that are `private` to a task, the last probe of an active
        limit sketches the direction in which it pushes the others.
        """

        price = len(self.by_name) * (2 if schedule.clock < WARM_UP else 1)

        def due(scales: GroupScales) -> bool:
            missed = refresh or scales.probed_at < schedule.last
            timely = missed and schedule.affords(price, max(scales.probed_at, 0))
            return timely or scales.probed_at < 0 or (recheck and scales.doubtful)

        return {
            name: wanted
            for name, own in self.by_name.items()
            if due(own.scales)
            and (entry := entries.get(name))
            and entry.differentiable
            and name not in earlier.limits
            and (wanted := self._bands(own, entry, schedule.clock, private and private()))
        }

    def weigh(
        self,
        batches: Mapping[str, GroupValues],
        norms: Mapping[str, Vector],
        length: float,
        clock: int,
    ) -> tuple[float, dict[str, Tensor], dict[str, float]]:
        """What to divide the tasks' factors by, the factors on a batch's values, and the shares.

        `norms` are this step's probes. `length` is that of the tasks' combined gradient, which the
        whole keeps.
        """
        # Limits that this batch lacks count too, or the tasks would win in the batches between.
        found = {
            name: own.weights(batches.get(name), norms.get(name), self._moment(name, clock))
            for name, own in self.by_name.items()
        }
        total = 1 + sum(own for _, own in found.values())
        factors = {name: torch.from_numpy(found[name][0] * (length / total)) for name in batches}
        return total, factors, {name: weight / total for name, (_, weight) in found.items()}

    def commit(
        self,
        values: Mapping[str, GroupValues],
        probes: Probes,
        points: Tensor | None,
        rate: float,
        steady: float,
        clock: int,
        new_tasks: Collection[str],
        pending: Collection[str],
    ) -> None:
        """Learn from the step at `clock`, given the mean value of each limit's groups.

        `points`, `rate` and `steady` are as in `Gauge.commit`. The limits `pending` have been
        measured, but their `probes` will come in a later step.
        """
        self._pace = self._pace.after(rate)
        self.gauge.commit(points, probes.profiles, rate, steady)
        for name, own in self.by_name.items():
            if name in values:
                own.update(values[name], probes.limits.get(name), self._moment(name, clock))
            if name not in pending:
                self._report_misspelt(own, new_tasks)
                if clock + 1 >= OVERDUE or 0 < self._pace.decay <= RUNNING_OUT:
                    self._report_unused(own, clock + 1)

    def conclude(self, steps: int) -> None:
        """Warn of each limit that a run which ended now, after these steps, would not meet."""
        for own in self.by_name.values():
            self._report_unused(own, steps)
            own.conclude(messages.CLOSING)

    def note_parts(self, name: str, parts: int) -> None:
        """Say once how an entry is read, since nothing shows whether it was divided."""
        if parts > 1 and name not in self.parts:
            warn(
                f"Limit {name!r} came in {parts} calls of optimizer.backward, and is read as their "
                f"sum, as a task's loss is. Divide its entry by {parts}, if you have not. Or pass "
                f"it undivided, in (optimizer.combine(losses) / {parts}).backward()."
            )
        if parts > 1 or name in self.parts:
            self.parts[name] = parts

    def observed(self) -> dict[str, Tensor]:
        """The latest observation of each limit that has had one."""
        return {n: x for n, own in self.by_name.items() if (x := own.observed()) is not None}

    def saved(self) -> dict[str, Any]:
        limits = [
            {"name": name, "sides": own.limit.saved_sides(), "parts": self.parts.get(name)}
            | own.saved()
            for name, own in self.by_name.items()
        ]
        control = {
            "pace": list(self._pace),
            "gauge": self.gauge.saved(),
            "unused": sorted(self._unused),
        }
        return {"limits": limits} | ({"control": control} if limits else {})

    @staticmethod
    def loaded(saved: dict[str, Any], limits: Sequence[Limit]) -> "LimitSet":
        new = LimitSet(limits)
        if not saved["limits"]:
            return new
        saved = saved if "control" in saved else older_limits.from_format_3(saved)
        control = saved["control"]
        new._pace = Pace(*control["pace"])
        new._unused = set(control["unused"])
        new.gauge.load(control["gauge"])
        for own in saved["limits"]:
            limit = new.given[name := own["name"]]
            if (groups := own["groups"]) and limit.groups not in (None, groups):
                raise ValueError(
                    f"Limit {name!r} has {groups:,} groups in the checkpoint, and "
                    f"{limit.groups:,} here. Build it as it was saved."
                )
            limit.set(*own["sides"])
            if groups:
                new.by_name[name] = _start(limit, groups)
                new.by_name[name].load(own)
            if own.get("parts"):
                new.parts[name] = own["parts"]
        return new

    def _report_misspelt(self, own: Multipliers, new_tasks: Collection[str]) -> None:
        twins = [task for task in new_tasks if alike(own.limit.name, task)]
        if twins and not own.has_values:
            warn(messages.misspelt(own.limit, twins[0]))

    def _report_unused(self, own: Multipliers, steps: int) -> None:
        """Warn once of a limit whose gradient no step has been able to probe."""
        name = own.limit.name
        if own.scales.probed_at < 0 and name not in self._unused and steps > FEWEST_STEPS:
            self._unused.add(name)
            limit = own.limit
            warn(messages.detached(limit) if own.has_values else messages.absent(limit, steps))

    def _moment(self, name: str, clock: int) -> Moment:
        return Moment(clock, self._pace, self.gauge.stride(name), self.momentum)

    def _on_host(self, name: str, entry: Entry) -> GroupValues:
        return GroupValues(exact(entry.value).cpu() * self.parts.get(name, 1), entry.indices)

    def _bands(
        self, own: Multipliers, entry: Entry, clock: int, private: Container[int] | None
    ) -> list[Band]:
        """A probe for each band that has some group in this batch."""
        batch = self._on_host(own.limit.name, entry)
        values = batch.values.numpy() / self.parts.get(own.limit.name, 1)
        places, movement = own.movement(batch)
        present = ~np.isnan(values)
        used = np.unique(places)
        everyone, guesses = bands(movement[used])
        sizes, scales, found = np.zeros(len(movement)), own.scales.values, []
        sizes[used] = guesses
        crc = 0 if batch.indices is None else zlib.crc32(batch.indices.numpy().tobytes())
        for chosen in everyone:
            band = np.isin(np.arange(len(movement)), used[chosen])
            if (members := band[places] & present).any():
                signs = random_mix(members, self.gauge.seed(own.limit.name))
                mix = torch.from_numpy(signs / sizes[places])
                expected = float((scales[band] / sizes[band]).max())
                request = Request(
                    entry, float(np.abs(values[members]).max()), expected, private or (), mix
                )
                found.append(Band(request, sizes * band, zlib.crc32(signs.data, crc)))
        if private is None or not found:
            return found
        factors, length = own.weights(batch, None, self._moment(own.limit.name, clock))
        if not (factors := factors * present).any():
            return found
        if own.groups == 1:
            return [found[0]._replace(pushes=True)]
        request = found[0].request._replace(expected=length, mix=torch.from_numpy(factors))
        return [*found, Band(request, np.zeros_like(sizes), pushes=True)]


def _start(limit: Limit, groups: int) -> Multipliers:
    return (IndexedMultipliers if groups > DENSE_GROUPS else DenseMultipliers)(limit, groups)
