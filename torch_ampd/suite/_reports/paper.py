"""The two result tables of arXiv 2511.02751 (section 6.2), and ours laid out beside them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from torch_ampd.suite._names import for_markdown
from torch_ampd.suite._reports.results import Summary
from torch_ampd.suite._reports.tables import MISSING, count, layout

#: ALAMO with a hundredth of the KKT tolerance for its inner problems, where "alamo" has a tenth.
ALAMO_TIGHT = "alamo-1e-5"

#: The published mean iterations and mean CPU seconds of one start, by problem and method.
PUBLISHED: dict[str, dict[str, tuple[int, float]]] = {
    "BK1": {"ampd-qp": (98, 0.13), "alamo": (87, 0.07), ALAMO_TIGHT: (42044, 71.76)},
    "SPb1": {"ampd-qp": (382, 0.59), "alamo": (955, 0.67), ALAMO_TIGHT: (87500, 138.61)},
    "TRIDIA1": {"ampd-qp": (2753, 3.81), "alamo": (768, 0.66), ALAMO_TIGHT: (58428, 63.88)},
    "LTY1-100-20": {"ampd-qp": (3072, 4.87), "alamo": (6752, 18.75), ALAMO_TIGHT: (13495, 141.02)},
    "LTY1-100-50": {"ampd-qp": (4905, 8.83), "alamo": (8908, 26.79), ALAMO_TIGHT: (18711, 248.93)},
    "ZLT1-100-20": {"ampd-qp": (772, 1.21), "alamo": (646, 1.14), ALAMO_TIGHT: (21456, 326.50)},
    "ZLT1-100-50": {"ampd-qp": (1152, 2.10), "alamo": (2447, 7.70), ALAMO_TIGHT: (27513, 458.43)},
    "ZLT1-200-20": {"ampd-qp": (1058, 2.06), "alamo": (1874, 6.85)},
    "ZLT1-200-50": {"ampd-qp": (1453, 3.24), "alamo": (1385, 13.58)},
    "ZLT1-500-20": {"ampd-qp": (1733, 3.93), "alamo": (4004, 28.37)},
    "ZLT1-500-50": {"ampd-qp": (2323, 6.33), "alamo": (2822, 24.96)},
}
#: The problems of the paper's two tables, which share ZLT1-100-50.
FIRST_TABLE = tuple(PUBLISHED)[:7]
SECOND_TABLE = tuple(PUBLISHED)[6:]


def _published(summary: Summary) -> tuple[str, str]:
    """The cells for the paper's iterations and seconds. Our own method has neither."""
    figures = PUBLISHED[summary.problem].get(summary.method)
    if figures is None:
        return MISSING, MISSING
    iterations, seconds = figures
    return count(iterations), f"{seconds:.2f}"


def _place(summary: Summary) -> tuple[int, int]:
    """The paper's order of rows and of methods, with our own method last."""
    methods = [*PUBLISHED[summary.problem], summary.method]
    return list(PUBLISHED).index(summary.problem), methods.index(summary.method)


def _iterations_table(summaries: Iterable[Summary]) -> str:
    header = ["Problem", "Method", "Published", "Converged", "KKT stop: mean", "median"]
    header += ["Feasibility alone: mean", "median"]
    lines = [
        [
            for_markdown(row.problem),
            for_markdown(row.method),
            _published(row)[0],
            f"{row.converged}/{row.starts}",
            count(row.mean_iterations),
            count(row.median_iterations),
            count(row.mean_iterations_to_feasible),
            count(row.median_iterations_to_feasible),
        ]
        for row in summaries
    ]
    return layout(header, lines, text_columns=2)


def _seconds_table(summaries: Iterable[Summary]) -> str:
    header = ["Problem", "Method", "Published, one start", "Ours, batch / starts"]
    lines = [
        [
            for_markdown(row.problem),
            for_markdown(row.method),
            _published(row)[1],
            f"{row.seconds / row.starts:.2g}",
        ]
        for row in summaries
    ]
    return layout(header, lines, text_columns=2)


def comparison(summaries: Sequence[Summary]) -> str:
    """Markdown tables of the rows at hand, each beside its published figure."""
    summaries = sorted(summaries, key=_place)
    first = [row for row in summaries if row.problem in FIRST_TABLE]
    second = [row for row in summaries if row.problem in SECOND_TABLE and row.method != ALAMO_TIGHT]
    sections = [
        "Means cover the starts that finished. Medians count the others as endless.",
        "## Iterations on the seven test problems",
        _iterations_table(first),
        "## Iterations on ZLT1 at larger sizes",
        _iterations_table(second),
        "## Seconds",
        "The machines differ, and our starts share one batch.",
        _seconds_table(summaries),
    ]
    return "\n\n".join(sections) + "\n"
