"""Draw fronts, the paper's examples and the flow. Needs the `plot` extra, but no display."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from torch_ampd._utils.extras import require
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_ampd.suite._reports.studies import ExampleStudy, FlowStudy

_PANEL_INCHES = (4.2, 3.7)
_DPI = 80
# A figure of one panel is half as wide as one of two, so this gives it as many pixels.
_SINGLE_PANEL_DPI = 160
_MARKERS = "ox+s^v"
_OBJECTIVE = "$f_{{{}}}$"
_FEASIBILITY = r"$\Vert Ax-b\Vert$"


class Panel(NamedTuple):
    """One problem's part of a figure, with a result for each method."""

    problem: Problem
    results: Sequence[Result]


def can_draw() -> bool:
    """Whether the `plot` extra is installed."""
    return find_spec("matplotlib") is not None


def new_figure(rows: int = 1, columns: int = 1) -> Figure:
    """An empty figure for a grid of panels."""
    size = (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1])
    figure: Figure = require("matplotlib.figure", "plot").Figure(size, _DPI, layout="constrained")
    return figure


def _legend(axes: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend of plain text: matplotlib would hide `_name` and typeset `$name$`."""
    legend = axes.legend(handles, ["label"] * len(handles), fontsize="small")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _draw_true_front(axes: Any, front: torch.Tensor) -> Any:
    """A grey band, or a disc if the front is one point. Points drawn later lie on top of it."""
    (line,) = axes.plot(*front.numpy().T, color="0.75", linewidth=6, solid_capstyle="round")
    is_one_point = (front == front[0]).all()
    line.set(label="true front", marker="o" if is_one_point else "", markersize=12)
    return line


def _front_panel(figure: Figure, place: tuple[int, int, int], panel: Panel) -> None:
    """Draw the converged points at `place`, which is (rows, columns, index).

    Two or three objectives are the axes. With any other number, a point is a line of its values.
    """
    m = panel.problem.m
    results = panel.results
    in_objective_space = m in (2, 3)
    axes: Any = figure.add_subplot(*place, projection="3d" if m == 3 else None)
    handles, labels = [], []
    front = panel.problem._true_front() if in_objective_space else None
    if front is not None:
        handles.append(_draw_true_front(axes, front))
        labels.append(handles[0].get_label())
    for i, result in enumerate(results):
        values = result.values[result.converged].numpy()
        style = {
            "color": f"C{i}",
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 4,
            "alpha": 0.7,
        }
        if in_objective_space:
            handles += axes.plot(*values.T, linestyle="", **style)
        else:
            handles += axes.plot([], [], **style)
            axes.plot(range(1, m + 1), values.T, linewidth=0.5, **style)
        labels.append(f"{result.summary.method} ({len(values)}/{result.summary.starts} converged)")
    if in_objective_space:
        axes.set(**{f"{axis}label": _OBJECTIVE.format(j + 1) for j, axis in enumerate("xyz"[:m])})
        axes.locator_params(nbins=4)
    else:
        axes.set(xlabel="objective", ylabel="value", xticks=range(1, m + 1))
    if m == 3:
        axes.view_init(elev=20, azim=30)
        axes.set_box_aspect(None, zoom=0.82)
    axes.set_title(results[0].summary.problem, parse_math=False, usetex=False)
    _legend(axes, handles, labels)


def draw_fronts(path: Path, panels: Sequence[Panel]) -> None:
    """One panel for each problem, with the points of each of its methods."""
    columns = min(2, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(rows, columns)
    for index, panel in enumerate(panels, 1):
        _front_panel(figure, (rows, columns, index), panel)
    figure.savefig(path, dpi=_DPI if len(panels) > 1 else _SINGLE_PANEL_DPI)


def draw_example(path: Path, study: ExampleStudy) -> None:
    """The paper's three panels: trajectories, the front at several steps, and mean residuals."""
    figure = new_figure(1, 3)
    paths, fronts, residuals = figure.subplots(1, 3)
    x = study.x.numpy()
    paths.plot(x[..., 0], x[..., 1], color="C0", linewidth=0.4, alpha=0.5)
    paths.plot(*x[0].T, ".", color="C0", markersize=4, label="starts")
    if study.problem.pareto_set is not None:
        ends = study.problem.pareto_set.numpy()
        paths.plot(*ends.T, "o-", color="C3", linewidth=2.5, markersize=4, label="Pareto set")
    paths.set(xlabel="$x_1$", ylabel="$x_2$", title=f"{study.problem.name}: trajectories")

    _draw_true_front(fronts, study.true_front)
    for i, (step, values) in enumerate(study.fronts.items()):
        fronts.plot(*values.numpy().T, _MARKERS[i], markersize=4, alpha=0.7, label=f"k = {step}")
    fronts.set(xlabel="$f_1$", ylabel="$f_2$", title="values at step k")

    curves = {_FEASIBILITY: study.feasibility, "$|U(x)|$": study.gap, "KKT residual": study.kkt}
    for label, curve in curves.items():
        residuals.loglog(study.steps, curve.numpy(), label=label)
    residuals.set(xlabel="step k", title=f"mean of {x.shape[1]} starts")
    for axes in (paths, fronts, residuals):
        axes.legend(fontsize="small")
    figure.savefig(path)


def draw_flow(path: Path, studies: Mapping[float, FlowStudy]) -> None:
    """The state and the three decaying quantities over time, for each step size."""
    figure = new_figure(2, 3)
    panels = figure.subplots(2, 3).flatten()
    titles = ["$x_1$", "$v_1 + v_2$", r"$\xi$", "Lyapunov function", _FEASIBILITY, "$|U(x)|$"]
    for step_size, study in studies.items():
        flow = study.flow
        parts = flow.x[:, 0, 0], flow.v[:, 0].sum(1), flow.multipliers[:, 0, 0]
        states = [(flow.time, part) for part in parts]
        decays = [(study.time, curve) for curve in (study.lyapunov, study.feasibility, study.gap)]
        for axes, (time, curve) in zip(panels, states + decays, strict=True):
            axes.plot(time.numpy(), curve.numpy(), linewidth=1, label=f"step size {step_size:g}")
    for axes, (time, curve) in zip(panels[3:], decays, strict=True):
        reference = curve[0] * torch.exp(-time)
        axes.semilogy(time.numpy(), reference.numpy(), "k--", linewidth=1, label="$e^{-t}$")
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xlabel="time t", title=title)
    panels[3].legend(fontsize="small")
    figure.savefig(path)
