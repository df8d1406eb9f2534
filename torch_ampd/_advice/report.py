"""How a run has gone, from what the engine has learned and recorded."""

import dataclasses
import math
from typing import Any

import numpy as np

from torch_ampd._advice import presentation
from torch_ampd._advice.findings import Conflict, Curve, Findings, LimitReport, TaskReport
from torch_ampd._advice.run_record import LimitSums, RunRecord
from torch_ampd._autograd.group_values import is_indexed
from torch_ampd._balancing.core import Core
from torch_ampd._limits.series import SIGNIFICANT
from torch_ampd._utils.columns import Vector
from torch_ampd._weighting.evidence import HELD, TURNED_DOWN
from torch_ampd._weighting.task_table import CHANCE

# Fewer cosines than this tell too little about their own noise.
_FEWEST_COSINES = 5


class Report(Findings):
    """How a run has gone so far. Print it, or show it in a notebook.

    Attributes:
        steps: How many steps have been taken.
        tasks: By name, each task's `share` of the gradient, its `status` with the `reason`, and its
            `first_loss`, `loss` and `observed` value.
        limits: By name, each limit's present `value` with its standard `error`, its `verdict`
            ("met", "missed" or "unsure"), the `basis` of that, its last `observed` value, and its
            `share` and `price`.
        conflicts: The pairs of tasks that pull against each other beyond noise, the worst first.
        weights: By name, fixed weights for a rerun on a plain sum. A limit with groups has a list,
            and one with over 1,000 groups has none.
        side_passes: The extra backward passes that measuring has taken.
        lone_passes: The batches that it has taken for one loss alone.
        lone_pass_reason: Why the latest lone passes were needed.
        skipped: How often a gradient was thrown away with no step, as after an overflow.
    """

    def __repr__(self) -> str:
        return presentation.as_text(self)

    def _repr_html_(self) -> str:
        return presentation.as_html(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as dicts and lists that JSON can hold. NaN and an open side become `None`."""
        return _plain(dataclasses.asdict(self))


def make_report(core: Core, record: RunRecord, steps: int) -> Report:
    """The report after so many `steps`. It needs no device or other rank, and changes nothing."""
    counts = record.side_passes, record.lone_passes
    return Report(
        steps,
        _tasks(core, record),
        _limits(core, record),
        _conflicts(core.tasks.names, record.pairs),
        _weights(core, record),
        *counts,
        core.lone_pass_reason,
        core.accumulation.skipped,
    )


def _tasks(core: Core, record: RunRecord) -> dict[str, TaskReport]:
    names, losses, evidence = core.tasks.names, core.tasks.losses, core.tasks.evidence
    shares = record.tasks.widened(len(names)).share
    left = 1 - sum(limit.share for limit in record.limits.values()) / (record.mass or math.nan)
    if shares.any():
        shares = left * shares / shares.sum()
    else:  # No task's own gradient has been measured.
        shares = shares + (left if len(names) == 1 else math.nan)
    reports = {}
    for i, (name, status) in enumerate(zip(names, evidence.statuses(), strict=True)):
        reasons = {
            HELD: f"its observed value rose from {evidence.best[i]:.3g} to {evidence.alarm[i]:.3g} "
            "while its training loss fell",
            TURNED_DOWN: "it has changed neither in training nor on the observed data",
        }
        trained = losses.count[i] > 0
        reports[name] = TaskReport(
            float(shares[i]),
            status if trained else "no gradient",
            reasons.get(status, ""),
            float(losses.first[i]) if trained else math.nan,
            float(losses.level[i]) if trained else math.nan,
            float(evidence.latest[i]) if evidence.observed[i] else math.nan,
            _curve([(step, levels) for step, levels, _ in record.points], i),
        )
    return reports


def _limits(core: Core, record: RunRecord) -> dict[str, LimitReport]:
    reports = {}
    for i, (name, limit) in enumerate(core.limits.by_name.items()):
        outcome = limit.outcome()
        sums = record.limits.get(name, LimitSums(np.zeros(0)))
        prices = _prices(sums) if not is_indexed(limit.limit) else np.zeros(0)
        observed = None if is_indexed(limit.limit) else limit.observed()
        reports[name] = LimitReport(
            outcome.value,
            outcome.error,
            *outcome.sides,
            outcome.verdict,
            "observations" if outcome.observed else "training batches",
            math.nan if observed is None else observed[outcome.group].item(),
            outcome.subject,
            sums.share / record.mass if record.mass else math.nan,
            abs(float(prices[outcome.group])) if len(prices) else math.nan,
            _curve([(step, values) for step, _, values in record.points], i),
        )
    return reports


def _prices(sums: LimitSums) -> Vector:
    """Each group's mean multiplier, where the tasks' weights sum to 1."""
    return sums.factors / (sums.tasks or 1.0)


def _weights(core: Core, record: RunRecord) -> dict[str, float | list[float]]:
    """The fixed weights for a rerun, by name.

    They are as large as the run's factors were. So a `Balancer`'s learning rate carries over, and
    `AMPD`'s gradient keeps a length near 1, far above Adam's `eps`. A lone task gets 1.
    """
    if not record.mass:
        return {}
    tasks = core.tasks
    trained = np.flatnonzero(tasks.losses.count[: len(record.tasks.factor)])
    factors = record.tasks.factor / record.mass
    scale = record.total_factor / record.mass
    if len(trained) == 1 and not tasks.keeps_a_lone_task:
        scale = 1 / (np.abs(factors[trained]).sum() or 1.0)
    weights: dict[str, float | list[float]]
    weights = {tasks.names[i]: float(scale * factors[i]) for i in trained}
    for name, sums in record.limits.items():
        if len(prices := scale * _prices(sums)) and not is_indexed(core.limits.given[name]):
            weights[name] = prices.tolist() if len(prices) > 1 else prices.item()
    return weights


def _conflicts(names: tuple[str, ...], pairs: Vector) -> tuple[Conflict, ...]:
    """The pairs whose mean cosine is negative beyond noise, from `RunRecord.pairs`."""
    count, total, squares = pairs
    mean = total / np.maximum(count, 1)
    error = np.sqrt(np.maximum(squares - total * mean, 0) / np.maximum(count * (count - 1), 1))
    # Among many pairs some are far off by chance, and more so where the error is itself a guess.
    margin = math.sqrt(SIGNIFICANT**2 + 4 * math.log(max(len(count), 1))) * (1 + 2 / (count + 1))
    opposed = (count >= _FEWEST_COSINES) & (mean < -CHANCE) & (mean + margin * error < 0)
    conflicts = [
        Conflict(names[i], names[j], float(mean[i, j]), float(error[i, j]))
        for i, j in zip(*np.triu(opposed, 1).nonzero(), strict=True)
    ]
    return tuple(sorted(conflicts, key=lambda conflict: conflict.cosine))


def _curve(points: list[tuple[int, list[float]]], place: int) -> Curve:
    present = ((step, values[place]) for step, values in points if place < len(values))
    return tuple(point for point in present if math.isfinite(point[1]))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
