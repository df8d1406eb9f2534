"""Points between the ends of a front.

A reference r gives the minimiser of max_j (f_j − r_j), on objectives of equal range: the point
where the line through r along (1, ..., 1) meets the front, or the front's rim if it misses. With
two objectives, evenly spaced references are all it takes. Otherwise, and on a front with gaps,
more points than needed are found, each round aiming at the widest holes, and thinned at the end.
"""

import torch
from torch import Tensor

from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.front.archive import spread_out
from torch_ampd._solvers.front.front_result import nondominated
from torch_ampd._solvers.front.search import Scale, Search
from torch_ampd._solvers.front.spacing import farthest
from torch_ampd._solvers.goal import Goal
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import join, select

# Beyond two objectives, an objective that is not the largest would be left to chance. Adding this
# share of their sum to each keeps the points from being only weakly optimal.
_AUGMENTATION = 1e-3
# The first references cover the simplex of the ends enlarged by this factor, to find the rim.
_ENLARGEMENT = 1.5
# A reference this many ranges too high takes its objective out of the maximum.
_IGNORED = 100.0
# After the first references, this many rounds aim at the widest holes.
_ROUNDS = 2
# Each round picks its references from this many times as many candidates.
_CANDIDATES = 20
# The midpoints between each point and this many neighbours are candidates too. They are found for
# this many points at a time, to bound the memory.
_NEIGHBOURS = 6
_BLOCK = 256
# Two objectives need no second round if all gaps are at least this share of their mean.
_EVEN = 0.5
# Points that are within this share of the ranges of each other count as one end.
_SAME = 1e-2
# A front counts as smooth if more than this share of its points converge.
_MOSTLY = 0.5


def spread(search: Search, ends: Finish, scale: Scale, points: int) -> Finish:
    """Find `points` points of the front, the `ends` among them."""
    m = ends.values.shape[1]
    if points <= m:
        return _thin(search, ends, scale, points)
    if m == 2:
        share = torch.linspace(0, 1, points, dtype=ends.x.dtype, device=ends.x.device)[1:-1]
        shares = torch.stack([1 - share, share], 1)
        x0 = shares @ ends.x
        references = shares @ ends.values
    else:
        x0, references = _first_references(select(ends, slice(m)), scale, points)
    pool = join(ends, _reach(search, scale, x0, references))
    if m == 2 and _is_even(search, pool, scale):
        return pool
    for seed in range(_ROUNDS):
        usable = select(pool, _usable(search, pool))
        x0, new_references = _holes(usable, references, scale, points, seed)
        pool = join(pool, _reach(search, scale, x0, new_references))
        references = torch.cat([references, new_references])
    return _thin(search, pool, scale, points)


def spread_from_archive(search: Search, ends: Finish, scale: Scale, points: int) -> Finish:
    """`spread` after an exploration. Each reference starts from the best point known for it."""
    m = ends.values.shape[1]
    pool = ends
    if points <= m:
        return _thin(search, ends, scale, points)

    def reached(references: Tensor) -> Finish:
        x, values = search.archive.points()
        # An end of a concave front is a local minimum for the references near it, and would trap
        # a run that started there.
        apart = torch.cdist(values / scale.ranges, ends.values / scale.ranges).amin(1) > _SAME
        if apart.any():
            x, values = x[apart], values[apart]
        excesses = (((values - reference) / scale.ranges).amax(1) for reference in references)
        best = torch.stack([excess.argmin() for excess in excesses])
        return _reach(search, scale, x[best], references)

    if m == 2:
        share = torch.linspace(0, 1, points, dtype=ends.x.dtype, device=ends.x.device)[1:-1, None]
        pool = join(ends, reached(ends.values[0].lerp(ends.values[1], share)))
        if _is_even(search, pool, scale):
            return pool
    values = search.archive.points()[1]
    references = values[spread_out(values, min(len(values), points))]
    pool = join(pool, reached(references))
    # Gradients fill a smooth front's holes cheaply. At kinks they add little to the archive.
    smooth = (pool.status == Status.CONVERGED).double().mean() > _MOSTLY
    if len(references) < points or smooth:
        _, references = _holes(select(pool, _usable(search, pool)), references, scale, points, 0)
        pool = join(pool, reached(references))
    return _thin(search, pool, scale, points)


def _reach(search: Search, scale: Scale, x0: Tensor, references: Tensor) -> Finish:
    """The front's points for `references` `(B, m)` in the objectives' own units, from x0."""
    m = references.shape[1]
    mix = torch.eye(m, dtype=references.dtype, device=references.device) + _AUGMENTATION * (m > 2)
    mix = mix / mix.sum(1)
    goal = Goal(mix.expand(len(references), m, m), (references * scale.factors) @ mix)
    return search.certify(x0, goal, scale)


