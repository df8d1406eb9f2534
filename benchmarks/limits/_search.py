"""Judge an outcome, and search for Cooper's best settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.limits._problems import load
from benchmarks.limits._training import Outcome, Run

SEEDS = range(5)
# A limit counts as met within this share of its side, or this many standard errors if that is more.
TOLERANCE, ERRORS = 0.05, 2.0
RATES = [10.0**power for power in range(-5, 2)]
# nuPI's K_p over its K_i. At 0 it is plain gradient ascent.
COARSE, FINE = (0.0, 20.0), (0.0, 5.0, 20.0, 80.0)
FINALISTS = 4

Outcomes = Callable[[Sequence[Run]], list[Outcome]]


def excess(name: str, values: Sequence[float]) -> np.ndarray:
    """How far each group lies outside its nearer side, as a share of that. Negative inside."""
    problem, found = load(name), np.array(values)
    sides = [(-1, problem.lower), (1, problem.upper)]
    return np.max([sign * (found - s) / abs(s) for sign, s in sides if s is not None], axis=0)


def allowance(name: str, outcome: Outcome) -> np.ndarray:
    """The excess that counts as met, for each group."""
    problem = load(name)
    side = problem.lower if problem.upper is None else problem.upper
    return np.maximum(TOLERANCE, ERRORS * np.array(outcome.errors) / abs(side))


def miss(name: str, outcome: Outcome) -> float:
    """The worst group's excess over its allowance: at most 0 if the limit is met."""
    worst = float((excess(name, outcome.values) - allowance(name, outcome)).max())
    return worst if math.isfinite(worst + outcome.loss) else math.inf


def seeded(run: Run) -> list[Run]:
    return [run._replace(seed=seed) for seed in SEEDS]


def best_of_cooper(name: str, outcomes: Outcomes) -> Run:
    """The settings of least loss, among those that meet the limit on average over the seeds.

    One seed ranks a coarse grid, and then a finer one: about its best, and below the least rate
    that meets the limit. The first few of both are trained with every seed.
    """

    def score(found: Sequence[Outcome]) -> tuple[float, float]:
        return max(np.mean([miss(name, o) for o in found]), 0.0), np.mean([o.loss for o in found])

    def ranked(runs: Sequence[Run]) -> list[Run]:
        found = dict(zip(runs, outcomes(runs), strict=True))
        return sorted(found, key=lambda run: score([found[run]]))

    def grid(rates: Sequence[float], ratios: Sequence[float]) -> list[Run]:
        return [Run(name, "Cooper", 0, 1.0, float(f"{r:.0e}"), k) for r in rates for k in ratios]

    coarse = ranked(grid(RATES, COARSE))
    centre = coarse[0].rate
    pairs = zip(coarse, outcomes(coarse), strict=True)
    slowest = min((run.rate for run, found in pairs if miss(name, found) <= 0), default=centre)
    fine = grid([0.3 * centre, centre, 3 * centre], FINE) + grid([0.3 * slowest], COARSE)
    finalists = ranked(coarse + fine)[:FINALISTS]
    outcomes([run for finalist in finalists for run in seeded(finalist)])
    return min(finalists, key=lambda run: score(outcomes(seeded(run))))
