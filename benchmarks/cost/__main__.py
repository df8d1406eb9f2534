"""Time and peak memory of a training step, for a shared trunk with m heads.

"Adam" is torch's default Adam on the summed loss, and "m passes" is the forward pass and one
backward pass a task, with no update. AMPD's k is refresh_every. TorchJD runs UPGrad with fused
Adam, and its autojac engine gets the best of three settings in each cell. "TorchJD defaults" is
autojac with no options and torch's default Adam.
"""

from __future__ import annotations

import argparse
import itertools
from statistics import median

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from tqdm import tqdm

from benchmarks._report import argument_parser, markdown_table, save_figure, write_report
from benchmarks.cost._memory import peak_megabytes
from benchmarks.cost._methods import (
    ADAM,
    AUTOGRAM,
    AUTOJAC,
    FUSED_ADAM,
    METHODS,
    PASSES,
    TORCHJD,
    ampd_name,
)
from benchmarks.cost._models import TRUNKS, Cell
from benchmarks.cost._timing import QP_POINTS, QP_PROBLEMS, time_projections, time_steps

MODELS, TASKS = ["mlp", "cnn", "transformer"], [2, 3, 10, 40]
LARGE_CELL = ("mlp-x10", 10)

Table = dict[tuple[str, int], dict[str, float]]


def ratio(seconds: dict[str, list[float]], method: str, reference: str) -> float:
    """Return the median of the ratios within each round."""
    return median(a / b for a, b in zip(seconds[method], seconds[reference], strict=True))


def plot(table: Table, label: str) -> Figure:
    models = list(dict.fromkeys(model for model, _ in table))
    figure = Figure(figsize=(2 + 3 * len(models), 3.4), layout="constrained")
    panels = figure.subplots(1, len(models), squeeze=False)[0]
    for panel, model in zip(panels, models, strict=True):
        counts = sorted(tasks for name, tasks in table if name == model)
        for method in table[model, counts[0]]:
            values = [table[model, tasks][method] for tasks in counts]
            style = "o-" if method.startswith("AMPD") else ".--"
            panel.loglog(
                counts, values, style, color=f"C{list(METHODS).index(method)}", label=method
            )
        panel.set(title=model, xlabel="tasks, m")
        panel.set_xticks(counts, map(str, counts))
        panel.set_xticks([], minor=True)
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.set_yticks([], minor=True)
    panels[0].set_ylabel(label)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def report_time(cells: list[tuple[str, int]], args: argparse.Namespace) -> None:
    ratios: Table = {}
    rows, raw = [], []
    for model, tasks in tqdm(cells, desc="time", disable=None):
        seconds, variants = time_steps(model, tasks, args.rounds)
        ratios[model, tasks] = {method: ratio(seconds, method, ADAM) for method in METHODS}
        against_torchjd = max(
            ratio(seconds, ampd_name(1), engine) for engine in (AUTOJAC, AUTOGRAM)
        )
        against_defaults = ratio(seconds, ampd_name(1), TORCHJD)
        cell = [model, tasks, 1e3 * median(seconds[ADAM])]
        rows.append(
            [*cell, *list(ratios[model, tasks].values())[1:], against_defaults, against_torchjd]
        )
        raw.append(
            {"model": model, "tasks": tasks, "seconds": seconds, "autojac": variants[AUTOJAC]}
        )
    header = [
        "model",
        "m",
        "Adam, ms",
        *list(METHODS)[1:],
        "k=1 / defaults",
        "k=1 / fastest TorchJD",
    ]
    title = f"Time a step, as a multiple of Adam's on the sum (threads: {args.threads})"
    write_report(args.out, "cost_time", {title: markdown_table(header, rows)}, raw)
    save_figure(args.out, "cost_time", plot(ratios, "time a step / Adam's"))


def report_memory(cells: list[tuple[str, int]], args: argparse.Namespace) -> None:
    # AMPD peaks on a step with task gradients, which every k has.
    methods = [name for name, method in METHODS.items() if method.cycle == 1]
    methods = [name for name in methods if name not in (PASSES, TORCHJD, FUSED_ADAM)]
    peaks: Table = {
        (model, tasks): {name: peak_megabytes(name, model, tasks, args.threads) for name in methods}
        for model, tasks in tqdm(cells, desc="memory", disable=None)
    }
    rows, raw = [], []
    for (model, tasks), megabytes in peaks.items():
        shared = Cell(model, tasks).shared_parameters
        sizes = [tasks * shared * torch.float32.itemsize / 1e6, *megabytes.values()]
        rows.append([model, tasks, f"{shared:,}", *(f"{size:.0f}" for size in sizes)])
        raw.append({"model": model, "tasks": tasks, "shared": shared, "megabytes": megabytes})
    header = ["model", "m", "shared parameters, n", "one m × n matrix", *methods]
    title = "Peak memory in MB, with the model and its activations"
    write_report(args.out, "cost_memory", {title: markdown_table(header, rows)}, raw)
    save_figure(args.out, "cost_memory", plot(peaks, "peak memory, MB"))


def report_qp(args: argparse.Namespace) -> None:
    seconds, difference = time_projections(args.rounds)
    rows = [[b, 1e3 * median(seconds[b]), f"{ratio(seconds, b, 'torch'):.0f}"] for b in seconds]
    table = markdown_table(["backend", "ms", "multiple of torch's time"], rows)
    title = f"project_onto_hull, {QP_PROBLEMS} problems at m = {QP_POINTS}"
    sections = {title: f"{table}\n\nThe projections differ by at most {difference:.1e}."}
    write_report(args.out, "cost_qp", sections, {"seconds": seconds, "difference": difference})


def main() -> None:
    parser = argument_parser(__doc__)
    add, parts = parser.add_argument, ["time", "memory", "qp"]
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--models", nargs="+", choices=TRUNKS, help="default: the first three; mlp-x10 for memory")
    add("--tasks", nargs="+", type=int, default=TASKS, help="values of m")
    add("--rounds", type=int, default=5, help="turns that each method is timed for")
    add("--threads", type=int, default=torch.get_num_threads())
    args = parser.parse_args()
    if min(*args.tasks, args.rounds, args.threads) < 1:
        parser.error("--tasks, --rounds and --threads must be at least 1")

    torch.set_num_threads(args.threads)
    cells = list(itertools.product(args.models or MODELS, args.tasks))
    if "time" in args.parts:
        report_time(cells, args)
    if "memory" in args.parts:
        large = not args.models and LARGE_CELL[1] in args.tasks
        report_memory([*cells, LARGE_CELL] if large else cells, args)
    if "qp" in args.parts:
        report_qp(args)


if __name__ == "__main__":
    main()
