"""A report as text and as HTML. Both show the same tables and sentences."""

import html
import math
import textwrap
from typing import NamedTuple

from torch_ampd._advice.findings import Curve, Findings, LimitReport, TaskReport
from torch_ampd._limits.messages import MORE_TIME
from torch_ampd._limits.series import SIGNIFICANT
from torch_ampd._limits.sides import within

# So that it fits one screen: the rows of a table, and the items of a sentence.
_MOST_ROWS, _MOST_ITEMS = 10, 6
_TEXT_WIDTH, _LONGEST_NAME = 100, 30
_PLOT_WIDTH, _PLOT_HEIGHT = 120, 28
_URGENCY = {"missed": 0, "unsure": 1, "met": 2}


class _Row(NamedTuple):
    cells: list[str]
    curve: Curve = ()
    sides: tuple[float, ...] = ()


def as_text(report: Findings) -> str:
    parts = [_title(report)]
    for rows in _tables(report):
        widths = [max(map(len, column)) for column in zip(*(r.cells for r in rows), strict=True)]
        lines = ("  ".join(map(str.ljust, row.cells, widths)).rstrip() for row in rows)
        parts.append("\n".join(lines))
    remarks = (
        textwrap.fill(text, _TEXT_WIDTH, subsequent_indent="  ") for text in _remarks(report)
    )
    return "\n\n".join([*parts, "\n".join(remarks)])


