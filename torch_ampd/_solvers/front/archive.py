"""The best points among all that a search has evaluated, so that nothing found is lost."""

import torch
from torch import Tensor

from torch_ampd._method.problem import Sides
from torch_ampd._solvers.front.front_result import nondominated
from torch_ampd._solvers.front.spacing import farthest

# Each objective is mixed with this share of the others. A point that wins one by a hair and loses
# another by far would otherwise stay, and spoil the ranges.
_TRADE_OFF = 1e-2
# New points are sorted in when they hold this many numbers, or when the archive is read.
_WAITING = 2**20


class Archive:
    """Up to `size` feasible points that none dominates. Failing those, the least infeasible."""

    def __init__(self, sides: Sides, size: int, tol: float) -> None:
        self._sides, self._size, self._tol = sides, size, tol
        self._parts: list[tuple[Tensor, Tensor]] = []
        self._waiting = 0

    def offer(self, x: Tensor, values: Tensor) -> None:
        """Take points `(B, n)` with an oracle's values, those of the nonlinear rows among them."""
        self._parts.append((x, values))
        self._waiting += x.numel()
        if self._waiting > _WAITING:
            self.points()

    def points(self) -> tuple[Tensor, Tensor]:
        """x `(A, n)` and the objectives `(A, m)`. There are none if no value has been finite."""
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
        kept, misses = values.isfinite().all(1).nonzero()[:, 0], self._misses(values)
        if not (misses[kept] <= self._tol).any():
            return kept[misses[kept].argsort()[: self._size]]
        kept, values = (
            kept[misses[kept] <= self._tol],
            values[:, : values.shape[1] - len(self._sides)],
        )
        kept, before = kept[nondominated(values[kept])], 0
        while len(kept) != before:  # Each point that goes may shrink the ranges.
            places, before = normalised(values[kept]), len(kept)
            kept = kept[nondominated(places + _TRADE_OFF * places.sum(1, keepdim=True))]
        kept = kept[_distinct(values[kept])]
        return kept[spread_out(values[kept], self._size)] if len(kept) > self._size else kept


def normalised(values: Tensor) -> Tensor:
    """Each column from 0 to 1."""
    low, high = values.aminmax(dim=0)
    return ((values - low) / (high - low)).nan_to_num(0.0)


def spread_out(values: Tensor, count: int) -> Tensor:
    """The indices of the rows at each end of each range, and of others far from them."""
    places = normalised(values)
    ends = torch.cat([places.argmin(0), places.argmax(0)]).unique()[:count]
    return torch.cat([ends, farthest(places, places[ends], count - len(ends))])


def _distinct(values: Tensor) -> Tensor:
    rows, inverse = values.unique(dim=0, return_inverse=True)
    order = torch.arange(len(values), device=values.device)
    return order[: len(rows)].scatter_reduce(0, inverse, order, "amin", include_self=False)
