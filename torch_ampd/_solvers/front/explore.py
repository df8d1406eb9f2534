"""A search of the whole box for better basins and other pieces of a front, into the archive.

Each round scans the variables of one point, descends from it and from new starts, and then crosses
the archive's points with each other, which carries what one has found to the rest.
"""

import torch
from torch import Tensor

from torch_ampd._method.problem import Sample
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.front.archive import normalised
from torch_ampd._solvers.front.scan import scan
from torch_ampd._solvers.front.search import RUGGED_ITERATIONS, Search
from torch_ampd._solvers.goal import Goal
from torch_ampd._utils.batch import dot, join

# Random points that test for convexity, and the share of the terms by which a tangent must fail.
_WITNESSES, _ROUNDING = 10, 1e3
_MOST_ROUNDS = 8
# It ends after so many rounds in a row that gain less than this share of the ranges.
_IDLE_ROUNDS, _GAIN = 2, 2e-3
_SCANNED = 40  # Variables in one round, at most.
_STARTS = 2
# A round's generations. Each has a child for each point that is wanted, within these sides.
_GENERATIONS, _LEAST_BROOD, _MOST_BROOD = 10, 30, 100
# A child's second parent is among this many neighbours of its first, or else any point.
_NEIGHBOURS = 5
# Its entries lie between its parents', or this share of their distance beyond one.
_BEYOND = 0.3
# A mutation moves an entry by between this share of its range and all of it.
_LEAST_MUTATION = 1e-3


