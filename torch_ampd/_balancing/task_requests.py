"""Which of a batch's tasks need their gradients measured."""

import math

import numpy as np
import torch

from torch_ampd._balancing.entries import Entries, joined
from torch_ampd._measuring.measurement import Probes, Request
from torch_ampd._utils.host import floats
from torch_ampd._weighting.history import PATIENCE, History
from torch_ampd._weighting.roster import Roster

# The name under which the tasks' sum is probed, where their weights are fixed.
SUM = "the tasks' sum"
# A *crowd* has too many tasks to probe each. This many of them stand for the rest.
_SAMPLE = 16


class Occasion:
    """Says which tasks are due for a probe in the coming step, after its `earlier` ones.

    Args:
        history: What has been learned of the tasks.
        earlier: The step's probes so far.
        refresh: Whether the step measures all the tasks.
        last: The step of the last refresh.
        recheck: Whether the budget has room for a probe between refreshes.
    """

    def __init__(
        self, history: History, earlier: Probes, refresh: bool, last: int, recheck: bool
    ) -> None:
        self._history, self._earlier, self._refresh = history, earlier, refresh
        probed = history.gradients
        stale = {name for name, task in probed.items() if refresh or task.measured_at < last}
        if recheck:
            stale |= history.doubtful()
        self._due = {name for name in stale if refresh or probed[name].empty_probes < PATIENCE}

    def of_tasks(self, entries: Entries, crowded: bool) -> dict[str, Request]:
        """A request for each task that is due, or new. Of a crowd, only a sample is taken on."""
        probed = self._history.gradients.keys()
        room = _SAMPLE - len(probed | self._earlier.tasks.keys()) if crowded else math.inf
        if not self._due and (room <= 0 or probed >= set(entries.tasks)):
            return {}
        places = [i for i, name in enumerate(entries.tasks) if self._wants(name, room > 0)]
        if not places:
            return {}
        losses = [entry.value.detach() for entry in entries.losses]
        values = floats([joined(losses, like=losses)])
        if crowded:
            new = [i for i in places if entries.tasks[i] not in probed and abs(values[i]) > 0]
            spaced = np.linspace(0, len(new) - 1, min(max(int(room), 0), len(new))).astype(int)
            places = [i for i in places if entries.tasks[i] in probed] + [new[i] for i in spaced]
        requests = {}
        for place in places:
            name, value = entries.tasks[place], values[place]
            if self._is_worthwhile(name, value):
                expected, private = self._expected(name), self._history.private(name)
                requests[name] = Request(entries.task(place), value, expected, private)
        return requests

    def of_sum(self, entries: Entries, roster: Roster) -> dict[str, Request]:
        """A request for the tasks' weighted sum, if that is due."""
        if not entries.tasks or not self._wants(SUM, takes_new=True):
            return {}
        entry, weights = entries.together(), roster.preference[roster.places(entries.tasks)]
        value = float(np.nansum(weights * floats([entry.value.detach()])))
        request = Request(entry, value, self._expected(SUM), None, torch.from_numpy(weights))
        return {SUM: request} if self._is_worthwhile(SUM, value) else {}

    def _wants(self, name: str, takes_new: bool) -> bool:
        if name in self._earlier.tasks and self._earlier.tasks[name].norms:
            return False
        return name in self._due or (takes_new and name not in self._history.gradients)

    def _is_worthwhile(self, name: str, value: float) -> bool:
        """A task that is likely to sit the batch out gets one look in a refresh, and no more."""
        first_look = self._refresh or name not in self._history.gradients
        return (first_look and name not in self._earlier.tasks) or self._history.active(name, value)

    def _expected(self, name: str) -> float:
        task = self._history.gradients.get(name)
        return task.expected_norm() if task else 0.0
