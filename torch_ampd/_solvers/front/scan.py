"""A search along each variable's whole range, which leaves a basin that no gradient would."""

from collections.abc import Callable

import torch
from torch import Tensor

# Samples of each variable, and how many more it gets if those show several valleys.
_COARSE, _FINE = 10, 54
# The lowest valleys of each are narrowed down, so many times.
_VALLEYS, _ROUNDS = 12, 4
# A new sample lies at least this share of the wider half of its bracket from the middle one.
_LEAST_MOVE = 0.02


def scan(
    cost: Callable[[Tensor], Tensor],
    x: Tensor,
    entries: Tensor,
    box: tuple[Tensor, Tensor],
    draw: Callable[..., Tensor],
) -> Tensor:
    """A point `(n,)` that costs no more than x, after a search along each of its `entries`."""
    lower, upper = (side[entries, None] for side in box)

    def costs(places: Tensor) -> Tensor:
        """For places `(entries, k)`. Infinity stands for none, and costs as much."""
        row, column = places.isfinite().nonzero().T
        points, found = x.repeat(len(row), 1), torch.full_like(places, torch.inf)
        points[torch.arange(len(row), device=x.device), entries[row]] = places[row, column]
        return found.index_put((row, column), cost(points)) if len(row) else found

    def strata(count: int) -> Tensor:
        steps = torch.arange(count, device=x.device)
        return lower.lerp(upper, (steps + draw(len(entries), 1)) / count)

    def joined(new: Tensor) -> tuple[Tensor, Tensor]:
        everywhere, order = torch.cat([places, new], 1).sort(1)
        return everywhere, torch.cat([levels, costs(new)], 1).gather(1, order)

    first = cost(x[None])
    places, levels = x[entries, None], first.expand(len(entries), 1)
    ends = torch.cat([lower, upper], 1)
    places, levels = joined(torch.cat([strata(_COARSE), ends.where(ends != places, torch.inf)], 1))
    slopes = levels.diff(dim=1).nan_to_num(0.0, 0.0).sign()
    rugged = (slopes[:, 1:] * slopes[:, :-1] < 0).sum(1, keepdim=True) > 2
    places, levels = joined(strata(_FINE).where(rugged, torch.inf))
    for _ in range(_ROUNDS):
        places, levels = joined(_vertices(places, levels))

    # The entries take their best places one after another, so those that interfere can be left out.
    least, best = levels.min(1)
    order = least.argsort()[: int((least < first).sum())]
    points = x.repeat(len(order) + 1, 1)
    for count, i in enumerate(order.tolist(), 1):
        points[count:, entries[i]] = places[i, best[i]]
    return points[cost(points).argmin()]


def _vertices(places: Tensor, levels: Tensor) -> Tensor:
    """Where the parabolas through the lowest valleys and their neighbours are least."""
    (left, right), (fall, rise) = ((d[:, :-1], d[:, 1:]) for d in (places.diff(), levels.diff()))
    valley = (fall < 0) & (rise > 0) & (rise - fall).isfinite()
    move = (right**2 * -fall - left**2 * rise) / (2 * (left * rise - right * fall))
    least = _LEAST_MOVE * right.where(right > left, -left)
    vertices = places[:, 1:-1] + move.where(move.abs() > least.abs(), least)
    lowest = levels[:, 1:-1].where(valley, torch.inf).argsort(1)[:, :_VALLEYS]
    return vertices.where(valley & vertices.isfinite(), torch.inf).gather(1, lowest)
