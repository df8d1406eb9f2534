"""The cost benchmark's tables and its plot."""

from __future__ import annotations

from matplotlib.figure import Figure

from benchmarks._report import markdown_table
from benchmarks.cost._methods import ADAM, AUTOGRAM, AUTOJAC, BALANCER, EAGER, FAMO, OURS
from benchmarks.cost._models import Case
from benchmarks.cost._timing import QP_POINTS, QP_PROBLEMS

Results = dict[Case, dict[str, float]]

MARKERS = {OURS: "oC0", BALANCER: "sC2", FAMO: "xC1"}


def time_table(results: Results) -> tuple[str, str]:
    rows = [
        [case.model, case.label, 1e3 * found[ADAM], *(f"{found[key]:.2f}" for key in MARKERS)]
        for case, found in results.items()
    ]
    table = markdown_table(["model", "case", "Adam, ms", *MARKERS], rows)
    return "Time of a run from its first step, as a multiple of projected fused Adam's", table


def eager_table(results: Results) -> tuple[str, str]:
    methods = [EAGER, AUTOJAC, AUTOGRAM]
    rows = [
        [
            case.model,
            case.tasks,
            *(found[method] / found[ADAM] for method in methods),
            f"{found[EAGER] / min(found[AUTOJAC], found[AUTOGRAM]):.2f}",
        ]
        for case, found in results.items()
    ]
    table = markdown_table(["model", "m", *methods, "AMPD / faster TorchJD"], rows)
    return "Task gradients in every step, as a multiple of fused Adam's time", table


def memory_table(results: Results) -> tuple[str, str]:
    columns = ["parameters", ADAM, OURS, AUTOGRAM]
    rows = [
        [
            case.model,
            case.label,
            *(f"{found[key]:.1f}" if key in found else "" for key in columns),
            f"{(found[OURS] - found[ADAM]) / found['parameters']:.1f}",
        ]
        for case, found in results.items()
    ]
    table = markdown_table(["model", "case", *columns, "AMPD's extra copies"], rows)
    return "Peak memory in MB, with the model and its activations", table


def counts_table(results: Results) -> tuple[str, str]:
    columns = [f"{ADAM}, kernels"]
    columns += [
        f"{name}, {count}" for count in ("kernels", "refresh", "waits") for name in (OURS, BALANCER)
    ]
    rows = [
        [case.model.rpartition("-")[2], case.label, *(int(found[key]) for key in columns)]
        for case, found in results.items()
    ]
    table = markdown_table(["tensors", "case", *columns], rows)
    return "Kernels in an ordinary step, those of combine in a refresh, and the host's waits", table


def qp_table(results: Results) -> tuple[str, str]:
    (found,) = results.values()
    rows = [[b, 1e3 * found[b], found[b] / found["torch"]] for b in ("torch", "cvxpylayers")]
    table = markdown_table(["backend", "ms", "multiple of torch's time"], rows)
    title = f"project_onto_hull, {QP_PROBLEMS} problems at m = {QP_POINTS}"
    return title, f"{table}\n\nThe projections differ by at most {found['difference']:.1e}."


def time_plot(results: Results) -> Figure:
    """Return a panel for each model, with a line of markers for each case."""
    models = list(dict.fromkeys(case.model for case in results))
    labels = list(dict.fromkeys(case.label for case in results))
    figure = Figure(figsize=(2 + 2.3 * len(models), 1.4 + 0.33 * len(labels)), layout="constrained")
    panels = figure.subplots(1, len(models), squeeze=False, sharex=True, sharey=True)[0]
    for panel, model in zip(panels, models, strict=True):
        cases = [case for case in results if case.model == model]
        places = [labels.index(case.label) for case in cases]
        panel.axvline(1, color="black", linewidth=1, label="projected fused Adam")
        for name, style in MARKERS.items():
            values = [results[case][name] for case in cases]
            panel.plot(values, places, style, markeredgewidth=2, label=name)
        panel.set_title(model)
        panel.grid(alpha=0.3)
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].invert_yaxis()
    figure.supxlabel("time of a run / Adam's", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
