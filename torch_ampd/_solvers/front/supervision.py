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

# Unasked, a terminal shows the bar after this many seconds.
_DELAY = 2.0


class Ended(Exception):
    """The search must stop, for the reason in its one argument."""


class Supervisor:
    """A `Search.before_evaluating`. `budget` leaves out what `salvage` needs."""

    def __init__(
        self, search: Search, budget: float, callback: Callback | None, progress: bool | None
    ) -> None:
        self._search, self._budget, self._callback = search, budget, callback
        hidden = None if progress is None else not progress
        self.bar = tqdm(
            unit=" evaluations", disable=hidden, delay=_DELAY * (hidden is None), leave=False
        )

    def __call__(self, count: int) -> None:
        spent = self._search.evaluations
        if spent and spent + count > self._budget:
            raise Ended(Status.SPENT)
        if spent and self._callback:
            x, values = self._search.archive.points()
            unknown = torch.full_like(x[:, 0], torch.nan)
            if self._callback.tell(Intermediate(x, values, unknown, torch.tensor(spent))):
                raise Ended(Status.CALLED_OFF)
        self.bar.update(count)


def salvage(search: Search, points: int, status: Status, start: torch.Tensor) -> Finish:
    """The archive's points, with their residuals. That takes up to two evaluations of each."""
    search.before_evaluating = lambda count: None
    x, values = search.archive.points()
    chosen = spread_out(values, points) if len(x) else start.new_zeros(points).long()
    distinct, order = chosen.unique(return_inverse=True)
    found = search.run((x if len(x) else start)[distinct], Goal(), search.tol, 0)
    return select(found._replace(status=torch.full_like(found.status, status)), order)
