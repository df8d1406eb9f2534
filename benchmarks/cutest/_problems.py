"""Which problems are run, and a wrapper that counts their evaluations.

The problems are CUTEst's (Gould, Orban and Toint), in the Python translation S2MPJ (Gratton and
Toint). They are loaded from the optiprofiler package.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

# For each set: S2MPJ's letter for its type, and the most variables and the most constraints
# besides bounds. The sizes keep a whole run to minutes, as S2MPJ evaluates in plain Python.
SETS = {"linear": ("l", 20), "nonlinear": ("n", 10)}


class OutOfTime(BaseException):
    """A run passed its time limit. It is no `Exception`, so that no solver can swallow it."""


def select(kind: str) -> list[str]:
    """Every problem of a set's type and size, at its default size, that has an objective."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_collect_info

    letter, size = SETS[kind]
    return sorted(
        row["problem_name"]
        for row in s2mpj_collect_info()
        if row["ptype"] == letter
        and max(row["dim"], row["mcon"]) <= size
        and not row["isfeasibility"]
    )


def load(name: str) -> Any:
    """The problem as optiprofiler states it.

    It minimises fun(x) with xl ≤ x ≤ xu, aeq x = beq, aub x ≤ bub, ceq(x) = 0 and cub(x) ≤ 0.
    The derivatives are grad, jceq and jcub.
    """
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    return s2mpj_load(name)


class Counter:
    """Records the distinct points at which a solver asks for values, and for derivatives."""

    def __init__(self, seconds: float) -> None:
        self.points: set[bytes] = set()
        self.derivative_points: set[bytes] = set()
        self._deadline = time.monotonic() + seconds

    def watch(self, function: Callable, *, derivative: bool = False) -> Callable:
        """`function`, counted. A repeated call at the latest point is not computed again."""
        latest: dict[bytes, np.ndarray] = {}

        def watched(x: np.ndarray) -> np.ndarray:
            if time.monotonic() > self._deadline:
                raise OutOfTime
            key = x.tobytes()
            self.points.add(key)
            if derivative:
                self.derivative_points.add(key)
            if key not in latest:
                latest.clear()
                latest[key] = np.asarray(function(x.copy()), dtype=float)
            return latest[key].copy()

        return watched
