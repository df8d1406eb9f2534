"""The same answer, and an honest verdict, in any units."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch
from convex import Polyhedron, Quadratics, minimum
from scipy.optimize import NonlinearConstraint

from benchmarks import solvers
from torch_ampd import pareto_front, solve
from torch_ampd._solvers.result import _reason
from torch_ampd._solvers.stopping import Status

N = 6


@functools.cache
def program(seed, kind):
    """A convex objective, the constraints of this kind, and CVXPY's solution."""
    counts = (2, 4) if kind in ("rows", "ball") else (0, 0)
    P, f, x = Polyhedron.random(seed, N, *counts), Quadratics(1, N, seed=seed), cp.Variable(N)
    if kind == "free":
        return P, f, f.centres[0]
    ball = [cp.norm(x - P.inside) <= 0.3] if kind == "ball" else []
    minimum(f.expressions(x)[0], P.rules(x) + ball)
    return P, f, x.value


def factors(rng, count, digits):
    return 10.0 ** rng.uniform(-digits, digits, count)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["free", "box", "rows", "ball"])
@pytest.mark.parametrize("scaled", ["variables", "rows and objective", "all"])
@pytest.mark.long(quick=7)
def test_rescaling_changes_no_answer(scaled, kind, seed):
    (P, f, best), rng = program(seed, kind), np.random.default_rng(seed)
    units = factors(rng, N, 8 * (scaled != "rows and objective"))
    gain, size, *rows = factors(rng, 2 + len(P.b_eq) + len(P.b_ub), 8 * (scaled != "variables"))
    u, rows, keywords = torch.from_numpy(units), np.array(rows), {}
    if kind != "free":
        keywords["bounds"] = P.lower * units, P.upper * units
    if kind in ("rows", "ball"):
        # Two more rows that cannot bind.
        A = np.vstack([np.vstack([P.A_eq, P.A_ub]) * rows[:, None], np.ones((2, N))]) / units
        b = np.concatenate([np.concatenate([P.b_eq, P.b_ub]) * rows, [1e3, 1e20]])
        keywords |= {"A_eq": A[:2], "b_eq": b[:2], "A_ub": A[2:], "b_ub": b[2:]}
    if kind == "ball":
        inside = torch.from_numpy(P.inside)
        keywords["constraints"] = NonlinearConstraint(
            lambda x: size * (x / u - inside).square().sum(), -1e20, size * 0.09
        )
    x0 = rng.normal(size=N) * units * (seed % 2)
    result = solve(lambda x: gain * f(x / u), x0, max_iter=400, **keywords)
    np.testing.assert_allclose(result.x / u, best, atol=2e-4, err_msg=result.message)
    assert result.kkt <= 1e-6 if result.converged else "precision" in result.message
    # Rounding in the gradients and the rows is all that may keep the residual above tol.
    assert result.converged or max(gain / units.min(), size, *rows) > 1e6


@pytest.mark.parametrize("gains", [(1e-8, 1), (1e8, 1e-8), (1e-8, 1e-8)])
def test_no_objective_is_too_small_to_matter(gains):
    f, x0 = Quadratics(2, N), torch.randn(5, N, dtype=torch.float64)
    scaled = solve(lambda x: f(x) * x.new_tensor(gains), x0)
    assert scaled.converged.all()
    torch.testing.assert_close(scaled.x, solve(f, x0).x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("units", [(1e8, 1e-8), (1e7, 0.05), (1, 1e-8), (1e8, 1e8)])
@pytest.mark.parametrize("start", [(5, 20.6), (4.5, 19.3)])
def test_a_narrow_well_beside_a_large_variable_is_not_left(units, start):
    u, centre = torch.tensor(units, dtype=torch.float64), torch.tensor([5.0, 20.0])
    result = solve(lambda x: -(-(x / u - centre).square().sum()).exp(), u * torch.tensor(start))
    assert result.values < -1 + 1e-9


def test_a_capped_run_on_a_small_objective_claims_nothing():
    result = solve(lambda x: 1e-9 * Quadratics(1, N)(x), np.zeros(N), max_iter=2)
    assert result.kkt < 1e-6 and not result.converged and "beside the gradients" in result.message


@pytest.mark.parametrize("power", [0.1, 0.25, 0.5, 0.9])
@pytest.mark.parametrize("side", [0, 1])
def test_a_root_on_either_bound_leaves_the_rest_free(power, side):
    def objective(x):
        return (x[0] - 0.3) ** 2 + (x[2] - x[0]) ** 2 + (x[1] * (1 - 2 * side) + side) ** power

    result = solve(objective, [[0.9, 0.5, 0.1], [0, side, 1]], bounds=(0, 1))
    assert result.converged.all() and result.evaluations.max() < 40
    np.testing.assert_allclose(result.x, [[0.3, side, 0.3]] * 2, atol=1e-5)


@pytest.mark.parametrize("power", [0.25, 0.5])
def test_a_front_along_a_root(power):
    def objectives(x):
        g = 1 + 9 * x[1:].mean() ** power
        return [x[0], g * (1 - (x[0] / g) ** 2)]

    front = pareto_front(objectives, np.full(4, 0.4), 9, bounds=(0, 1))
    assert front.converged.all() and front.total_evaluations < 1000
    assert front.x[:, 1:].max() < 1e-12
    np.testing.assert_allclose(front.x[[0, -1], 0], [0, 1], atol=1e-3)
    assert front.x[:, 0].diff().min() > 0.05


@pytest.mark.parametrize("side", [1, np.inf])
@pytest.mark.long(quick=1)
def test_a_front_is_the_same_in_mixed_units(side):
    f, u = Quadratics(2, 4), torch.tensor([1e8, 1e-8, 1e3, 1], dtype=torch.float64)
    plain = pareto_front(f, np.ones(4), 7, bounds=(-side, side))
    mixed = pareto_front(lambda x: f(x / u), u, 7, bounds=(-side * u, side * u))
    torch.testing.assert_close(mixed.x / u, plain.x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kink", [torch.abs, torch.relu, lambda r: r.topk(5).values])
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.long(quick=1)
def test_a_kink_stalls_soon(kink, m):
    R = torch.randn(m, 60, 8, dtype=torch.float64)
    rules = {"A_eq": np.ones(8), "b_eq": 1, "bounds": (0, 1)}
    result = solve(lambda w: kink(R @ w).mean(1), np.full(8, 1 / 8), **rules)
    assert result.evaluations < 1000 and (result.converged or "not smooth" in result.message)


@pytest.mark.parametrize("data", solvers.DATA)
@pytest.mark.parametrize("loss", solvers.LOSSES)
def test_regression_on_raw_features_costs_no_more_than_slsqp(data, loss):
    row = solvers.regression(data, loss)
    assert row["converged"] and row["loss above SLSQP's"] < 1e-9
    assert row["solve"] <= row["SLSQP"]


def test_a_stall_within_the_tolerance_is_not_said_to_be_above_it():
    message = _reason(Status.STALLED, 5e-10, 1e-6, 100, torch.float64)
    assert "within tol=1e-06" in message
    assert "above tol=1e-06" in _reason(Status.STALLED, 5e-3, 1e-6, 100, torch.float64)
