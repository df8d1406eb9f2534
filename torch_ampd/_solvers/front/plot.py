"""Pictures of a front, by matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_ampd._utils.extras import require

_COLOURS = "viridis"
_UNCONVERGED = "tab:red"
# A minimum below this share of its range is labelled 0.
_NEGLIGIBLE = 1e-9


def plot_front(
    values: np.ndarray, converged: np.ndarray, labels: Sequence[str] | None, ax: Any
) -> Any:
    """Draw `values` `(points, m)` on `ax`, or on a new figure, and return the axes."""
    m = values.shape[1]
    if m < 2:
        raise ValueError("A front needs two objectives or more to be plotted, got 1.")
    if labels is None:
        labels = [f"$f_{{{j + 1}}}$" for j in range(m)]
    if isinstance(labels, str) or len(labels) != m:
        raise ValueError(f"labels must be {m} names, one for each objective, got {labels!r}.")
    if ax is None:
        figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
        ax = figure.add_subplot(projection="3d" if m == 3 else None)
    elif (ax.name == "3d") != (m == 3):
        raise ValueError(
            f"ax must be made with projection='3d' for three objectives and only then, got "
            f"{ax.name} axes for {m} objectives."
        )
    draw = _parallel if m > 3 else _scatter
    draw(ax, values, converged, labels)
    if not converged.all():
        ax.legend()
    return ax


def _scatter(ax: Any, values: np.ndarray, converged: np.ndarray, labels: Sequence[str]) -> None:
    """One marker for each point, for two or three objectives."""
    solved, unsolved = values[converged], values[~converged]
    if len(labels) == 3:
        ax.scatter(*solved.T, s=18, c=solved[:, 2], cmap=_COLOURS, depthshade=False)
        ax.view_init(elev=25, azim=45)  # A front shows its face from near (1, 1, 1).
        ax.set_box_aspect(None, zoom=0.88)  # This leaves room for the labels.
        ax.locator_params(nbins=5)
    else:
        ax.scatter(*solved.T, s=18)
        ax.grid(alpha=0.3)
    if len(unsolved):
        ax.scatter(*unsolved.T, marker="x", color=_UNCONVERGED, label="not converged")
    for axis, label in zip("xyz", labels, strict=False):
        getattr(ax, f"set_{axis}label")(label, labelpad=10 if len(labels) == 3 else None)


def _parallel(ax: Any, values: np.ndarray, converged: np.ndarray, labels: Sequence[str]) -> None:
    """One line for each point, across one axis for each objective, from its best to its worst."""
    low, high = values.min(0), values.max(0)
    heights = (values - low) / np.where(high > low, high - low, 1)
    low = np.where(abs(low) < _NEGLIGIBLE * (high - low), 0, low)
    colours = require("matplotlib", "plot").colormaps[_COLOURS]
    for row in heights[converged]:
        ax.plot(row, color=colours(row[0]), alpha=0.6, linewidth=1)
    if not converged.all():
        lines = ax.plot(heights[~converged].T, color=_UNCONVERGED, linestyle="--", linewidth=1)
        lines[0].set_label("not converged")
    for j in range(len(labels)):
        ax.plot([j, j], [0, 1], color="black", linewidth=0.8)
        ax.text(j, -0.02, f"{low[j]:.3g}", ha="center", va="top")
        ax.text(j, 1.02, f"{high[j]:.3g}", ha="center", va="bottom")
    ax.set_xticks(range(len(labels)), labels)
    ax.set(ylim=(-0.08, 1.08), yticks=[], frame_on=False)
    ax.tick_params(length=0)
