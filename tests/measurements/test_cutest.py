"""The CUTEst benchmark's judge and solvers, on a problem whose answer is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.cutest._judge import measure
from benchmarks.cutest._runner import run
from benchmarks.cutest._solvers import SOLVERS
from benchmarks.cutest._tables import add_verdicts


def nearest_to_two(unit=1.0):
    """Minimise ‖x / unit − 2‖² with x₀ + x₁ ≤ 2 units and x ≥ 0, which gives (1, 1) units."""
    return SimpleNamespace(
        x0=np.array([0.5, 0.0]) * unit,
        fun=lambda x: ((x / unit - 2) ** 2).sum(),
        grad=lambda x: 2 * (x / unit - 2) / unit,
        xl=np.zeros(2),
        xu=np.full(2, np.inf),
        aub=np.ones((1, 2)),
        bub=np.array([2 * unit]),
        aeq=np.empty((0, 2)),
        beq=np.empty(0),
        **dict.fromkeys(["ceq", "cub", "jceq", "jcub"], lambda x: np.empty(0)),
        m_nonlinear_eq=0,
        m_nonlinear_ub=0,
    )


@pytest.mark.parametrize("unit", [1.0, 1e8])
@pytest.mark.parametrize(
    ("x", "solved"),
    [([1, 1], True), ([2, 2], False), ([1.1, 0.9], False), ([0.9, 0.9], False), ([0, 0], False)],
)
def test_the_judge_accepts_only_the_solution(x, solved, unit):
    quality = measure(nearest_to_two(unit), np.array(x) * unit)
    record = {"claimed": True, "quality": quality._asdict()}
    add_verdicts({"any": record})
    assert (record["solved"], record["false_claim"]) == (solved, not solved)


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_is_run_and_counted(solver):
    record = run(solver, nearest_to_two())
    assert record["x"] == pytest.approx([1, 1], abs=1e-5)
    assert 1 < record["derivatives"] <= record["evaluations"] < 100
