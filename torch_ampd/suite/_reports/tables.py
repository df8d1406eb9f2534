"""Tables that read well both in a terminal and as Markdown."""

from __future__ import annotations

from collections.abc import Sequence

from torch_ampd.suite._reports.results import Summary

#: The cell for a figure that does not exist.
MISSING = "-"
# Some readers of Markdown need three characters in the rule under a header.
_MIN_WIDTH = 3


def layout(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Align the cells: the first `text_columns` to the left, and the numbers to the right."""
    widths = [max(_MIN_WIDTH, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = [
        "-" * width if i < text_columns else "-" * (width - 1) + ":"
        for i, width in enumerate(widths)
    ]

    def line(cells: Sequence[str]) -> str:
        padded = [
            cell.ljust(width) if i < text_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ]
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, [header, rule, *rows]))


def count(value: float | None) -> str:
    """The cell for a number of iterations or evaluations."""
    return MISSING if value is None else f"{value:,.0f}"


def result_table(summaries: Sequence[Summary]) -> str:
    """The table of `bench`, with a note on how to read it."""
    header = ["problem", "method", "converged", "mean", "median", "to feasible", "Jacobians"]
    rows = [
        [
            summary.problem,
            summary.method,
            f"{summary.converged}/{summary.starts}",
            count(summary.mean_iterations),
            count(summary.median_iterations),
            count(summary.median_iterations_to_feasible),
            count(summary.mean_evaluations),
            "not finite" if summary.worst_kkt is None else f"{summary.worst_kkt:.1e}",
            f"{summary.seconds:.2f}",
        ]
        for summary in summaries
    ]
    note = (
        "mean, median: iterations to the KKT stop. to feasible: median iterations to\n"
        "|Ax - b| <= tol. Jacobians: mean evaluations. seconds: all starts, as one batch."
    )
    if any(summary.converged < summary.starts for summary in summaries):
        note += "\nMeans leave the unconverged starts out, and medians count them as endless."
    return f"{layout([*header, 'worst KKT', 'seconds'], rows, text_columns=2)}\n\n{note}"
