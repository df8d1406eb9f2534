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
    """One probe of a limit, which measures a random mix of some of its groups."""

    request: Request
    sizes: Vector  # By place, the norm as a multiple of the probe's. It is 0 outside the band.
    mix: int = 0  # A checksum of the groups' signs, as in a `Profile`.
    pushes: bool = False  # Whether its sketch is of the direction in which the limit pushes.


class LimitSet:
    """All of a run's limits. `requests` and `weigh` change no state, and `commit` learns.

    Attributes:
        given: By name, the user's `Limit` objects.
        by_name: Each limit's state.
        gauge: What a step does to each limit's value.
        momentum: Whether a value that is moving will go on, as in a `Moment`.
        parts: By name, the number of calls of `backward` that an entry was divided among in the
            last step. Only limits that have ever been divided are listed.
    """

    def __init__(self, limits: Sequence[Limit]) -> None:
        self.given = {limit.name: limit for limit in limits}
        self.by_name = {limit.name: _start(limit, limit.groups or 0) for limit in limits}
        self.gauge = Gauge()
        self.momentum = True
        self.parts: dict[str, int] = {}
        self._pace = Pace()
        self._unused: set[str] = set()  # The limits that the user has been warned are not enforced.

    def fit(self, name: str, entry: GroupValues) -> None:
        """Refuse an entry whose number of groups does not fit the sides, or the earlier entries.

        A limit's first entry sets that number.
        """
        multipliers = self.by_name[name]
        groups = multipliers.limit.groups or len(entry.values)
        if multipliers.groups != groups and (
            multipliers.has_values or multipliers.observed() is not None
        ):
            raise ValueError(
                f"The value of limit {name!r} must keep its {multipliers.groups} groups, got "
                f"{groups}. Give every group, with NaN for an absent one."
            )
        multipliers.limit.sides(groups)
        if multipliers.groups != groups:
            self.by_name[name] = _start(multipliers.limit, groups)

    def batches(self, entries: Mapping[str, Entry]) -> dict[str, GroupValues]:
        """By name, the values of the limits' `entries`, checked.

        Only a limit with very many groups has its values brought to the host, which must then wait.
        """
        batches = {}
        for name in entries:
            batches[name] = GroupValues(entries[name].value.detach(), entries[name].indices)
            self.fit(name, batches[name])
            if self.by_name[name].groups > DENSE_GROUPS:
                batches[name] = self._on_host(name, entries[name])
        return batches

    def require_minimising(self, group: Mapping[str, Any]) -> None:
        """Refuse a parameter group with `maximize`, which would climb the limits' gradients."""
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
        """By name, the probes for those limits of a batch whose gradients are due to be measured.

        Limits join the tasks' refreshes, on a budget of their own, so that they never delay one.

        Args:
            entries: The batch's limited entries, by name.
            earlier: The probes that this step has already run.
            refresh: Whether this step measures all the tasks.
            schedule: The budget of backward passes.
            recheck: Whether the budget has room for a probe between refreshes.
            private: Gives the blocks that only one task reaches. With it, the last probe of an
                active limit sketches the direction in which the limit pushes the other blocks.
        """
        # A double price halves the limits' warm-up, which a short run could not afford in full.
        price = len(self.by_name) * (2 if schedule.clock < WARM_UP else 1)

        def due(scales: GroupScales) -> bool:
            missed = refresh or scales.probed_at < schedule.last
            timely = missed and schedule.affords(price, max(scales.probed_at, 0))
            return timely or scales.probed_at < 0 or (recheck and scales.doubtful)

        requests = {}
        for name, multipliers in self.by_name.items():
            entry = entries.get(name) if due(multipliers.scales) else None
            if entry and entry.differentiable and name not in earlier.limits:
                probes = self._bands(multipliers, entry, schedule.clock, private and private())
                if probes:
                    requests[name] = probes
        return requests

    def weigh(
        self,
        batches: Mapping[str, GroupValues],
        norms: Mapping[str, Vector],
        length: float,
        clock: int,
    ) -> tuple[float, dict[str, Tensor], dict[str, float]]:
        """Share a batch's gradient between the tasks and the limits, keeping its length.

        Args:
            batches: By name, the limits' values in the batch.
            norms: By name, what this step's probes found, by place.
            length: The norm of the tasks' combined gradient.
            clock: The number of steps so far.

        Returns:
            The number to divide the tasks' factors by, the factors on each limit's values in the
            batch, and each limit's share of the gradient.
        """
        # Limits that this batch lacks count too, or the tasks would win in the batches between.
        weighed = {
            name: multipliers.weights(batches.get(name), norms.get(name), self._moment(name, clock))
            for name, multipliers in self.by_name.items()
        }
        total = 1 + sum(weight for _, weight in weighed.values())
        factors = {name: torch.from_numpy(weighed[name][0] * (length / total)) for name in batches}
        return total, factors, {name: weight / total for name, (_, weight) in weighed.items()}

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
        """Learn from the step at `clock`, and warn of any limit that is doing nothing.

        Args:
            values: By name, the mean value of each limit's groups over the step's batches.
            probes: What the step measured.
            points: As in `Gauge.commit`.
            rate: The step's learning rate.
            steady: As in `Gauge.commit`.
            clock: The number of steps before this one.
            new_tasks: The tasks that first came in this step.
            pending: The limits that have been measured, but whose probes will count in a later
                step.
        """
        self._pace = self._pace.after(rate)
        self.gauge.commit(points, probes.profiles, rate, steady)
        for name, multipliers in self.by_name.items():
            if name in values:
                multipliers.update(values[name], probes.limits.get(name), self._moment(name, clock))
            if name not in pending:
                self._report_misspelt(multipliers, new_tasks)
                if clock + 1 >= OVERDUE or 0 < self._pace.decay <= RUNNING_OUT:
                    self._report_unused(multipliers, clock + 1)

    def conclude(self, steps: int) -> None:
        """Warn of each limit that a run which ended now, after these steps, would not meet."""
        for multipliers in self.by_name.values():
            self._report_unused(multipliers, steps)
            multipliers.conclude(messages.CLOSING)

    def note_parts(self, name: str, parts: int) -> None:
        """Note that an entry came in so many calls of `backward`, and the first time, warn.

        Nothing shows whether the user divided the entry by that number, as they must.
        """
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
        return {
            name: values
            for name, multipliers in self.by_name.items()
            if (values := multipliers.observed()) is not None
        }

    def saved(self) -> dict[str, Any]:
        limits = [
            {"name": name, "sides": multipliers.limit.saved_sides(), "parts": self.parts.get(name)}
            | multipliers.saved()
            for name, multipliers in self.by_name.items()
        ]
        control = {
            "pace": list(self._pace),
            "gauge": self.gauge.saved(),
            "unused": sorted(self._unused),
        }
        return {"limits": limits} | ({"control": control} if limits else {})

    @staticmethod
    def loaded(saved: dict[str, Any], limits: Sequence[Limit]) -> "LimitSet":
        """The inverse of `saved`.

        It also sets the sides of the user's `limits` to the saved ones.
        """
        new = LimitSet(limits)
        if not saved["limits"]:
            return new
        saved = saved if "control" in saved else older_limits.from_format_3(saved)
        control = saved["control"]
        new._pace = Pace(*control["pace"])
        new._unused = set(control["unused"])
        new.gauge.load(control["gauge"])
        for state in saved["limits"]:
            name, groups = state["name"], state["groups"]
            limit = new.given[name]
            if groups and limit.groups not in (None, groups):
                raise ValueError(
                    f"Limit {name!r} has {groups:,} groups in the checkpoint, and "
                    f"{limit.groups:,} here. Build it as it was saved."
                )
            limit.set(*state["sides"])
            if groups:
                new.by_name[name] = _start(limit, groups)
                new.by_name[name].load(state)
            if state.get("parts"):
                new.parts[name] = state["parts"]
        return new

    def _report_misspelt(self, multipliers: Multipliers, new_tasks: Collection[str]) -> None:
        """Warn if a limit has had no value, and a new task has nearly its name."""
        twins = [task for task in new_tasks if alike(multipliers.limit.name, task)]
        if twins and not multipliers.has_values:
            warn(messages.misspelt(multipliers.limit, twins[0]))

    def _report_unused(self, multipliers: Multipliers, steps: int) -> None:
        """Warn once of a limit whose gradient no step has been able to probe."""
        name = multipliers.limit.name
        if multipliers.scales.probed_at < 0 and name not in self._unused and steps > FEWEST_STEPS:
            self._unused.add(name)
            limit = multipliers.limit
            warn(
                messages.detached(limit)
                if multipliers.has_values
                else messages.absent(limit, steps)
            )

    def _moment(self, name: str, clock: int) -> Moment:
        return Moment(clock, self._pace, self.gauge.stride(name), self.momentum)

    def _on_host(self, name: str, entry: Entry) -> GroupValues:
        """An entry's values in float64 on the CPU, with any division into parts undone."""
        return GroupValues(exact(entry.value).cpu() * self.parts.get(name, 1), entry.indices)

    def _bands(
        self, multipliers: Multipliers, entry: Entry, clock: int, private: Container[int] | None
    ) -> list[Band]:
        """A probe for each band that has some group in this batch.

        Given the `private` blocks, an active limit's last probe is of the direction in which it
        pushes. With several groups, that takes a probe of its own.
        """
        batch = self._on_host(multipliers.limit.name, entry)
        values = batch.values.numpy() / self.parts.get(multipliers.limit.name, 1)
        places, movement = multipliers.movement(batch)
        present = ~np.isnan(values)
        used = np.unique(places)
        masks, guesses = bands(movement[used])
        sizes = np.zeros(len(movement))
        sizes[used] = guesses
        scales = multipliers.scales.values
        crc = 0 if batch.indices is None else zlib.crc32(batch.indices.numpy().tobytes())
        probes = []
        for chosen in masks:
            band = np.isin(np.arange(len(movement)), used[chosen])
            members = band[places] & present
            if members.any():
                signs = random_mix(members, self.gauge.seed(multipliers.limit.name))
                mix = torch.from_numpy(signs / sizes[places])
                expected = float((scales[band] / sizes[band]).max())
                largest = float(np.abs(values[members]).max())
                request = Request(entry, largest, expected, private or (), mix)
                probes.append(Band(request, sizes * band, zlib.crc32(signs.data, crc)))
        if private is None or not probes:
            return probes
        factors, length = multipliers.weights(
            batch, None, self._moment(multipliers.limit.name, clock)
        )
        factors = factors * present
        if not factors.any():
            return probes
        if multipliers.groups == 1:
            return [probes[0]._replace(pushes=True)]
        request = probes[0].request._replace(expected=length, mix=torch.from_numpy(factors))
        return [*probes, Band(request, np.zeros_like(sizes), pushes=True)]


def _start(limit: Limit, groups: int) -> Multipliers:
    return (IndexedMultipliers if groups > DENSE_GROUPS else DenseMultipliers)(limit, groups)
