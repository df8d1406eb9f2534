"""What the runner gives a method, and what it expects back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_ampd.suite._problems.definition import Problem


def _ignore(iteration: int, x: Tensor, multipliers: Tensor | None) -> None:
    """The `report` of a trial that nobody watches."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """One problem and its starting points, as every method receives them.

    Attributes:
        problem: The problem to solve.
        x0: The starting points, `(starts, n)` in float64. The method may overwrite them.
        tol: The KKT residual to reach.
        max_iter: The cap on iterations from each start.
        seed: For a method's own random choices.
        report: Call `report(iteration, x, multipliers)` with all starts' current points to
            appear in the progress bar and in TensorBoard. `multipliers` may be `None`.
    """

    problem: Problem
    x0: Tensor
    tol: float
    max_iter: int
    seed: int = 0
    report: Callable[[int, Tensor, Tensor | None], None] = _ignore


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """What a method returns: tensors, arrays or lists, with one row for each start.

    The runner computes the KKT residual itself, so a method does not say whether it converged.

    Attributes:
        x: The final points, `(starts, n)`.
        iterations: The iterations taken, `(starts,)` or one number for all.
        multipliers: ξ for Ax = b, `(starts, r)`. If `None`, the best ones for `x` are used.
        evaluations: The evaluations of the Jacobian, like `iterations`.
        iterations_to_feasible: The first iteration with ‖Ax − b‖ ≤ tol, or −1 if there was none.
    """

    x: Tensor
    iterations: Tensor | int
    multipliers: Tensor | None = None
    evaluations: Tensor | int | None = None
    iterations_to_feasible: Tensor | int | None = None


#: A method takes a problem with its starts, and returns its final points.
Method = Callable[[Trial], Outcome]