def as_html(report: Findings) -> str:
    def cells(tag: str, row: _Row) -> str:
        texts = [*map(html.escape, row.cells), _plot(row.curve, row.sides)]
        return "".join(
            f'<{tag} style="text-align:left;padding:2px 8px">{text}</{tag}>' for text in texts
        )

    parts = [f"<p><b>{_title(report)}</b></p>"]
    for header, *rows in _tables(report):
        body = "".join(f"<tr>{cells('td', row)}</tr>" for row in rows)
        parts.append(
            f"<table><thead><tr>{cells('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        )
    parts += [f"<p>{html.escape(text)}</p>" for text in _remarks(report)]
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _title(report: Findings) -> str:
    return f"After {_count(report.steps, 'step')}"


def _tables(report: Findings) -> list[list[_Row]]:
    """The limits and the tasks. Of many, those that need attention come first."""
    limits, tasks = list(report.limits.items()), list(report.tasks.items())
    if len(limits) > _MOST_ROWS:
        limits.sort(key=lambda item: _URGENCY[item[1].verdict])
    if len(tasks) > _MOST_ROWS:
        tasks.sort(key=lambda item: (not item[1].reason, -_or_zero(item[1].share)))
    tables = [
        (
            ["Limit", "Verdict", "Value", "Must be", "Judged on", "Share of gradient"],
            [_limit_row(*x) for x in limits],
        ),
        (
            ["Task", "Status", "Training loss", "Observed", "Share of gradient"],
            [_task_row(*x) for x in tasks],
        ),
    ]
    return [[_Row(header), *_shortened(rows)] for header, rows in tables if rows]


def _shortened(rows: list[_Row]) -> list[_Row]:
    if len(rows) <= _MOST_ROWS:
        return rows
    blanks = [""] * (len(rows[0].cells) - 1)
    return [*rows[:_MOST_ROWS], _Row([f"and {len(rows) - _MOST_ROWS:,} more", *blanks])]


def _limit_row(name: str, limit: LimitReport) -> _Row:
    value = f"{limit.value:.4g} ± {limit.error:.2g}" if math.isfinite(limit.value) else "-"
    value += f" ({limit.subject})" if limit.subject else ""
    share = _number(limit.share, ".0%")
    verdict = limit.verdict
    if verdict == "met" and _excess(limit, limit.value) > 0:
        verdict += " (within tolerance)"
    cells = [_name(name), verdict, value, _rule(limit.lower, limit.upper), limit.basis, share]
    return _Row(cells, limit.curve, tuple(filter(math.isfinite, (limit.lower, limit.upper))))


def _rule(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{lower:.4g}"
    if math.isinf(lower):
        return "-" if math.isinf(upper) else f"at most {upper:.4g}"
    return f"at least {lower:.4g}" if math.isinf(upper) else f"{lower:.4g} to {upper:.4g}"


def _task_row(name: str, task: TaskReport) -> _Row:
    progress = f"{task.first_loss:.3g} to {task.loss:.3g}" if math.isfinite(task.loss) else "-"
    share = _number(task.share, ".0%" if task.share > 0.02 else ".1%")
    return _Row(
        [_name(name), task.status, progress, _number(task.observed, ".3g"), share], task.curve
    )


def _remarks(report: Findings) -> list[str]:
    verdicts = [
        f"{_name(n)} is {task.status}: {task.reason}"
        for n, task in report.tasks.items()
        if task.reason
    ]
    conflicts = [
        f"{_name(c.first)} and {_name(c.second)} (cosine {c.cosine:.2f})" for c in report.conflicts
    ]
    weights = [
        f"{_name(name)} {weight:.3g}" if isinstance(weight, float) else f"{_name(name)} by group"
        for name, weight in report.weights.items()
    ]
    if not conflicts and len(report.tasks) > 1:
        conflicts = ["none beyond noise"]
    lists = {
        "From observations": verdicts,
        "What the limits cost": _prices(report),
        "Tasks that pull against each other": conflicts,
        "Weights for a rerun on a plain sum": weights,
    }
    sentences = [f"{title}: {_listed(items)}." for title, items in lists.items() if items]
    return [*_advice(report), *sentences, _measuring(report)]


def _advice(report: Findings) -> list[str]:
    """What the verdicts other than "met" mean, and what to do about them."""
    missed = [_name(name) for name, limit in report.limits.items() if limit.verdict == "missed"]
    unsure = [_doubt(*item) for item in report.limits.items() if item[1].verdict == "unsure"]
    sentences = []
    if missed:
        sentences.append(f"Missed: {_listed(missed)}. {MORE_TIME}")
    if unsure:
        sentences.append(
            f"Unsure: {_listed(unsure)}. Measure it on data that the run has not seen. To be safe, "
            "train for longer or tighten the limit."
        )
    return sentences


def _doubt(name: str, limit: LimitReport) -> str:
    """Which way an unsure limit leans, and what was last observed of it."""
    if math.isnan(limit.value):
        return f"{_name(name)} has had no value"
    excess = _excess(limit, limit.value)
    leaning = f"outside, by {excess:.2g}" if excess > 0 else f"inside, by {abs(excess):.2g}"
    text = f"{_name(name)} seems to be {leaning} ± {limit.error:.2g}"
    if math.isfinite(limit.observed):
        place = "inside" if within(limit.observed, limit.lower, limit.upper) else "outside"
        text += f", and was last observed {place}, at {limit.observed:.4g}"
    return text


def _excess(limit: LimitReport, value: float) -> float:
    """How far a value lies outside the limit's sides. It is negative inside them."""
    return max(limit.lower - value, value - limit.upper)


def _prices(report: Findings) -> list[str]:
    """What each limit costs. A price is a mean over the run, and says nothing of a slack limit."""
    loss = "the tasks' weighted loss" if len(report.tasks) > 1 else "the loss"
    prices = []
    for name, limit in report.limits.items():
        step = _loosening(limit)
        if limit.verdict == "missed" or not step * limit.price > 0:
            continue
        if -_excess(limit, limit.value) > step + SIGNIFICANT * limit.error:
            prices.append(f"{_name(name)} acted earlier in the run, and is now well inside")
        else:
            gain = step * limit.price
            prices.append(f"loosening {_name(name)} by {step:.2g} would lower {loss} by {gain:.2g}")
    return prices


def _measuring(report: Findings) -> str:
    costs = []
    if report.side_passes or not report.lone_passes:
        costs.append(_count(report.side_passes, "extra backward pass", "es"))
    if report.lone_passes:
        why = f", because {report.lone_pass_reason}" if report.lone_pass_reason else ""
        costs.append(f"{_count(report.lone_passes, 'batch', 'es')} for one loss alone{why}")
    sentence = f"Measuring the gradients took {' and '.join(costs)}."
    if report.skipped:
        sentence += f" {_count(report.skipped, 'gradient')} went unused, as in skipped steps."
    return sentence


def _loosening(limit: LimitReport) -> float:
    """A tenth of the nearer side, or of the value's error where that side is 0."""
    side = min((limit.lower, limit.upper), key=lambda side: abs(side - limit.value))
    return _or_zero(abs(side) / 10 or limit.error)


def _listed(items: list[str]) -> str:
    rest = [f"and {len(items) - _MOST_ITEMS:,} more"] * (len(items) > _MOST_ITEMS)
    return "; ".join(items[:_MOST_ITEMS] + rest)


def _plot(curve: Curve, sides: tuple[float, ...]) -> str:
    """A small plot of a curve, with a dashed line at each side."""
    if len(curve) < 2:
        return ""
    (first, _), (last, _), heights = curve[0], curve[-1], [*(x for _, x in curve), *sides]
    low, span = min(heights), (max(heights) - min(heights)) or 1.0

    def line(points: Curve, style: str) -> str:
        across = (_PLOT_WIDTH * (step - first) / (last - first) for step, _ in points)
        down = (_PLOT_HEIGHT - 2 - (_PLOT_HEIGHT - 4) * (x - low) / span for _, x in points)
        pairs = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down, strict=True))
        return f'<polyline points="{pairs}" fill="none" {style}/>'

    lines = [line(((first, x), (last, x)), 'stroke="gray" stroke-dasharray="3"') for x in sides]
    lines.append(line(curve, 'stroke="steelblue" stroke-width="1.5"'))
    return f'<svg width="{_PLOT_WIDTH}" height="{_PLOT_HEIGHT}">{"".join(lines)}</svg>'


def _name(name: str) -> str:
    """On one line, with no character that a terminal would act on."""
    shown = name if name.isprintable() else repr(name)
    return shown if len(shown) <= _LONGEST_NAME else f"{shown[: _LONGEST_NAME - 3]}..."


def _count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{plural * (number != 1)}"


def _number(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "-"


def _or_zero(value: float) -> float:
    return value if math.isfinite(value) else 0.0
