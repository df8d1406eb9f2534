"""Verdicts on answers, from the problem's own functions. Nothing here uses torch_ampd."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

# The usual tolerance of solvers on constraints, which both solvers here have by default.
FEASIBLE = 1e-6
# A gradient error of 1e-4 leaves about 1e-8 in the value of a well-conditioned problem.
STATIONARY = 1e-4
# Values this close, relative to max(1, |value|), count as equal.
SAME_VALUE = 1e-6
# A claim is false only if it misses by this factor, as each solver scales its own test.
LENIENCY = 10.0


class Quality(NamedTuple):
    """What the judge measures at a point. All are infinite where it cannot be evaluated.

    Attributes:
        value: The objective.
        violation: The largest of any bound or constraint, each over max(1, its gradient's norm).
        stationarity: The least error in the KKT conditions that any multipliers leave.
        rise: How far the value is above that of a feasible start, relatively. Else 0.
    """

    value: float = math.inf
    violation: float = math.inf
    stationarity: float = math.inf
    rise: float = math.inf


def measure(problem: Any, x: np.ndarray) -> Quality:
    """The quality of the point x."""
    if not np.isfinite(x).all():
        return Quality()
    value, (rows, jacobian) = float(problem.fun(x)), _inequalities(problem, x)
    if not (math.isfinite(value) and np.isfinite(rows).all()):
        return Quality()
    rise = 0.0
    if _violation(*_inequalities(problem, problem.x0)) <= 0:
        rise = max(0.0, _excess(value, float(problem.fun(problem.x0))))
    error = _stationarity(x, value, problem.grad(x), rows, jacobian)
    return Quality(value, _violation(rows, jacobian), error, rise)


def is_solved(quality: Quality, others: Iterable[Quality], leniency: float = 1.0) -> bool:
    """Whether a point is feasible, no worse than a feasible start, and a local solution.

    It is a local solution if it is stationary, or has the value of another solver's stationary
    point: on a steep problem, a point can be right to many digits and have a large gradient.
    """

    def admissible(point: Quality, factor: float) -> bool:
        return point.violation <= factor * FEASIBLE and point.rise <= factor * SAME_VALUE

    return admissible(quality, leniency) and (
        quality.stationarity <= leniency * STATIONARY
        or any(
            admissible(other, 1.0)
            and other.stationarity <= STATIONARY
            and abs(_excess(quality.value, other.value)) <= leniency * SAME_VALUE
            for other in others
        )
    )


def is_higher(quality: Quality, other: Quality) -> bool:
    """Whether a solution is clearly a worse local minimum than another."""
    return _excess(quality.value, other.value) > STATIONARY


def _excess(value: float, reference: float) -> float:
    return (value - reference) / max(1.0, abs(reference))


def _inequalities(problem: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every bound and constraint as c(x) ≤ 0, with its Jacobian. An equality makes two."""
    identity, low, high = np.eye(len(x)), np.isfinite(problem.xl), np.isfinite(problem.xu)
    equalities = [(problem.aeq @ x - problem.beq, problem.aeq), (problem.ceq(x), problem.jceq(x))]
    parts = [
        ((problem.xl - x)[low], -identity[low]),
        ((x - problem.xu)[high], identity[high]),
        (problem.aub @ x - problem.bub, problem.aub),
        (problem.cub(x), problem.jcub(x)),
        *equalities,
        *((-rows, -jacobian) for rows, jacobian in equalities),
    ]
    jacobians = [np.reshape(jacobian, (-1, len(x))) for _, jacobian in parts]
    return np.concatenate([rows for rows, _ in parts]), np.vstack(jacobians)


def _violation(rows: np.ndarray, jacobian: np.ndarray) -> float:
    lengths = np.nan_to_num(np.linalg.norm(jacobian, axis=1), nan=1.0, posinf=1.0)
    return float(np.max(rows / np.maximum(1, lengths), initial=0))


def _stationarity(
    x: np.ndarray, value: float, gradient: np.ndarray, rows: np.ndarray, jacobian: np.ndarray
) -> float:
    """The least ‖(∇f + Jᵀμ, μ · slack)‖ over μ ≥ 0, relative to the objective's size.

    Each variable is in units of max(1, |x|), so that a huge one cannot hide behind a tiny slope.
    """
    units = np.maximum(1, np.abs(x))
    slack = np.maximum(0, -rows - FEASIBLE * np.maximum(1, np.linalg.norm(jacobian, axis=1)))
    columns = np.vstack([(jacobian * units).T, np.diag(slack)])
    target = np.concatenate([-gradient * units, np.zeros(len(rows))])
    if not (np.isfinite(columns).all() and np.isfinite(target).all()):
        return math.inf
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    target = target / max(1.0, abs(value), np.abs(target).max())
    weights, _ = scipy.optimize.nnls(columns, target, maxiter=100 * len(rows))
    return float(np.linalg.norm(columns @ weights - target))
