"""Is `report()` right about a limit, and how close does a rerun on its weights come?"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from benchmarks._report import markdown_table
from benchmarks.limits._catalogue import load
from benchmarks.limits._methods import Forward, Run, Stepper, fixed, ours
from benchmarks.limits._problems import Problem
from benchmarks.limits._search import TOLERANCE, excess, seeded
from benchmarks.limits._tables import Report
from benchmarks.limits._training import fit, judge

SEEDS = 3
# Finished runs seldom miss, so a report is also asked for after these shares of the limited steps.
MOMENTS = (0.05, 0.1, 0.2, 0.4, 0.7, 1.0)
VERDICTS = ("met", "unsure", "missed")


class Check(NamedTuple):
    """A verdict, and the worst excess on all the data that the verdict speaks of."""

    moment: float
    verdict: str
    excess: float


class Checked(NamedTuple):
    checks: list[Check]
    loss: float
    # The excess and the loss of a rerun on the last report's weights, if there was one.
    rerun: tuple[float, float] | None


def _excess_and_loss(name: str, model: nn.Module, *, validation: bool) -> tuple[float, float]:
    problem = load(name)
    with torch.random.fork_rng():
        loss, values, _ = judge(problem, model, problem.validation if validation else problem.train)
    return float(excess(name, values).max()), loss


def check(run: Run) -> Checked:
    """Train, comparing verdicts with the truth on the way. Only a `Balancer`'s run is repeated."""
    problem = load(run.problem)
    limited_steps = problem.steps - problem.start
    moments = {problem.start + round(share * limited_steps): share for share in MOMENTS}
    checks, reports, losses = [], [], []

    def checking(model: nn.Module, forward: Forward, problem: Problem, run: Run) -> Stepper:
        (optimizers, step), balancer = ours(model, forward, problem, run)

        def step_and_check(count: int) -> None:
            step(count)
            if count + 1 in moments:
                reports.append(balancer.report())
                limit = reports[-1].limits["limited"]
                observed = limit.basis == "observations"
                worst, loss = _excess_and_loss(run.problem, model, validation=observed)
                checks.append(Check(moments[count + 1], limit.verdict, worst))
                losses.append(loss)

        return optimizers, step_and_check

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(problem, run, checking)
    rerun = None
    if run.method == "Balancer" and "limited" in reports[-1].weights:
        model = fit(problem, run, partial(fixed, reports[-1].weights))
        rerun = _excess_and_loss(run.problem, model, validation=False)
    return Checked(checks, losses[-1], rerun)


def verdict_row(checks: Sequence[Check]) -> list[str]:
    """How often each verdict was given, and how often the limit was then truly missed."""
    given = Counter(check.verdict for check in checks)
    outside = Counter(check.verdict for check in checks if not check.excess <= TOLERANCE)
    return [f"{outside[verdict]} of {given[verdict]}" for verdict in VERDICTS]


def report(names: Sequence[str], pool: Executor) -> Report:
    firsts = [Run(name, method, 0) for name in names for method in ("AMPD", "Balancer")]
    observable = [name for name in names if not (load(name).per_example or load(name).warm_up)]
    firsts += [Run(name, "AMPD", 0, observes=True) for name in observable]
    runs = [run for first in firsts for run in seeded(first, SEEDS)]
    results = dict(zip(runs, pool.map(check, runs), strict=True))

    def checks(observes: bool, at_the_end: bool) -> list[Check]:
        chosen = (result for run, result in results.items() if run.observes == observes)
        return [c for result in chosen for c in result.checks if (c.moment == 1) == at_the_end]

    verdicts = [
        [basis, when, *verdict_row(checks(observes, at_the_end))]
        for basis, observes in (("Training batches", False), ("Observations", True))
        for when, at_the_end in (("At the end", True), ("On the way", False))
    ]
    reruns = []
    for name in names:
        seeds = [results[run] for run in seeded(Run(name, "Balancer", 0), SEEDS)]
        if all(seed.rerun for seed in seeds):
            first = np.mean([(seed.checks[-1].excess, seed.loss) for seed in seeds], axis=0)
            second = np.mean([seed.rerun for seed in seeds], axis=0)
            change = second[1] / first[1] - 1
            reruns.append([name, f"{first[0]:+.0%}", f"{second[0]:+.0%}", f"{change:+.1%}"])
    tables = {
        "Verdicts: how often the limit was truly missed": markdown_table(
            ["Judged on", "When", *VERDICTS], verdicts
        ),
        "A rerun on the report's weights": markdown_table(
            ["Problem", "Excess of the run", "Excess of the rerun", "Change in the loss"], reruns
        ),
    }
    raw: list[dict[str, Any]] = [run._asdict() | results[run]._asdict() for run in runs]
    return tables, raw
