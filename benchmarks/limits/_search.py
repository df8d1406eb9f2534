"""Judge an outcome, and search for each peer's best settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.limits._catalogue import load
from benchmarks.limits._methods import Run
from benchmarks.limits._training import Outcome

# A limit counts as met within this share of its side, or this many standard errors if that is more.
TOLERANCE, ERRORS = 0.05, 2.0
FINALISTS = 4

Outcomes = Callable[[Sequence[Run]], list[Outcome]]


class Grid(NamedTuple):
    """What a search tries for a `Run`'s ``rate``, and for its ``proportional`` at each."""

    rates: Sequence[float]
    coarse: Sequence[float]
    nearby: Sequence[float]  # Multiples of the best rate.
    fine: Sequence[float]


GRIDS = {
    "Cooper": Grid(np.logspace(-5, 1, 7), (0.0, 20.0), (0.3, 1, 3), (0.0, 5.0, 20.0, 80.0)),
    "Penalty": Grid(np.logspace(-3, 2, 6), (0.0,), (0.2, 0.3, 0.4, 0.5, 0.7, 2, 3), (0.0,)),
    "Adaptive": Grid(np.logspace(-2, 2, 5), (0.1, 1.0), (0.3, 1, 3), (0.1, 0.3, 1.0)),
}


def excess(name: str, values: Sequence[float]) -> np.ndarray:
    """How far each group lies outside its nearer side, as a share of that. Negative inside."""
    problem, found = load(name), np.array(values)
    sides = [(-1, problem.lower), (1, problem.upper)]
    return np.max([sign * (found - s) / abs(s) for sign, s in sides if s is not None], axis=0)


def allowance(name: str, errors: Sequence[float]) -> np.ndarray:
    """The excess that counts as met, for each group."""
    problem = load(name)
    side = problem.lower if problem.upper is None else problem.upper
    return np.maximum(TOLERANCE, ERRORS * np.array(errors) / abs(side))


def mean_excess(name: str, found: Sequence[Outcome]) -> float:
    """The worst group's, on the training data, as a mean over seeds."""
    return float(np.mean([excess(name, outcome.values).max() for outcome in found]))


def mean_loss(found: Sequence[Outcome]) -> float:
    return float(np.mean([outcome.loss for outcome in found]))


def miss(name: str, outcome: Outcome, *, test: bool = False) -> float:
    """The worst group's excess over its allowance: at most 0 if the limit is met."""
    loss, values, errors = outcome[3:6] if test else outcome[:3]
    worst = float((excess(name, values) - allowance(name, errors)).max())
    return worst if math.isfinite(worst + loss) else math.inf


def seeded(run: Run, seeds: int = 0) -> list[Run]:
    """The run with so many seeds, or with as many as its problem has."""
    return [run._replace(seed=seed) for seed in range(seeds or load(run.problem).seeds)]


def search(name: str, peer: str, outcomes: Outcomes) -> list[Run]:
    """Every setting that was tried. The first has the least loss of those that meet the limit.

    One seed ranks a coarse grid, and then a finer one: about its best, and below the least rate
    that meets the limit. The first few of both are trained with every seed, and ranked again.
    """
    settings = GRIDS[peer]

    def score(found: Sequence[Outcome]) -> tuple[float, float]:
        return max(np.mean([miss(name, o) for o in found]), 0.0), mean_loss(found)

    def ranked(runs: Sequence[Run]) -> list[Run]:
        runs = list(dict.fromkeys(runs))
        found = dict(zip(runs, outcomes(runs), strict=True))
        return sorted(found, key=lambda run: score([found[run]]))

    def grid(rates: Sequence[float], ratios: Sequence[float]) -> list[Run]:
        return [Run(name, peer, 0, 1.0, float(f"{r:.0e}"), k) for r in rates for k in ratios]

    coarse = ranked(grid(settings.rates, settings.coarse))
    centre = coarse[0].rate
    pairs = zip(coarse, outcomes(coarse), strict=True)
    slowest = min((run.rate for run, found in pairs if miss(name, found) <= 0), default=centre)
    fine = grid([x * centre for x in settings.nearby], settings.fine) + grid(
        [0.3 * slowest], settings.coarse
    )
    tried = ranked(coarse + fine)
    outcomes([run for finalist in tried[:FINALISTS] for run in seeded(finalist)])
    finalists = sorted(tried[:FINALISTS], key=lambda run: score(outcomes(seeded(run))))
    return finalists + tried[FINALISTS:]


def peer_at(name: str, target: float, tried: Sequence[Run], outcomes: Outcomes) -> float:
    """A peer's least loss at a mean excess of ``target``.

    It gets its finalists, settings that aim at that excess, and those that did best there on one
    seed.
    """

    def score(run: Run) -> tuple[float, float]:
        return max(mean_excess(name, outcomes([run])), target), mean_loss(outcomes([run]))

    sound = [run for run in tried if math.isfinite(sum(score(run)))]
    runs = [
        *tried[:FINALISTS],
        *_aimed(name, target, sound, outcomes),
        *sorted(sound, key=score)[:3],
    ]
    outcomes([with_seed for run in runs for with_seed in seeded(run)])
    found = [outcomes(seeded(run)) for run in runs]
    return least_at(target, [(mean_excess(name, seeds), mean_loss(seeds)) for seeds in found])


def _aimed(name: str, target: float, tried: Sequence[Run], outcomes: Outcomes) -> list[Run]:
    """The first two settings with their sides moved, or a penalty's weights around the target."""
    if tried[0].method == "Penalty":
        found = sorted((mean_excess(name, outcomes([run])), math.log(run.rate)) for run in tried)
        weight = math.exp(np.interp(target, *zip(*found, strict=True)))
        return [tried[0]._replace(rate=float(f"{x * weight:.2g}")) for x in (0.9, 1.1)]
    if load(name).lower == load(name).upper:
        return []
    margins = {run: mean_excess(name, outcomes(seeded(run))) - target for run in tried[:2]}
    return [r._replace(margin=round(x + more, 2)) for r, x in margins.items() for more in (0, 0.01)]


def least_at(target: float, points: Sequence[tuple[float, float]]) -> float:
    """The least loss at an excess of at most ``target``, on lines between (excess, loss) points.

    If none is so low in excess, the nearest counts, which flatters them.
    """
    points = [point for point in points if math.isfinite(sum(point))]
    within = [point for point in points if point[0] <= target]
    beyond = [point for point in points if point[0] > target]
    between = [np.interp(target, *zip(a, b, strict=True)) for a in within for b in beyond]
    return float(min([loss for _, loss in within] + between, default=min(points)[1]))
