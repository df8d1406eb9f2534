"""What the runner finds out about one method on one problem."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Summary:
    """One row of the result table.

    A mean covers the starts that finished. A median covers all starts, and counts an unfinished
    one as endless. A figure that does not exist is `None`.

    Attributes:
        problem: The problem's name.
        method: The method's name.
        n: The number of variables.
        m: The number of objectives.
        r: The number of constraints.
        starts: The number of starting points.
        seed: The seed of the starting points.
        tol: The KKT residual to reach.
        max_iter: The cap on iterations from each start.
        converged: How many starts reached `tol`.
        mean_iterations: Iterations until the KKT residual was within `tol`.
        median_iterations: Their median.
        feasible: How many starts reached ‖Ax − b‖ ≤ `tol` at some iteration, if the method says.
        mean_iterations_to_feasible: The mean of the first such iteration.
        median_iterations_to_feasible: Its median.
        mean_evaluations: Evaluations of the Jacobian by a converged start, if the method says.
        worst_kkt: The largest final KKT residual, or `None` if one was not finite.
        seconds: Wall time of the whole batch.
    """

    problem: str
    method: str
    n: int
    m: int
    r: int
    starts: int
    seed: int
    tol: float
    max_iter: int
    converged: int
    mean_iterations: float | None
    median_iterations: float | None
    feasible: int | None
    mean_iterations_to_feasible: float | None
    median_iterations_to_feasible: float | None
    mean_evaluations: float | None
    worst_kkt: float | None
    seconds: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """One method on one problem, start by start.

    Attributes:
        summary: The row of the result table.
        x: The final points, `(starts, n)`.
        values: The objectives there, `(starts, m)`.
        kkt: The KKT residual there as the runner computes it, `(starts,)`.
        converged: Where it is within the tolerance, `(starts,)`.
        iterations: The iterations taken, `(starts,)`.
    """

    summary: Summary
    x: Tensor
    values: Tensor
    kkt: Tensor
    converged: Tensor
    iterations: Tensor


def finite_or_none(value: Tensor) -> float | None:
    """A scalar as a float, or `None` if it is not finite, since JSON has no such numbers."""
    return float(value) if math.isfinite(value) else None


def mean_of_finished(counts: Tensor, finished: Tensor) -> float | None:
    """The mean count of the starts that finished."""
    return finite_or_none(counts[finished].double().mean())


def median_of_all(counts: Tensor, finished: Tensor) -> float | None:
    """The median count, which exists when more than half of the starts finished."""
    ordered = counts.double().masked_fill(~finished, math.inf).sort().values
    return finite_or_none((ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2)
