"""The best points among all that a search has evaluated, so that nothing found is lost."""

import torch
from torch import Tensor

from torch_ampd._method.problem import Sides
from torch_ampd._solvers.front.front_result import nondominated
from torch_ampd._solvers.front.spacing import farthest

# Dominance is judged after adding this share of the objectives' sum to each. A point that wins one
# objective by a hair and loses another by far would otherwise stay, and spoil the ranges.
_TRADE_OFF = 1e-2
# Sorting is costly, so new points wait until they hold this many numbers or the archive is read.
_WAITING = 2**20


class Archive:
    """Up to `size` feasible points, none of which dominates another.

    A point is feasible if its violations sum to at most `tol`. Until there is one, the archive
    keeps the least infeasible points.
    """

    def __init__(self, sides: Sides, size: int, tol: float) -> None:
        self._sides = sides
        self._size = size
        self._tol = tol
        self._parts: list[tuple[Tensor, Tensor]] = []
        self._waiting = 0

    def offer(self, x: Tensor, values: Tensor) -> None:
        """Take points `(B, n)` with their values `(B, m + k)`, the nonlinear rows' included."""
        self._parts.append((x, values))
        self._waiting += x.numel()
        if self._waiting > _WAITING:
            self.points()

    def points(self) -> tuple[Tensor, Tensor]:
        """The kept points `(A, n)` and their objectives `(A, m)`. A is 0 if none was finite."""
        if self._waiting:
            x, values = (torch.cat(part) for part in zip(*self._parts, strict=True))
            kept = self._best(values)
            self._parts, self._waiting = [(x[kept], values[kept])], 0
        x, values = self._parts[0]
        return x, values[:, : values.shape[1] - len(self._sides)]

    @property
    def feasible(self) -> bool:
        """Whether it has points, and they meet the nonlinear rows."""
        return len(self.points()[0]) > 0 and bool(self._misses(self._parts[0][1])[0] <= self._tol)

    def _misses(self, values: Tensor) -> Tensor:
        return self._sides.violations(values).sum(1)

    def _best(self, values: Tensor) -> Tensor:
        """The indices of the rows of `values` to keep."""
        kept = values.isfinite().all(1).nonzero()[:, 0]
        misses = self._misses(values)
        if not (misses[kept] <= self._tol).any():
            return kept[misses[kept].argsort()[: self._size]]
        kept = kept[misses[kept] <= self._tol]
        values = values[:, : values.shape[1] - len(self._sides)]
        kept = kept[nondominated(values[kept])]
        count_before = 0
        while len(kept) != count_before:  # Each point that goes may shrink the ranges.
            count_before = len(kept)
            places = normalised(values[kept])
            kept = kept[nondominated(places + _TRADE_OFF * places.sum(1, keepdim=True))]
        kept = kept[_distinct(values[kept])]
        return kept[spread_out(values[kept], self._size)] if len(kept) > self._size else kept


def normalised(values: Tensor) -> Tensor:
    """`values` `(points, m)`, with each column shifted and scaled to run from 0 to 1."""
    low, high = values.aminmax(dim=0)
    return ((values - low) / (high - low)).nan_to_num(0.0)


def spread_out(values: Tensor, count: int) -> Tensor:
    """The indices of `count` rows: those at the ends of each range, and others far apart."""
    places = normalised(values)
    ends = torch.cat([places.argmin(0), places.argmax(0)]).unique()[:count]
    return torch.cat([ends, farthest(places, places[ends], count - len(ends))])


def _distinct(values: Tensor) -> Tensor:
    """The index of the first of each set of equal rows."""
    rows, inverse = values.unique(dim=0, return_inverse=True)
    order = torch.arange(len(values), device=values.device)
    return order[: len(rows)].scatter_reduce(0, inverse, order, "amin", include_self=False)
