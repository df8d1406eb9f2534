"""The parts of a report."""

from dataclasses import dataclass

Curve = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class TaskReport:
    """How one task has fared. NaN stands for what was not measured.

    Attributes:
        share: Its share of the gradient, on average over the run.
        status: "training", "held", "turned down", or "no gradient".
        reason: Why it is held or turned down.
        first_loss: The mean of its first few training losses.
        loss: The mean of its recent ones.
        observed: The value that `observe` was last given.
        curve: Some steps, each with the loss at that time.
    """

    share: float
    status: str
    reason: str
    first_loss: float
    loss: float
    observed: float
    curve: Curve


@dataclass(frozen=True)
class LimitReport:
    """Whether one limit holds now. Of several groups, the numbers are those of the worst.

    Attributes:
        value: Its present value.
        error: The standard error of that.
        lower: Its lower side, which is -inf if that is open.
        upper: Its upper side.
        verdict: "met", "missed" or "unsure".
        basis: What the verdict rests on: "training batches" or "observations".
        observed: The value that `observe` was last given, or NaN.
        subject: Which group the numbers are of. It is empty for a single value.
        share: Its share of the gradient, on average over the run.
        price: About how much the tasks' weighted mean loss would fall, for each unit by which the
            side were loosened.
        curve: Some steps, each with the value at that time.
    """

    value: float
    error: float
    lower: float
    upper: float
    verdict: str
    basis: str
    observed: float
    subject: str
    share: float
    price: float
    curve: Curve


@dataclass(frozen=True)
class Conflict:
    """Two tasks that pull against each other, with the mean cosine of their gradients."""

    first: str
    second: str
    cosine: float
    error: float


@dataclass(frozen=True)
class Findings:
    """All that a report says."""

    steps: int
    tasks: dict[str, TaskReport]
    limits: dict[str, LimitReport]
    conflicts: tuple[Conflict, ...]
    weights: dict[str, float | list[float]]
    side_passes: int
    lone_passes: int
    lone_pass_reason: str
    skipped: int
