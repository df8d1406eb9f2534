"""A table of methods by workloads, shaded so that the leaders stand out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

# Points of Δm% behind the first at which the shade changes. One shade holds every collapse.
STEPS = (1, 3, 10, 30, 100)
SHADES = ("#2171b5", "#6baed6", "#c6dbef", "#f4f4f4", "#fdd0a2", "#fd8d3c")


def shaded_table(
    means: NDArray[np.float64],
    level: NDArray[np.bool_],
    methods: Sequence[str],
    workloads: Sequence[str],
    title: str,
) -> Figure:
    """Plot mean Δm%, as (methods, workloads). ``level`` marks those level with the first."""
    size = (max(6.5, 3.2 + 0.85 * len(workloads)), 1.9 + 0.32 * len(methods))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    finite = np.isfinite(means)
    gaps = np.subtract(means, means.min(axis=0), out=np.full_like(means, STEPS[-1]), where=finite)
    norm = BoundaryNorm(STEPS, len(SHADES), extend="both")
    cells = axes.pcolormesh(gaps, cmap=ListedColormap(SHADES), norm=norm, ec="white", lw=1.5)
    for (row, column), mean in np.ndenumerate(means):
        first = finite[row, column] and gaps[row, column] == 0
        text = f"{mean:+.{1 if abs(mean) < 100 else 0}f}" if finite[row, column] else "failed"
        axes.text(
            column + 0.5,
            row + 0.5,
            text + ("†" if level[row, column] and not first else ""),
            ha="center",
            va="center",
            color="white" if gaps[row, column] < STEPS[0] else "black",
            weight="bold" if first else "normal",
        )
    axes.set_xticks(np.arange(len(workloads)) + 0.5, [w.replace(" (", "\n(") for w in workloads])
    axes.set_yticks(np.arange(len(methods)) + 0.5, methods)
    for label in axes.get_yticklabels():
        label.set_weight("bold" if label.get_text() == "AMPD" else "normal")
    axes.invert_yaxis()
    axes.xaxis.tick_top()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.suptitle(title)
    bar = figure.colorbar(cells, location="bottom", shrink=0.6, aspect=35, pad=0.03)
    bar.set_label("Points behind the first (bold). † is within one standard error of it.")
    return figure
