"""Nonlinear constraints in `solve` and `pareto_front`, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from convex import Polyhedron, Quadratics, minimum
from scipy.optimize import LinearConstraint, NonlinearConstraint

from torch_ampd import pareto_front, solve
from torch_ampd._method import propose

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)


@pytest.fixture(params=["exact step", "step for large problems"])
def either_step(request, monkeypatch):
    if request.param != "exact step":
        monkeypatch.setattr(propose, "_DENSE_WORK", 0)


@pytest.mark.usefixtures("either_step")
@pytest.mark.parametrize(("seed", "m"), [(0, 1), (1, 1), (2, 2), (3, 3)])
@pytest.mark.long(quick=4)
def test_ellipsoids_in_a_polyhedron_against_cvxpy(seed, m):
    P, f, c = Polyhedron.random(seed, 7, 1, 3), Quadratics(m, 7, seed=seed), Quadratics(3, 7, 30, 9)
    c.centres = P.inside + 0.03 * c.centres
    sides = c(torch.from_numpy(P.inside)).numpy() + 0.1
    rows = NonlinearConstraint(c, -np.inf, sides)
    result = solve(f, np.full(7, 5.0), constraints=rows, tol=1e-7, **P.keywords)
    assert result.converged and result.evaluations < 100, result.message

    x, weights, xi = (t.numpy() for t in (result.x, result.weights, result.multipliers))
    nu, slack = xi[4:], sides - c(result.x).numpy()
    assert nu.min() >= 0 and nu.max() > 0
    linear = P.kkt(x, f.gradients(x) + nu @ c.gradients(x), weights, xi[:4])
    kkt = np.linalg.norm([linear, *np.minimum(nu, slack)])
    assert kkt == pytest.approx(float(result.kkt), abs=1e-11)
    z = cp.Variable(7)
    best = minimum(weights @ f.expressions(z), [*P.rules(z), c.expressions(z) <= sides])
    assert weights @ result.values.numpy() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
def test_an_equality_from_any_start_and_in_any_scale(size):
    starts = [[3, 4], [1e-3, 0], [0, 0], [-0.6, 0.8], [1e4, -1e4]]
    circle = {"type": "eq", "fun": lambda x: size * (x @ x - 1)}
    result = solve(
        lambda x: 3 * x[0] + 4 * x[1] + 0 * x[0], np.array(starts) * [1, -1], constraints=circle
    )
    assert result.converged.all(), result.message
    np.testing.assert_allclose(result.x, [[-0.6, -0.8]] * 5, atol=1e-5)
    np.testing.assert_allclose(result.multipliers * size, 2.5, rtol=1e-4)


@pytest.mark.parametrize(("target", "radius", "nu"), [(5.0, 2, 1.5), (0.5, 1, -0.5), (1.5, 1.5, 0)])
def test_multipliers_follow_the_linear_rows_and_tell_the_side(target, radius, nu):
    ring = NonlinearConstraint(lambda x: [x[0], x @ x], [-np.inf, 1], [np.inf, 4])
    rules = [ring, LinearConstraint([[0, 1]], 0, 0)]
    result = solve(lambda x: (x[0] - target) ** 2 + 7 * x[1], [1, 1], constraints=rules)
    np.testing.assert_allclose(result.x, [radius, 0], atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [-7, 0, nu], atol=1e-5)


@pytest.mark.parametrize("objective", [lambda x: 0 * x.sum(), lambda x: (x - 3).square().sum()])
def test_a_start_where_the_objective_has_no_slope(objective):
    result = solve(objective, [3, 3], constraints=CIRCLE)
    assert result.converged and result.evaluations < 30
    assert result.x.norm() == pytest.approx(1, abs=1e-6)


def test_redundant_equalities_and_a_preference():
    twice = [CIRCLE, {"type": "eq", "fun": lambda x: 2 - 2 * x @ x}]
    result = solve(lambda x: x, [0.1, -2], constraints=twice, preference=[[3, 4], [1, 0]])
    assert result.converged.all()
    np.testing.assert_allclose(result.values, [[-0.6, -0.8], [-1, 0]], atol=1e-5)


def test_float32_reaches_its_precision():
    x0, f = torch.ones(5), Quadratics(2, 5)
    result = solve(f, x0, constraints=CIRCLE, tol=1e-9)
    assert result.kkt < 1e-4 and "float32" in result.message and result.evaluations < 150


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (lambda x: -1 - x @ x, {}),
        (lambda x: torch.stack([1 - x @ x, 1 - (x - 3) @ (x - 3)]), {}),
        (lambda x: 1 - x @ x, {"bounds": (2, 3)}),
        (lambda x: 1 - x @ x, {"A_eq": [1, 1], "b_eq": 5}),
    ],
)
@pytest.mark.long(quick=3)
def test_a_constraint_that_cannot_be_met_is_named(fun, keywords, size):
    rules = [
        {"type": "ineq", "fun": lambda x: 100 - x[0]},
        {"type": "ineq", "fun": lambda x: size * fun(x)},
    ]
    result = solve(lambda x: (x - 1).square().sum(), [0.5, -1], constraints=rules, **keywords)
    assert not result.converged and result.evaluations < 300
    assert "infeasible" in result.message and "constraints[1]" in result.message


@pytest.mark.long
def test_no_front_without_a_feasible_point():
    front = pareto_front(lambda x: x, [1, 2], 5, constraints=CIRCLE, bounds=(2, 3))
    assert not front.converged.any() and "infeasible" in front.message


def test_the_published_method_refuses_them():
    with pytest.raises(ValueError, match="nonlinear constraints"):
        solve(lambda x: x, [1, 2], constraints=CIRCLE, method="ampd-qp", L=1)


@pytest.mark.parametrize(
    ("sides", "keywords", "sign"), [((0, 1), {}, -1), ((1, np.inf), {"bounds": (0, 1)}, 1)]
)
@pytest.mark.long(quick=1)
def test_a_convex_and_a_concave_arc(sides, keywords, sign):
    rows = NonlinearConstraint(lambda x: x @ x, *sides)
    front = pareto_front(lambda x: x, [0.3, 0.4], 11, constraints=rows, **keywords)
    assert front.converged.all() and front.nondominated().all(), front.message
    np.testing.assert_allclose(front.x.norm(dim=1), 1, atol=1e-6)
    np.testing.assert_allclose(front.x[[0, -1]], (sign * np.eye(2))[::-sign], atol=2e-3)
    gaps = front.x.diff(dim=0).norm(dim=1)
    assert gaps.max() < 1.5 * gaps.min()
    torch.testing.assert_close(
        front.weights[1:-1], -2 * front.multipliers[1:-1] * front.x[1:-1], atol=1e-5, rtol=0
    )


def test_many_variables_need_no_square_matrix():
    n = 30_000
    target = torch.linspace(-1, 1, n, dtype=torch.float64)
    result = solve(
        lambda x: (x - target).square().sum(), np.ones(n), bounds=(0, None), constraints=CIRCLE
    )
    assert result.converged and result.evaluations < 60
    torch.testing.assert_close(result.x, target.relu() / target.relu().norm(), atol=1e-7, rtol=0)