def _first_references(ends: Finish, scale: Scale, points: int) -> tuple[Tensor, Tensor]:
    """Starts and references: half across the simplex of the ends, half on the fronts of pairs."""
    m = len(ends.x)
    count = (points + 1) // 2
    corners = torch.eye(m, dtype=ends.x.dtype, device=ends.x.device)
    draws = _quasi_random(_CANDIDATES * count, m, 0, ends.x)
    # Exponential draws divided by their sum are uniform on the simplex.
    inner = -(1 - draws).log()
    inner = (inner / inner.sum(1, keepdim=True) - 1 / m) * _ENLARGEMENT + 1 / m
    inner = inner[farthest(inner, corners, count)]
    # The two largest entries of a draw choose a pair of objectives, and a point between their ends.
    pairs = draws * (draws >= draws.topk(2).values[:, 1:])
    pairs = pairs - draws.topk(3).values[:, 2:] * (pairs > 0)
    pairs = pairs / pairs.sum(1, keepdim=True)
    pairs = pairs[farthest(pairs, corners, count)]
    on_pairs = pairs @ ends.values + _IGNORED * scale.ranges * (pairs == 0)
    references = [inner @ ends.values, on_pairs]
    shares = torch.cat([inner.clamp(min=0), pairs])
    return shares / shares.sum(1, keepdim=True) @ ends.x, torch.cat(references)


def _holes(
    pool: Finish, tried: Tensor, scale: Scale, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """`count` starts and references on chords of the `pool`, far from the references `tried`."""
    draws = _quasi_random(_CANDIDATES * count, 3, seed, pool.x)
    first, second = (draws[:, :2] * len(pool.x)).long().T
    # Long chords leave a curved front, and few reach into its tips. So neighbours are joined too.
    places = _across(pool.values, scale)
    nearest = min(_NEIGHBOURS + 1, len(places))
    blocks = (torch.cdist(block, places) for block in places.split(_BLOCK))
    neighbours = torch.cat([block.topk(nearest, largest=False).indices for block in blocks])
    first = torch.cat([first, torch.arange(len(places), device=first.device).repeat(nearest)])
    second = torch.cat([second, neighbours.T.flatten()])
    shares = torch.cat([draws[:, 2:], draws.new_full((neighbours.numel(), 1), 0.5)])
    references = pool.values[first].lerp(pool.values[second], shares)
    covered = torch.cat([places, _across(tried, scale)])
    best = farthest(_across(references, scale), covered, count)
    return pool.x[first[best]].lerp(pool.x[second[best]], shares[best]), references[best]


def _thin(search: Search, pool: Finish, scale: Scale, points: int) -> Finish:
    """Keep `points` of the pool: the ends of each range, and then those farthest from the rest."""
    pool = select(pool, _usable(search, pool))
    places = pool.values / scale.ranges
    extremes = torch.cat([places.argmin(0), places.argmax(0)])
    repeats = (torch.cdist(places[extremes], places[extremes]) < _SAME).tril(-1).any(1)
    extremes = extremes[~repeats][:points]
    others = farthest(places, places[extremes], points - len(extremes))
    return select(pool, torch.cat([extremes, others]))


def _usable(search: Search, pool: Finish) -> Tensor:
    """A mask of the points that no other dominates. A point need not have converged to count."""
    usable = (pool.status != Status.BAD_START) & (pool.status != Status.UNBOUNDED)
    if (usable & ~search.infeasible(pool)).any():
        usable &= ~search.infeasible(pool)
    return usable.masked_scatter(usable, nondominated(pool.values[usable]))


def _is_even(search: Search, pool: Finish, scale: Scale) -> bool:
    """Whether a pool with two objectives has no dominated point, and no two that nearly meet."""
    gaps = _across(pool.values, scale)[:, 0].sort().values.diff()
    return bool(_usable(search, pool).all() and gaps.min() >= _EVEN * gaps.mean())


def _across(values: Tensor, scale: Scale) -> Tensor:
    """Where `values` `(points, m)` lie when seen along (1, ..., 1), in units of the ranges."""
    places = values / scale.ranges
    return places - places.mean(1, keepdim=True)


def _quasi_random(count: int, dimension: int, seed: int, like: Tensor) -> Tensor:
    """Evenly scattered points of the unit cube, drawn without touching torch's generator."""
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
    return engine.draw(count, dtype=like.dtype).to(like.device)