class Explorer:
    """It moves the entries that have two bounds, and draws from a generator of its own."""

    def __init__(self, search: Search, seed: int) -> None:
        self._search, self._region = search, search.problem.region
        self._widths = (self._region.upper - self._region.lower).nan_to_num(posinf=0.0)
        self._generator = torch.Generator().manual_seed(seed % 2**64)
        self._witnesses: Sample | None = None
        self._nonconvex_rows = torch.zeros_like(search.problem.sides.equality)

    def finds_nonconvex(self, points: Tensor, *, corners: bool = False) -> bool:
        """Whether a value lies below another's tangent, among these and some random points.

        A row counts only if one of them violates it: see `rests_on_nonconvex_row` for the others.
        With `corners`, random corners of the box join them. A plateau may hide all the rest.
        """
        search = self._search
        if not (self._widths.any() and search.max_iter):
            return False
        if self._witnesses is None:
            self._witnesses = search.sample(self._anywhere(points[0], _WITNESSES))
        if corners:
            points = torch.cat([points, self._anywhere(points[0], _WITNESSES, corners=True)])
        x, values, G = join(self._witnesses, search.sample(self._region.nearest(points)))
        moves = (x[None] - x[:, None])[:, :, None]
        gaps = values[None] - values[:, None] - dot(G[:, None], moves)
        terms = values.abs()[None] + values.abs()[:, None] + dot(G.abs()[:, None], moves.abs())
        noise, sides = _ROUNDING * search.problem.eps * terms, search.problem.sides
        below, above = ((sign * gaps > noise).flatten(0, 1).any(0) for sign in (-1, 1))
        m = values.shape[1] - len(sides)
        self._nonconvex_rows |= below[m:] | (above[m:] & sides.equality)
        violated = (sides.violations(values) != 0).any(0)
        return bool(below[:m].any() or (self._nonconvex_rows & violated).any())

    def rests_on_nonconvex_row(self, found: Finish) -> bool:
        """If no point does, they also solve the convex problem that leaves those rows out."""
        return bool(found.nu[:, self._nonconvex_rows].any())

    def explore(self, points: int, evaluations: float) -> None:
        """For a front of so many points, until the search has had so many evaluations at most."""
        brood = min(max(points, _LEAST_BROOD), _MOST_BROOD)
        archive, idle = self._search.archive, 0
        for _ in range(_MOST_ROUNDS):
            before, had_feasible = archive.points()[1], archive.feasible
            if not len(before):
                return
            for step in (self._descend, *[lambda: self._breed(brood)] * _GENERATIONS):
                if self._search.evaluations >= evaluations:
                    return
                step()
            idle = idle + 1 if had_feasible and _gain(before, archive.points()[1]) < _GAIN else 0
            if idle == _IDLE_ROUNDS:
                return

    def _descend(self) -> None:
        """The scan ignores the nonlinear rows, which may wall a better basin off."""
        search = self._search
        x, values = search.archive.points()
        base = x[self._indices(len(x), 1)[0]]
        starts = self._anywhere(base, _STARTS)
        seen = torch.cat([values, search.values(starts)]).nan_to_num(0.0, 0.0, 0.0)
        ranges = values.amax(0) - values.amin(0)
        ranges = ranges.where(ranges > _LEAST_MUTATION * seen.std(0), seen.std(0))
        factors = 1 / ranges.where(ranges > 0, 1)

        def cost(points: Tensor) -> Tensor:
            costs = search.values(self._region.nearest(points)) @ factors
            return costs.nan_to_num(torch.inf, torch.inf, torch.inf)

        entries = self._widths.nonzero()[:, 0]
        entries = entries[self._draw(len(entries)).argsort()[:_SCANNED]]
        best = scan(cost, base, entries, (self._region.lower, self._region.upper), self._draw)
        starts = self._region.nearest(torch.cat([best[None], starts]))
        mix = factors.diag().expand(len(starts), -1, -1)
        aims = torch.cat([search.values(starts[:1]), values[self._indices(len(x), _STARTS)]])
        most = min(search.max_iter, RUGGED_ITERATIONS)
        search.run(starts, Goal(mix, aims * factors), search.tol, most)

    def _breed(self, count: int) -> None:
        x, values = self._search.archive.points()
        places, first = normalised(values), self._indices(len(x), count)
        near = torch.cdist(places[first], places).argsort(1)[:, : _NEIGHBOURS + 1]
        second = near.gather(1, self._indices(near.shape[1], count)[:, None])[:, 0]
        second = second.where(self._draw(count) < 0.5, self._indices(len(x), count))
        shape = count, x.shape[1]
        shares = (1 + 2 * _BEYOND) * self._draw(count, 1) - _BEYOND
        # Half of the children lie on their parents' line, and the others mix their entries.
        shares = shares.where(self._draw(count, 1) < 0.5, (self._draw(*shape) < 0.5).double())
        mutated = self._draw(*shape) < 1 / self._widths.count_nonzero()
        sizes = self._widths * _LEAST_MUTATION ** self._draw(*shape).square()
        children = x[first].lerp(x[second], shares) + mutated * sizes * (2 * self._draw(*shape) - 1)
        self._search.values(self._region.nearest(children))

    def _anywhere(self, x: Tensor, count: int, *, corners: bool = False) -> Tensor:
        shares = self._draw(count, len(x))
        points = self._region.lower + self._widths * (shares.round() if corners else shares)
        return self._region.nearest(points.where(self._widths > 0, x))

    def _draw(self, *shape: int) -> Tensor:
        numbers = torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu")
        return numbers.to(self._widths.device)

    def _indices(self, size: int, count: int) -> Tensor:
        return (size * self._draw(count)).long()


def _gain(before: Tensor, after: Tensor) -> float:
    """How far a range has moved, or how far the old points now lie behind on average."""
    ranges = torch.cat([before, after]).aminmax(dim=0)
    before, after = (
        values / (ranges.max - ranges.min).clamp(min=1e-300) for values in (before, after)
    )
    behind = torch.stack(
        [(old - after).mean(1).where((old >= after).all(1), 0).max() for old in before]
    )
    moved = [
        (a - b).abs().max()
        for a, b in zip(*(v.aminmax(dim=0) for v in (before, after)), strict=True)
    ]
    return float(max(behind.mean(), max(moved) / 10))
