"""The step's subproblems against CVXPY, its metric, and the adaptive iteration."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from convex import Polyhedron, Quadratics, minimum, polyhedra
from hypothesis import given
from hypothesis import strategies as st

from torch_ampd._constraints.region import region_from_arrays
from torch_ampd._method import adaptive, metric
from torch_ampd._method.dual_qp import DualQP, solve_dual
from torch_ampd._method.implicit import Subproblem, best_multipliers, solve_subproblem
from torch_ampd._method.problem import Problem, Sides
from torch_ampd._method.step import Iterate, average, finish, momentum
from torch_ampd._optim.closure.saved_search import flatten
from torch_ampd._solvers.oracle import AutogradOracle

CPU = torch.device("cpu")


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def region_of(P, kind):
    names = {"affine": ["A_eq", "b_eq"], "box": ["A_eq", "b_eq", "bounds"], "all": P.keywords}[kind]
    return region_from_arrays(len(P.inside), CPU, **{name: P.keywords[name] for name in names})


@given(polyhedra(), st.integers(1, 5), st.sampled_from([0.1, 1, 30]), st.booleans(), st.booleans())
def test_subproblem_matches_cvxpy(P, m, size, repeated, scaled):
    n, rng = len(P.inside), np.random.default_rng(m)
    G, centre, offsets = size * rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=m)
    G[-1] = G[0] if repeated else G[-1]
    W = 10 ** rng.uniform(-3 * scaled, 0, n)
    W[~np.isfinite(P.lower) & ~np.isfinite(P.upper)] = 1
    problem = Subproblem(*map(tensor, ([G], [P.inside], [centre], [offsets])))
    problem = problem._replace(metric=tensor([W])) if scaled else problem
    _, found = solve_subproblem(region_of(P, "all"), problem)

    v = cp.Variable(n)
    objective = cp.max(G @ (v - P.inside) + offsets) + cp.square(v - centre) @ (0.5 / W)
    best = minimum(objective, P.rules(v))
    v.value = found.point[0].numpy()
    assert max(np.max(rule.violation()) for rule in P.rules(v)) < 1e-8
    assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-6)


@given(polyhedra(), st.integers(1, 4), st.sampled_from([0.3, 1e3]))
def test_dual_qp_matches_cvxpy_when_rows_may_be_missed(P, m, price):
    n, rng = len(P.inside), np.random.default_rng(m)
    G, root = rng.normal(size=(m, n)), np.eye(n) + rng.normal(size=(n, n)) / n
    A = np.vstack([P.A_eq, P.A_ub, np.ones(n), -np.ones(n)])  # The last two contradict each other.
    b, equality = np.concatenate([P.b_eq, P.b_ub, [-1, -1]]), np.arange(len(A)) < len(P.b_eq)
    rows, offsets = np.vstack([G, A]), np.concatenate([rng.normal(size=m), -b])
    fields = rows, rows @ np.linalg.inv(root.T @ root), offsets, -price * equality, 0 * b + price
    z, move = solve_dual(DualQP(*(tensor([f]) for f in fields)), tensor(np.eye(len(rows))[:1]))

    d = cp.Variable(n)
    misses = cp.maximum(A @ d - b, cp.multiply(equality, b - A @ d))
    objective = cp.max(G @ d + offsets[:m]) + cp.sum_squares(root @ d) / 2 + price * cp.sum(misses)
    best = minimum(objective, [])
    d.value = move[0].numpy()
    assert objective.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(root.T @ root @ d.value, -z[0].numpy() @ rows, atol=1e-8)


@pytest.mark.parametrize("kind", ["affine", "box", "all"])
@pytest.mark.parametrize(("mu", "m"), [(0.0, 2), (1.0, 3)])
@pytest.mark.long(quick=1)
def test_lyapunov_function_contracts_at_every_implicit_step(kind, mu, m):
    P, f = Polyhedron.random(m, 8, 2, 4), Quadratics(m, 8, seed=m)
    region, x_hat = region_of(P, kind), tensor(P.inside)

    def energy(s):
        return (f(s.x[0]) - f(x_hat)).min() + s.gamma / 2 * (s.v - x_hat).square().sum()

    x, v = region.nearest(3 * torch.randn(2, 1, 8).double())
    state = Iterate(x, v, x[:, :0], tensor([2.0]), tensor([0.0]))
    for _ in range(25):
        alpha = (state.gamma + (state.gamma**2 + 4 * f.L * state.gamma).sqrt()) / (2 * f.L)
        G = tensor(f.gradients(average(state.x, state.v, alpha)[0].numpy()))
        s, p = momentum(state, alpha, mu)
        _, found = solve_subproblem(region, Subproblem(s * G[None], state.x, state.x + s * p))
        before, state = state, finish(state, found.point, state.xi, alpha, mu)
        assert (1 + alpha) * energy(state) <= energy(before) + 1e-9


def test_the_metric_is_bfgs_on_a_diagonal_that_follows_the_units():
    units, root = torch.logspace(-0.5, 0.5, 5).double(), torch.randn(5, 5).double()
    H, eye = root @ root.T + 5 * torch.eye(5), torch.eye(5).double()
    plain = scaled = metric.first(units[None], None)
    moves, everyone = 1 + torch.rand(7, 1, 5).double(), torch.tensor([True])
    for s in moves:
        pair = metric.Pair(s, s @ H, s, (s @ H).abs())
        plain = metric.learn(plain, everyone, pair)
        scaled = metric.learn(scaled, everyone, pair.stretched(units))
    torch.testing.assert_close(scaled.diagonal, plain.diagonal * units**2)
    B = plain.diagonal[0].diag()
    for (s,) in moves:
        B = B - (B @ s).outer(B @ s) / (s @ B @ s) + (H @ s).outer(H @ s) / (s @ H @ s)
    torch.testing.assert_close(metric.solve(plain, B[None])[0], eye)


def test_best_multipliers_minimise_the_residual_even_off_the_constraints():
    P, rng = Polyhedron.random(0, 7, 3, 0), np.random.default_rng(0)
    x, G = rng.normal(size=7), rng.normal(size=(3, 7))
    weights, xi = (
        t.numpy() for t in best_multipliers(region_of(P, "affine"), tensor(x), tensor(G))
    )
    w = cp.Variable(3, nonneg=True)
    best = minimum(cp.norm(w @ G + cp.Variable(3) @ P.A_eq), [cp.sum(w) == 1])
    assert np.linalg.norm(weights @ G + xi @ P.A_eq) == pytest.approx(best, rel=1e-6)


def test_best_multipliers_certify_cvxpys_solution():
    P, f, x = Polyhedron.random(1, 8, 2, 6), Quadratics(3, 8), cp.Variable(8)
    minimum(f.expressions(x) @ np.array([0.2, 0.3, 0.5]), P.rules(x))
    G = f.gradients(x.value)
    weights, xi = best_multipliers(region_of(P, "all"), tensor(x.value), tensor(G))
    assert P.kkt(x.value, G, weights.numpy(), xi.numpy()) < 1e-4


@pytest.mark.parametrize(
    ("kind", "dtype", "steps", "floor"),
    [("affine", torch.float64, 600, 1e-11), ("box", torch.float32, 400, 1e-3)],
)
@pytest.mark.long(quick=1)
def test_iteration_is_pure_and_stays_converged(kind, dtype, steps, floor):
    region, x0 = region_of(Polyhedron.random(2, 8, 2, 0), kind), torch.randn(2, 8).double()
    oracle = AutogradOracle(Quadratics(2, 8), x0.to(dtype))
    problem = Problem(region, Sides.none(CPU), dtype)
    state = adaptive.start(oracle, problem, x0)
    for step in range(steps):
        copy = [field.clone() for field in flatten(state).values()]
        before, state = state, adaptive.advance(state, oracle, problem)
        assert all(map(torch.equal, flatten(before).values(), copy))
        assert step < 100 or state.kkt.max() < floor
    assert all(field.isfinite().all() for field in flatten(state).values())


@pytest.mark.long
def test_iteration_survives_gradients_that_vanish():
    region, x0 = region_from_arrays(2, CPU, bounds=(-1, 1)), tensor([[0, 0], [1, 0.3]])
    oracle = AutogradOracle(lambda x: [x @ x, 1e6 * (x @ x + x[0] ** 4), 0 * x[0] + x @ x], x0)
    problem = Problem(region, Sides.none(CPU))
    state = adaptive.start(oracle, problem, x0)
    for _ in range(700):
        state = adaptive.advance(state, oracle, problem)
    assert all(field.isfinite().all() for field in flatten(state).values())
    assert state.here.point.abs().max() < 1e-50
