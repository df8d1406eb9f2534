"""Tables that read well both in a terminal and as Markdown."""

from __future__ import annotations

from collections.abc import Sequence

from torch_ampd.suite._reports.results import Summary

MISSING = "-"


def layout(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Align the cells: the first `text_columns` to the left, and the numbers to the right."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * w if i < text_columns else "-" * (w - 1) + ":" for i, w in enumerate(widths)]

    def line(cells: Sequence[str]) -> str:
        padded = [
            cell.ljust(width) if i < text_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ]
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, [header, rule, *rows]))


def count(value: float | None) -> str:
    """A number of iterations or evaluations."""
    return MISSING if value is None else f"{value:,.0f}"


def result_table(summaries: Sequence[Summary]) -> str:
    """The table of `bench`, with a note on how to read it."""
    header = ["problem", "method", "converged", "mean", "median", "to feasible", "Jacobians"]
    rows = [
        [
            s.problem,
            s.method,
            f"{s.converged}/{s.starts}",
            count(s.mean_iterations),
            count(s.median_iterations),
            count(s.median_iterations_to_feasible),
            count(s.mean_evaluations),
            "not finite" if s.worst_kkt is None else f"{s.worst_kkt:.1e}",
            f"{s.seconds:.2f}",
        ]
        for s in summaries
    ]
    note = (
        "mean, median: iterations to the KKT stop. to feasible: median iterations to\n"
        "|Ax - b| <= tol. Jacobians: mean evaluations. seconds: all starts, as one batch."
    )
    if any(s.converged < s.starts for s in summaries):
        note += "\nMeans leave the unconverged starts out, and medians count them as endless."
    return f"{layout([*header, 'worst KKT', 'seconds'], rows, text_columns=2)}\n\n{note}"
