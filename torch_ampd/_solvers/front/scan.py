"""A search along each variable's whole range, which leaves a basin that no gradient would."""

from collections.abc import Callable

import torch
from torch import Tensor

# Each variable is sampled at this many places across its range.
_COARSE = 10
# A variable whose samples turn between falling and rising more than twice gets this many more.
_FINE = 54
# This many of each variable's lowest valleys are narrowed down, in this many rounds.
_VALLEYS = 12
_ROUNDS = 4
# A new sample lies at least this share of its bracket's wider half away from the middle sample, as
# one on top of it would show nothing.
_LEAST_MOVE = 0.02


def scan(
    cost: Callable[[Tensor], Tensor],
    x: Tensor,
    entries: Tensor,
    box: tuple[Tensor, Tensor],
    draw: Callable[..., Tensor],
) -> Tensor:
    """A point `(n,)` that costs no more than x, after a search along each of its `entries`.

    Args:
        cost: Maps points `(B, n)` to their costs `(B,)`.
        entries: The indices of the variables to search.
        box: The lower and upper bounds `(n,)`, which are finite at those entries.
        draw: Returns uniform random numbers of the shape in its arguments.
    """
    lower, upper = (side[entries, None] for side in box)

    def costs(places: Tensor) -> Tensor:
        """The costs of moving each entry alone to its `places` `(entries, samples)`.

        An infinite place stands for no sample, and its cost is infinite.
        """
        row, column = places.isfinite().nonzero().T
        points = x.repeat(len(row), 1)
        results = torch.full_like(places, torch.inf)
        points[torch.arange(len(row), device=x.device), entries[row]] = places[row, column]
        return results.index_put((row, column), cost(points)) if len(row) else results

    def strata(count: int) -> Tensor:
        """`count` evenly spaced places for each entry, at a random offset."""
        steps = torch.arange(count, device=x.device)
        return lower.lerp(upper, (steps + draw(len(entries), 1)) / count)

    def with_samples(new: Tensor) -> tuple[Tensor, Tensor]:
        """The places so far with the `new` ones, in order, and their costs."""
        everywhere, order = torch.cat([places, new], 1).sort(1)
        return everywhere, torch.cat([levels, costs(new)], 1).gather(1, order)

    first_cost = cost(x[None])
    places = x[entries, None]
    levels = first_cost.expand(len(entries), 1)
    ends = torch.cat([lower, upper], 1)
    new_ends = ends.where(ends != places, torch.inf)
    places, levels = with_samples(torch.cat([strata(_COARSE), new_ends], 1))
    slopes = levels.diff(dim=1).nan_to_num(0.0, 0.0).sign()
    rugged = (slopes[:, 1:] * slopes[:, :-1] < 0).sum(1, keepdim=True) > 2
    places, levels = with_samples(strata(_FINE).where(rugged, torch.inf))
    for _ in range(_ROUNDS):
        places, levels = with_samples(_vertices(places, levels))

    # The entries take their best places one after another, so those that interfere can be left out.
    least, best = levels.min(1)
    order = least.argsort()[: int((least < first_cost).sum())]
    points = x.repeat(len(order) + 1, 1)
    for count, i in enumerate(order.tolist(), 1):
        points[count:, entries[i]] = places[i, best[i]]
    return points[cost(points).argmin()]


def _vertices(places: Tensor, levels: Tensor) -> Tensor:
    """The minima of the parabolas through each entry's lowest valleys and their neighbours.

    `places` are sorted, and `levels` are their costs. The result is infinite where there is no
    valley.
    """
    widths, changes = places.diff(), levels.diff()
    left, right = widths[:, :-1], widths[:, 1:]
    fall, rise = changes[:, :-1], changes[:, 1:]
    valley = (fall < 0) & (rise > 0) & (rise - fall).isfinite()
    move = (right**2 * -fall - left**2 * rise) / (2 * (left * rise - right * fall))
    least = _LEAST_MOVE * right.where(right > left, -left)
    vertices = places[:, 1:-1] + move.where(move.abs() > least.abs(), least)
    lowest = levels[:, 1:-1].where(valley, torch.inf).argsort(1)[:, :_VALLEYS]
    return vertices.where(valley & vertices.isfinite(), torch.inf).gather(1, lowest)
