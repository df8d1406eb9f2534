"""A search of the whole box for better basins and for other pieces of a front.

Each round scans the variables of one point, descends from it and from new starts, and then crosses
the archive's points with each other, which carries what one has found to the rest. The results are
left in the archive.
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

# This many random points, the witnesses, test for convexity.
_WITNESSES = 10
# A value must lie this many units of rounding below a tangent, lest a convex problem be explored.
_ROUNDING = 1e3
# Exploring takes at most this many rounds. It ends sooner after `_IDLE_ROUNDS` in a row that each
# gain less than the share `_GAIN` of the objectives' ranges.
_MOST_ROUNDS = 8
_IDLE_ROUNDS = 2
_GAIN = 2e-3
# A round scans at most this many variables, as each costs tens of evaluations.
_SCANNED = 40
# A round descends from this many random starts, besides the scan's best point.
_STARTS = 2
# A round then breeds this many generations. Each has one child for each point that is wanted, but
# no fewer and no more than these.
_GENERATIONS = 10
_LEAST_BROOD = 30
_MOST_BROOD = 100
# For half of the children, the second parent is among this many neighbours of the first.
_NEIGHBOURS = 5
# A child on its parents' line may lie this share of their distance beyond either.
_BEYOND = 0.3
# A mutation moves an entry by between this share of its range and all of it.
_LEAST_MUTATION = 1e-3
# If an objective's range in the archive is under this share of its deviation with random points
# included, the archive is too narrow to scale it by.
_LEAST_RANGE = 1e-3


class Explorer:
    """Tests a problem for convexity, and explores one that fails.

    It moves only the variables that have two bounds, and draws from a generator of its own.
    """

    def __init__(self, search: Search, seed: int) -> None:
        self._search = search
        self._region = search.problem.region
        self._widths = (self._region.upper - self._region.lower).nan_to_num(posinf=0.0)
        self._generator = torch.Generator().manual_seed(seed % 2**64)
        self._witnesses: Sample | None = None
        self._nonconvex_rows = torch.zeros_like(search.problem.sides.equality)

    def finds_nonconvex(self, points: Tensor, *, corners: bool = False) -> bool:
        """Whether a value lies below another's tangent, among `points` `(B, n)` and random ones.

        A nonlinear row counts only if one of the points violates it. `rests_on_nonconvex_row`
        covers the other rows. With `corners`, random corners of the box are tested too, since a
        plateau may hide everything else.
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
        noise = _ROUNDING * search.problem.eps * terms
        sides = search.problem.sides
        below, above = ((sign * gaps > noise).flatten(0, 1).any(0) for sign in (-1, 1))
        m = values.shape[1] - len(sides)
        self._nonconvex_rows |= below[m:] | (above[m:] & sides.equality)
        violated = (sides.violations(values) != 0).any(0)
        return bool(below[:m].any() or (self._nonconvex_rows & violated).any())

    def rests_on_nonconvex_row(self, front: Finish) -> bool:
        """Whether some point of `front` has a multiplier on a row that is not convex.

        If none has, the points also solve the convex problem that leaves those rows out.
        """
        return bool(front.nu[:, self._nonconvex_rows].any())

    def explore(self, points: int, evaluations: float) -> None:
        """Fill the archive for a front of `points` points.

        No new stage begins once the whole search has spent `evaluations`.
        """
        brood = min(max(points, _LEAST_BROOD), _MOST_BROOD)
        archive = self._search.archive
        idle_rounds = 0
        for _ in range(_MOST_ROUNDS):
            before = archive.points()[1]
            had_feasible = archive.feasible
            if not len(before):
                return
            for stage in (self._descend, *[lambda: self._breed(brood)] * _GENERATIONS):
                if self._search.evaluations >= evaluations:
                    return
                stage()
            idle = had_feasible and _gain(before, archive.points()[1]) < _GAIN
            idle_rounds = idle_rounds + 1 if idle else 0
            if idle_rounds == _IDLE_ROUNDS:
                return

    def _descend(self) -> None:
        """Scan from one point of the archive, then descend from the result and from random starts.

        The scan ignores the nonlinear rows, which may wall a better basin off.
        """
        search = self._search
        x, values = search.archive.points()
        base = x[self._indices(len(x), 1)[0]]
        starts = self._anywhere(base, _STARTS)
        all_values = torch.cat([values, search.values(starts)]).nan_to_num(0.0, 0.0, 0.0)
        ranges = values.amax(0) - values.amin(0)
        deviations = all_values.std(0)
        ranges = ranges.where(ranges > _LEAST_RANGE * deviations, deviations)
        factors = 1 / ranges.where(ranges > 0, 1)

        def cost(points: Tensor) -> Tensor:
            costs = search.values(self._region.nearest(points)) @ factors
            return costs.nan_to_num(torch.inf, torch.inf, torch.inf)

        entries = self._widths.nonzero()[:, 0]
        entries = entries[self._draw(len(entries)).argsort()[:_SCANNED]]
        best = scan(cost, base, entries, (self._region.lower, self._region.upper), self._draw)
        starts = self._region.nearest(torch.cat([best[None], starts]))
        mix = factors.diag().expand(len(starts), -1, -1)
        scanned_values = search.values(starts[:1])
        references = torch.cat([scanned_values, values[self._indices(len(x), _STARTS)]])
        cap = min(search.max_iter, RUGGED_ITERATIONS)
        search.run(starts, Goal(mix, references * factors), search.tol, cap)

    def _breed(self, count: int) -> None:
        """Evaluate `count` children, each a mutated cross of two points of the archive."""
        x, values = self._search.archive.points()
        places = normalised(values)
        first = self._indices(len(x), count)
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
        """`count` random points of the region. Variables without two bounds start from x `(n,)`."""
        shares = self._draw(count, len(x))
        points = self._region.lower + self._widths * (shares.round() if corners else shares)
        return self._region.nearest(points.where(self._widths > 0, x))

    def _draw(self, *shape: int) -> Tensor:
        numbers = torch.rand(shape, generator=self._generator, dtype=torch.float64, device="cpu")
        return numbers.to(self._widths.device)

    def _indices(self, size: int, count: int) -> Tensor:
        """`count` random indices below `size`."""
        return (size * self._draw(count)).long()


def _gain(before: Tensor, after: Tensor) -> float:
    """What a round has gained, as a share of the ranges, from the archive's values around it.

    That is how far the old points now lie behind on average, or a tenth of the most that an end of
    a range has moved.
    """
    ranges = torch.cat([before, after]).aminmax(dim=0)
    widths = (ranges.max - ranges.min).clamp(min=1e-300)
    before, after = before / widths, after / widths
    behind = torch.stack(
        [(old - after).mean(1).where((old >= after).all(1), 0).max() for old in before]
    )
    ends = zip(before.aminmax(dim=0), after.aminmax(dim=0), strict=True)
    moved = [(old_end - new_end).abs().max() for old_end, new_end in ends]
    return float(max(behind.mean(), max(moved) / 10))
