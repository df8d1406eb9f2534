"""`solve` against CVXPY and closed forms, and what it says when it cannot succeed."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from convex import Polyhedron, Quadratics, minimum, polyhedra
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ampd import solve

LINE = {"A_eq": [[1, -1]], "b_eq": [1]}


def bk1(x):
    return torch.stack([x @ x, (x - 5) @ (x - 5)])


def simplex(n):
    return {"A_eq": np.ones(n), "b_eq": 1, "bounds": (0, 1)}


@given(polyhedra(), st.integers(1, 4))
def test_random_polyhedra_against_cvxpy(P, m):
    n, visited = len(P.inside), []
    f = Quadratics(m, n, seed=m)
    result = solve(
        lambda x: visited.append(x.detach()) or f(x), np.zeros(n), tol=1e-8, **P.keywords
    )
    assert result.converged, result.message
    points = torch.stack(visited).numpy()
    assert ((P.lower <= points) & (points <= P.upper)).all()
    assert (result.values <= f(visited[0]) + 1e-9).all()

    x, weights, xi = (t.numpy() for t in (result.x, result.weights, result.multipliers))
    assert P.kkt(x, f.gradients(x), weights, xi) == pytest.approx(float(result.kkt), abs=1e-11)
    z = cp.Variable(n)
    best = minimum(weights @ f.expressions(z), P.rules(z))
    assert weights @ result.values.numpy() == pytest.approx(best, rel=1e-6, abs=1e-6)


@settings(max_examples=20)
@given(polyhedra().filter(lambda P: np.isfinite(P.upper - P.lower).all()), st.integers(1, 3))
def test_linear_programs_against_cvxpy(P, m):
    n = len(P.inside)
    C, z = np.random.default_rng(m).normal(size=(m, n)), cp.Variable(n)
    result = solve(lambda x: torch.from_numpy(C) @ x, np.zeros(n), tol=1e-9, **P.keywords)
    assert result.converged, result.message
    costs = result.weights.numpy() @ C
    assert costs @ result.x.numpy() == pytest.approx(minimum(costs @ z, P.rules(z)), abs=1e-6)


def test_the_residual_is_right_far_from_a_solution_too():
    P, f = Polyhedron.random(0, 8, 2, 5), Quadratics(3, 8)
    result = solve(f, np.zeros(8), max_iter=2, **P.keywords)
    x, weights, xi = (t.numpy() for t in (result.x, result.weights, result.multipliers))
    assert P.kkt(x, f.gradients(x), weights, xi) == pytest.approx(float(result.kkt), rel=1e-9)
    assert not result.converged and result.iterations == 2
    assert "max_iter=2" in result.message


@pytest.mark.parametrize(
    "keywords", [{}, {"L": 2, "mu": 2}, {"method": "ampd-qp", "L": 2, "mu": 2}]
)
@pytest.mark.long(quick=1)
def test_methods_reach_the_known_pareto_set(keywords):
    result = solve(bk1, [[-9, 3], [20, 8], [2, 2]], tol=1e-3, **LINE, **keywords)
    assert result.converged.all() and result.message.startswith("3 of 3 starts converged")
    assert (result.x[:, 0] - result.x[:, 1] - 1).abs().max() <= 1e-3
    assert (result.x[:, 0] - 3).abs().max() <= 2.5 + 1e-3
    torch.testing.assert_close(result.values, torch.vmap(bk1)(result.x))


def test_preferences_choose_the_minimisers_of_weighted_sums():
    result = solve(bk1, [0, 0], preference=[[1, 0], [3, 1], [0, 2]], **LINE)
    np.testing.assert_allclose(result.x[:, 0], [0.5, 1.75, 5.5], atol=1e-6)
    np.testing.assert_allclose(result.weights[1], [0.75, 0.25])
    torch.testing.assert_close(result.values, torch.vmap(bk1)(result.x))


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [([1, 9], torch.float64), (np.float32([1, 9]), torch.float32), (torch.ones(2), torch.float32)],
)
@pytest.mark.parametrize("form", [bk1, lambda x: list(bk1(x)), lambda x: dict(enumerate(bk1(x)))])
def test_one_start_gives_unbatched_results_in_its_dtype(x0, dtype, form):
    with torch.inference_mode():
        result = solve(form, x0, tol=1e-4, A_eq=scipy.sparse.csr_array([[1, -1]]), b_eq=1)
    assert result.converged and result.x.dtype == result.values.dtype == dtype
    assert result.x.shape == result.values.shape == result.weights.shape == (2,)
    assert result.multipliers.shape == (1,) and result.kkt.shape == result.iterations.shape == ()


def test_a_batch_equals_its_starts_one_by_one():
    f, x0 = Quadratics(3, 6), torch.randn(4, 6, dtype=torch.float64)
    together = solve(f, x0, bounds=(-1, 1), tol=1e-9)
    alone = [solve(f, x, bounds=(-1, 1), tol=1e-9).x for x in x0]
    torch.testing.assert_close(together.x, torch.stack(alone))


def test_float32_stops_at_its_precision_and_says_so():
    seen, f = [], Quadratics(2, 20)
    result = solve(lambda x: seen.append(x) or f(x), torch.zeros(20), bounds=(-0.7, 0.1), tol=1e-12)
    assert not result.converged and "float32" in result.message
    assert result.kkt < 1e-4 and result.evaluations < 300
    assert torch.stack(seen).double().max() <= 0.1


@pytest.mark.parametrize("entropy", [lambda x: x * x.log(), lambda x: torch.xlogy(x, x)])
@pytest.mark.parametrize("spread", [1, 30])
def test_entropy_from_a_vertex_gives_the_softmax(entropy, spread):
    costs = torch.linspace(0, spread, 12, dtype=torch.float64)
    result = solve(lambda x: entropy(x).sum() + costs @ x, np.eye(12)[5], tol=1e-8, **simplex(12))
    assert result.converged and result.evaluations < 150
    torch.testing.assert_close(result.x, (-costs).softmax(0), atol=1e-7, rtol=0)


def test_entropy_on_some_entries_leaves_the_others_free_to_use_their_bounds():
    f, x0 = Quadratics(2, 30), torch.randn(20, 30, dtype=torch.float64)
    result = solve(lambda x: f(x) + x[:5] @ x[:5].log(), x0, bounds=(0, None))
    assert result.converged.all() and result.evaluations.max() < 300
    assert (result.x[:, :5] > 0).all() and (result.x[:, 5:] == 0).any()


def test_a_nonconvex_valley():
    def valleys(x):
        return [100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - end) ** 2 for end in (1, 1.5)]

    result = solve(valleys, [[-1.2, 1], [3, -2]])
    assert result.converged.all()
    assert (result.x[:, 0] - 1.25).abs().max() <= 0.25 + 1e-4
    torch.testing.assert_close(result.x[:, 1], result.x[:, 0] ** 2, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("objectives", "keywords", "cause"),
    [
        (lambda x: [x.sum(), x[0]], LINE, "unbounded"),
        (lambda x: [-x @ x, -x[0]], {"bounds": (0, None)}, "unbounded"),
        (lambda x: -x.exp().sum(), {}, "unbounded"),
        (lambda x: x * torch.nan, {}, "non-finite"),
        (lambda x: x.sum().where(x.min() > 0, torch.nan), {}, "non-finite"),
        (lambda x: (x - 0.3).abs().sum() + x[0] / 2 + 1 + x[1] / 3, {"tol": 1e-9}, "not smooth"),
        (bk1, {"method": "ampd-qp", "L": 1e-3}, "Raise L"),
    ],
)
def test_failures_name_their_cause(objectives, keywords, cause):
    result = solve(objectives, [1.0, 2.0], **keywords)
    assert not result.converged and cause in result.message
    assert result.evaluations < 2000


def test_a_bad_start_does_not_disturb_the_others():
    result = solve(lambda x: [(x - x.log()).sum(), (2 * x - x.log()).sum()], [[-1, 1], [3, 4]])
    assert result.converged.tolist() == [False, True]
    assert "1 of 2 starts could not begin" in result.message


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"objectives": [bk1]}, TypeError, "one function"),
        ({"objectives": lambda x: 1.0}, TypeError, "must return"),
        ({"objectives": lambda x: x.outer(x)}, ValueError, r"shape \(m,\)"),
        ({"objectives": lambda x: bk1(x).detach()}, ValueError, "torch.stack"),
        ({"objectives": lambda x: x[7], "x0": np.ones((3, 2))}, IndexError, "7"),
        ({"x0": 1.0}, ValueError, "x0 must have shape"),
        ({"x0": [1, np.nan]}, ValueError, "x0 must be finite"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 1.5}, TypeError, "max_iter"),
        ({"method": "newton"}, ValueError, "'adaptive' or 'ampd-qp'"),
        ({"method": "ampd-qp"}, ValueError, "needs L"),
        ({"method": "ampd-qp", "L": 2, "bounds": (0, 1)}, ValueError, "no bounds"),
        ({"L": 1, "mu": 2}, ValueError, "mu must be at most"),
        ({"preference": [1, 1, 1]}, ValueError, "3 entries of preference"),
        ({"preference": [2, -1]}, ValueError, "non-negative"),
        ({"preference": np.ones((3, 2)), "x0": np.ones((4, 2))}, ValueError, "one row for each"),
        ({"A_ub": [[1, 1]], "b_ub": [-1], "bounds": (0, None)}, ValueError, "empty"),
    ],
)
def test_bad_input_is_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        solve(**{"objectives": bk1, "x0": [1.0, 2.0]} | keywords)


def test_scipy_style_bounds_on_two_variables_are_not_misread():
    result = solve(lambda x: [-x.sum()], [1, 2], bounds=[(0, 1), (0, 5)])
    assert result.x.tolist() == pytest.approx([1, 5])


def test_an_unbounded_objective_with_a_vanishing_slope_is_no_success():
    result = solve(lambda x: [-x.log().sum(), -x.sqrt().sum()], [1, 2], bounds=(1e-3, None))
    assert not result.converged
    assert "unbounded" in result.message


def test_a_distant_minimum_is_not_taken_for_divergence():
    result = solve(lambda x: [1e-8 * (x - 1e7).square().sum()], [0, 0])
    assert result.converged
    assert result.x.tolist() == pytest.approx([1e7, 1e7], rel=1e-4)


def test_starts_on_very_steep_ground_do_not_stall():
    starts = (3 * torch.randn(30, 5, dtype=torch.float64)).clamp(-6, 6)
    result = solve(lambda x: [(s * x).exp().sum() + x @ x for s in (50, -50)], starts)
    assert result.converged.all(), result.message
