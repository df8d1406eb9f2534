"""What the user asks of a long search: a budget, a callback and a progress bar."""

import torch
from tqdm import tqdm

from torch_ampd._solvers.callback import Callback, Intermediate
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.front.archive import spread_out
from torch_ampd._solvers.front.search import Search
from torch_ampd._solvers.goal import Goal
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import select

# With `progress` unset, a terminal shows the bar after this many seconds, so a quick call is
# silent.
_DELAY = 2.0


class Ended(Exception):
    """The search must stop. The one argument is the `Status` that says why."""


class Supervisor:
    """A `Search.before_evaluating` that keeps the budget, calls the callback and moves the bar.

    `budget` must leave out the evaluations that `salvage` needs.
    """

    def __init__(
        self, search: Search, budget: float, callback: Callback | None, progress: bool | None
    ) -> None:
        self._search = search
        self._budget = budget
        self._callback = callback
        # Given None, tqdm hides the bar unless it writes to a terminal.
        hidden = None if progress is None else not progress
        delay = _DELAY if progress is None else 0.0
        self.bar = tqdm(unit=" evaluations", disable=hidden, delay=delay, leave=False)

    def __call__(self, count: int) -> None:
        spent = self._search.evaluations
        if spent and spent + count > self._budget:
            raise Ended(Status.SPENT)
        if spent and self._callback:
            x, values = self._search.archive.points()
            unknown_kkt = torch.full_like(x[:, 0], torch.nan)
            if self._callback.tell(Intermediate(x, values, unknown_kkt, torch.tensor(spent))):
                raise Ended(Status.CALLED_OFF)
        self.bar.update(count)


def salvage(search: Search, points: int, status: Status, start: torch.Tensor) -> Finish:
    """The result of a search that was ended early: `points` of the archive, with `status`.

    Their residuals take up to two evaluations each. If the archive is empty, the first row of
    `start` stands in.
    """
    search.before_evaluating = lambda count: None
    x, values = search.archive.points()
    chosen = spread_out(values, points) if len(x) else start.new_zeros(points).long()
    distinct, order = chosen.unique(return_inverse=True)
    finish = search.run((x if len(x) else start)[distinct], Goal(), search.tol, 0)
    return select(finish._replace(status=torch.full_like(finish.status, status)), order)
