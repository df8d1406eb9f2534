"""The protocol that every method gets: search on one seed's validation error, then all seeds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from benchmarks.quality._runner import Runner
from benchmarks.quality._statistics import grid_search, relative_change
from benchmarks.quality._training import Outcome, Run
from benchmarks.quality._workloads import RECIPES, load

DUAL_FACTORS = (1.0, 10.0, 100.0)
# Points of validation Δm% that Cooper may give up for a smaller ‖Ax − b‖.
DUAL_ALLOWANCE = 3.0
SINGLE_TASK = "single-task"
# The search for fixed weights has a round of runs for each of these spreads of their logarithms.
SPREADS, RUNS_IN_A_ROUND = (1.5, 1.0, 0.7, 0.5), 5
# The learning rate's logarithm varies by this share of that spread.
RATE_SPREAD = 0.3

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Method:
    """If it ``may_rescale``, it gets its losses over their first values where that does better.

    ``given`` is the numerical help that its builder always gives it, for the report. It has no
    search of its own if it takes the ``rate_of`` another method, or the rate and the reported
    ``weights_of`` another's first seed.
    """

    builder: str
    options: dict[str, Any] = field(default_factory=dict)
    constrained: bool = False
    may_rescale: bool = False
    given: str = ""
    rate_of: Method | None = None
    weights_of: Method | None = None


class Result(NamedTuple):
    """A method's chosen settings, and its outcome on each seed."""

    settings: dict[str, Any]
    outcomes: list[Outcome]

    def errors(self, split: str) -> NDArray[np.float64]:
        """Return the metrics on ``"validation"`` or ``"test"``, as (seeds, tasks)."""
        return np.array([getattr(outcome, split) for outcome in self.outcomes])


def concurrently(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Map in threads, so that one search's wait leaves no worker idle."""
    pool = ThreadPoolExecutor(max_workers=8)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Study:
    """One workload, with its reference: single-task training, or else Adam on the sum."""

    def __init__(self, name: str, runner: Runner, seeds: int) -> None:
        self.name = name
        self.tasks = load(name).metrics
        self._runner, self._seeds = runner, seeds
        recipe = RECIPES[name]
        self._base = Run(name, recipe.steps, recipe.batch, "adam", lr=recipe.rate)
        if load(name).tasks:
            self.reference_name, self.reference = SINGLE_TASK, self._train_tasks_alone()
        else:  # The losses serve one answer, and none means anything alone.
            summed = replace(self._base, options={"weighting": "sum"})
            run = self._search_rate(summed, lambda outcome: math.prod(outcome.validation))
            self.reference_name = "Adam on the sum"
            self.reference = Result({"lr": run.lr}, self._on_all_seeds(run))

    def change(self, result: Result, split: str) -> NDArray[np.float64]:
        """Return each seed's Δm% against the reference's mean."""
        return relative_change(result.errors(split), self.reference.errors(split).mean(axis=0))

    def evaluate(self, method: Method) -> Result:
        run = self._tuned(method)
        settings = {"lr": run.lr, **run.options}
        if run.rescaled:
            settings["losses"] = "over first values"
        if method.given:
            settings["given"] = method.given
        return Result(settings, self._on_all_seeds(run))

    def _tuned(self, method: Method) -> Run:
        run = replace(
            self._base,
            method=method.builder,
            options=method.options,
            constrained=method.constrained,
        )
        if method.weights_of is not None:
            first = self._tuned(method.weights_of)
            weights = self._runner.outcomes([first])[0].weights
            return replace(run, lr=first.lr, options={"weights": weights})
        if method.rate_of is not None:
            return replace(run, lr=self._tuned(method.rate_of).lr)
        if method.builder == "fixed":
            return self._search_weights()
        if method.may_rescale:
            run = self._best([run, replace(run, rescaled=True)])
        run = self._search_rate(run, self._score)
        if method.builder == "cooper":
            run = self._search_rate(self._search_dual_rate(run), self._score)
        return run

    def _best(self, runs: list[Run]) -> Run:
        return runs[np.argmin(list(map(self._score, self._runner.outcomes(runs))))]

    def _search_weights(self) -> Run:
        """Try random weights and rates around the best so far, ever closer to it.

        It starts from the tuned sum, of the losses or of the losses over their first values.
        """
        sums = [self._tuned(Method("adam", {"weighting": name})) for name in ("sum", "first")]
        start, random = self._best(sums), np.random.default_rng(0)
        tasks = load(self.name).loss_count
        weights = {"weights": [1.0] * tasks}
        best = replace(start, method="fixed", options=weights, rescaled=start is sums[1])

        def near(run: Run, spread: float) -> Run:
            logs = np.log(run.options["weights"]) + spread * random.standard_normal(tasks)
            weights = [float(f"{weight:.3g}") for weight in np.exp(logs - logs.mean())]
            lr = run.lr * math.exp(RATE_SPREAD * spread * random.standard_normal())
            return replace(run, options={"weights": weights}, lr=float(f"{lr:.3g}"))

        for spread in SPREADS:
            best = self._best([best, *(near(best, spread) for _ in range(RUNS_IN_A_ROUND))])
        return best

    def _score(self, outcome: Outcome) -> float:
        return self.change(Result({}, [outcome]), "validation").item()

    def _on_all_seeds(self, run: Run) -> list[Outcome]:
        return self._runner.outcomes(replace(run, seed=seed) for seed in range(self._seeds))

    def _search_rate(self, run: Run, score: Callable[[Outcome], float]) -> Run:
        def scores(rates: list[float]) -> list[float]:
            return list(map(score, self._runner.outcomes(replace(run, lr=lr) for lr in rates)))

        return replace(run, lr=grid_search(scores, (run.lr / 2, run.lr, run.lr * 2), ratio=2))

    def _search_dual_rate(self, run: Run) -> Run:
        """Seek the least violation. Validation error alone would favour ignoring the constraint."""

        def with_factor(factor: float) -> Run:
            return replace(run, options={**run.options, "dual_factor": factor})

        limit = self._score(self._runner.outcomes([run])[0]) + DUAL_ALLOWANCE

        def scores(factors: list[float]) -> list[float]:
            outcomes = self._runner.outcomes(map(with_factor, factors))
            return [o.violation if self._score(o) <= limit else math.inf for o in outcomes]

        return with_factor(grid_search(scores, DUAL_FACTORS, ratio=10))

    def _train_tasks_alone(self) -> Result:
        def search(task: int) -> Run:
            return self._search_rate(replace(self._base, task=task), lambda o: o.validation[0])

        runs = concurrently(search, range(len(self.tasks)))
        outcomes = [
            Outcome(
                validation=[outcome.validation[0] for outcome in seed],
                test=[outcome.test[0] for outcome in seed],
                violation=0.0,
                seconds=sum(outcome.seconds for outcome in seed),
            )
            for seed in zip(*concurrently(self._on_all_seeds, runs), strict=True)
        ]
        return Result({"lr": [run.lr for run in runs]}, outcomes)
