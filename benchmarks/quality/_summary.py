"""Tables and the plot of one experiment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import rankdata

from benchmarks._report import markdown_table
from benchmarks.quality._experiments import DEFAULT
from benchmarks.quality._plot import shaded_table
from benchmarks.quality._protocol import SINGLE_TASK, Result, Study
from benchmarks.quality._statistics import level_with_first, mean_ranks, standard_error
from benchmarks.quality._workloads import RECIPES

LEGEND = (
    "Δm% is the mean over tasks of the change in error from single-task training{exceptions}: "
    "lower is better. ± is the standard error over seeds. The first is in bold, and † is within "
    'one standard error of it, by the seeds\' paired differences. "Level" counts both.'
)
RANKS_LEGEND = (
    "The task rank is by each task's mean error, averaged over the tasks of a workload and then "
    "over workloads."
)


class Summary:
    """Every method's result on every workload, as judged on one split, best mean rank first."""

    def __init__(
        self, results: dict[Study, dict[str, Result]], split: str, constrained: bool
    ) -> None:
        self.results, self.split, self.constrained = results, split, constrained
        self.titles = [
            s.name + (" (held out)" if RECIPES[s.name].held_out else "") for s in results
        ]
        names = list(next(iter(results.values())))
        changes = np.array([[s.change(rs[n], split) for s, rs in results.items()] for n in names])
        order = np.argsort(mean_ranks(changes.mean(axis=2)), kind="stable")
        self.methods = [names[i] for i in order]
        self.changes = changes[order]  # (methods, workloads, seeds)
        self.means = self.changes.mean(axis=2)
        self.ranks = rankdata(self.means, axis=0)
        self.level = np.array([level_with_first(c) for c in self.changes.swapaxes(0, 1)]).T

    def sections(self) -> dict[str, str]:
        """Return the titled tables, from the details to the overview."""
        sections = dict(zip(self.titles, map(self._details, self.results), strict=True))
        if failures := self._failures():
            sections["Failures"] = markdown_table(["workload", "method", "seed", "why"], failures)
        sections["Seconds a run, median over seeds"] = self._table(
            lambda result: f"{np.median([o.seconds for o in result.outcomes]):.1f}"
        )
        rates = self._table(lambda r: f"{r.settings['lr']:g}{' r' * ('losses' in r.settings)}")
        sections["Chosen rates"] = f"{rates}\n\nr: the losses were rescaled by their first values."
        sections["Ranks"] = f"{self._rank_table()}\n\n{RANKS_LEGEND}"
        if self.constrained:
            sections["‖Ax − b‖ after training, median over seeds"] = self._table(
                lambda result: f"{np.median([o.violation for o in result.outcomes]):.1e}"
            )
        if DEFAULT in self.methods and len(self.methods) > 1:
            sections[f"Δm% less {DEFAULT}'s, seed by seed"] = self.differences()
        sections[f"Δm% on the {self.split} split"] = self.overview()
        return sections

    def overview(self) -> str:
        def cell(method: int, workload: int) -> str:
            text = _spread(self.changes[method, workload], "+.1f", ".1f")
            if not self.level[method, workload]:
                return text
            first = self.means[method, workload] == self.means[:, workload].min()
            return f"**{text}**" if first else f"{text} †"

        rows = [
            [
                method,
                *(cell(i, j) for j in range(len(self.titles))),
                f"{self.means[i].mean():+.1f}" if np.isfinite(self.means[i]).all() else "failed",
                f"{self.level[i].sum()} of {len(self.titles)}",
                f"{self.ranks[i].mean():.1f}",
            ]
            for i, method in enumerate(self.methods)
        ]
        table = markdown_table(["method", *self.titles, "mean", "level", "mean rank"], rows)
        return f"{table}\n\n{LEGEND.format(exceptions=self._other_references())}"

    def differences(self) -> str:
        """The standard errors are those of the paired differences."""
        default = self.changes[self.methods.index(DEFAULT)]
        rows = [
            [method, *(_spread(gaps, "+.1f", ".1f") for gaps in changes - default)]
            for method, changes in zip(self.methods, self.changes, strict=True)
            if method != DEFAULT
        ]
        return markdown_table(["method", *self.titles], rows)

    def raw(self) -> dict[str, Any]:
        return {
            study.name: {
                "tasks": study.tasks,
                "methods": {
                    method: {"settings": r.settings, "seeds": list(map(asdict, r.outcomes))}
                    for method, r in self._with_reference(study).items()
                },
            }
            for study in self.results
        }

    def figure(self) -> Figure:
        title = (
            f"{self.split.capitalize()} Δm%{' under constraints' * self.constrained}: "
            f"lower is better\n0 is single-task training{self._other_references()}"
        )
        return shaded_table(self.means, self.level, self.methods, self.titles, title)

    def _other_references(self) -> str:
        others = [s.name for s in self.results if s.reference_name != SINGLE_TASK]
        return f" (on {', '.join(others)}: Adam on the sum)" if others else ""

    def _with_reference(self, study: Study) -> dict[str, Result]:
        return {f"Reference: {study.reference_name}": study.reference, **self.results[study]}

    def _table(self, cell: Callable[[Result], str]) -> str:
        rows = [[m, *(cell(rs[m]) for rs in self.results.values())] for m in self.methods]
        return markdown_table(["method", *self.titles], rows)

    def _rank_table(self) -> str:
        by_task = [
            mean_ranks([results[m].errors(self.split).mean(axis=0) for m in self.methods])
            for results in self.results.values()
        ]
        rows = [
            [method, *ranks, f"{ranks.mean():.1f}", f"{task_rank:.2f}"]
            for method, ranks, task_rank in zip(
                self.methods, self.ranks, np.mean(by_task, axis=0), strict=True
            )
        ]
        return markdown_table(["method", *self.titles, "mean rank", "task rank"], rows)

    def _details(self, study: Study) -> str:
        rows = [
            [
                method,
                *(_spread(task, ".4g", ".2g") for task in result.errors(self.split).T),
                ", ".join(f"{name}={value}" for name, value in result.settings.items()),
            ]
            for method, result in self._with_reference(study).items()
        ]
        return markdown_table(["method", *study.tasks, "settings"], rows)

    def _failures(self) -> list[list[object]]:
        return [
            [study.name, method, seed, " ".join(outcome.failure.replace("|", " ").split())]
            for study, results in self.results.items()
            for method, result in results.items()
            for seed, outcome in enumerate(result.outcomes)
            if outcome.failure
        ]


def _spread(values: NDArray[np.float64], mean: str, error: str) -> str:
    if failed := np.isinf(values).sum():
        return f"failed on {failed} of {len(values)}"
    if len(values) == 1:
        return f"{values[0]:{mean}}"
    return f"{values.mean():{mean}} ± {standard_error(values):{error}}"
