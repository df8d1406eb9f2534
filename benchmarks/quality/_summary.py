"""Tables and the plot of one experiment."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks._report import markdown_table
from benchmarks.quality._protocol import Result, Study
from benchmarks.quality._statistics import mean_ranks
from benchmarks.quality._workloads import RECIPES

LEGEND = (
    "Δm% is the mean over tasks of the change in error from single-task training: lower is "
    "better. ± is the standard deviation over seeds. Ranks are by each task's mean error, "
    "averaged over the tasks of a workload and then over workloads."
)


@dataclass
class Summary:
    """Every method's result on every workload, as judged on one split."""

    results: dict[Study, dict[str, Result]]
    split: str
    constrained: bool

    @property
    def methods(self) -> list[str]:
        return list(next(iter(self.results.values())))

    def overview(self) -> str:
        changes = [[s.change(r, self.split) for r in rs.values()] for s, rs in self.results.items()]
        ranks = [
            mean_ranks([result.errors(self.split).mean(axis=0) for result in results.values()])
            for results in self.results.values()
        ]
        rows = [
            [
                method,
                *(_spread(change[i], "+.1f", ".1f") for change in changes),
                f"{np.mean([change[i] for change in changes]):+.1f}",
                f"{np.mean(ranks, axis=0)[i]:.2f}",
            ]
            for i, method in enumerate(self.methods)
        ]
        header = ["method", *map(_title, self.results), "mean Δm%", "mean rank"]
        return f"{markdown_table(header, rows)}\n\n{LEGEND}"

    def violations(self) -> str:
        rows = [
            [method, *(f"{np.median(_violations(rs[method])):.1e}" for rs in self.results.values())]
            for method in self.methods
        ]
        return markdown_table(["method", *map(_title, self.results)], rows)

    def details(self) -> dict[str, str]:
        tables = {}
        for study, results in self.results.items():
            rows = [
                [
                    method,
                    *(_spread(task, ".4g", ".2g") for task in result.errors(self.split).T),
                    ", ".join(f"{name}={value}" for name, value in result.settings.items()),
                ]
                for method, result in {"Single-task": study.single_task, **results}.items()
            ]
            tables[_title(study)] = markdown_table(["method", *study.tasks, "settings"], rows)
        return tables

    def raw(self) -> dict[str, Any]:
        return {
            study.name: {
                "tasks": study.tasks,
                "methods": {
                    method: {"settings": r.settings, "seeds": list(map(asdict, r.outcomes))}
                    for method, r in {"Single-task": study.single_task, **results}.items()
                },
            }
            for study, results in self.results.items()
        }

    def figure(self) -> Figure:
        rows, columns = 1 + self.constrained, len(self.results)
        size = (2 + 2.4 * columns, rows * (1 + 0.3 * len(self.methods)))
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
        for panels, (study, results) in zip(grid.T, self.results.items(), strict=True):
            panels[0].axvline(0, color="0.6", linewidth=0.8)
            panels[0].set(title=_title(study), xlabel=f"{self.split} Δm%")
            for row, (method, result) in enumerate(results.items()):
                colour = "C3" if method == "AMPD" else "C0"
                series = [study.change(result, self.split), np.array(_violations(result))]
                for panel, values in zip(panels, series, strict=False):
                    panel.plot(values, [row] * len(values), "o", color=colour, alpha=0.5, ms=5)
            if panels[0].get_xlim()[1] > 200:  # Keep the leaders apart when one method collapses.
                panels[0].set_xscale("symlog", linthresh=10)
                panels[0].xaxis.set_major_formatter("{x:g}")
                panels[0].autoscale_view()
            if self.constrained:
                panels[1].set(xscale="log", xlabel="‖Ax − b‖")
        grid[0, 0].set_yticks(range(len(self.methods)), self.methods)
        grid[0, 0].set_ylim(len(self.methods) - 0.5, -0.5)
        for panel in grid.flat:
            panel.grid(axis="y", color="0.92")
        figure.supxlabel(
            "One dot a seed. Lower is better; Δm% is 0 for single-task.", fontsize="small"
        )
        return figure


def _title(study: Study) -> str:
    return study.name + (" (held out)" if RECIPES[study.name].held_out else "")


def _violations(result: Result) -> list[float]:
    return [outcome.violation for outcome in result.outcomes]


def _spread(values: NDArray[np.float64], mean: str, deviation: str) -> str:
    if diverged := np.isinf(values).sum():
        return f"diverged on {diverged} of {len(values)}"
    if len(values) == 1:
        return f"{values[0]:{mean}}"
    return f"{values.mean():{mean}} ± {values.std(ddof=1):{deviation}}"
