"""The implicit step against CVXPY and its Lyapunov function, and the adaptive iteration."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from convex import Polyhedron, Quadratics, minimum, polyhedra
from hypothesis import given
from hypothesis import strategies as st

from torch_ampd._constraints.region import region_from_arrays
from torch_ampd._method import adaptive
from torch_ampd._method.implicit import (
    Subproblem,
    best_multipliers,
    implicit_step,
    solve_subproblem,
)
from torch_ampd._method.step import Iterate, average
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
    problem = Subproblem(*map(tensor, (G, P.inside, centre, offsets)))
    problem = problem._replace(metric=tensor(W)) if scaled else problem
    _, found = solve_subproblem(region_of(P, "all"), problem)

    v = cp.Variable(n)
    objective = cp.max(G @ (v - P.inside) + offsets) + cp.square(v - centre) @ (0.5 / W)
    best = minimum(objective, P.rules(v))
    v.value = found.point.numpy()
    assert max(rule.violation().max() for rule in P.rules(v)) < 1e-8
    assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["affine", "box", "all"])
@pytest.mark.parametrize(("mu", "theta", "m"), [(0.0, 1.0, 2), (1.0, 1.0, 3), (0.0, 1e-3, 4)])
def test_lyapunov_function_contracts_at_every_step(kind, mu, theta, m):
    P, f = Polyhedron.random(m, 8, 2, 4), Quadratics(m, 8, seed=m)
    region = region_of(P, kind)
    A, b, inequality = region.parts[0].block.working
    x_hat, xi_hat = tensor(P.inside), torch.randn(region.duals).double()
    xi_hat = xi_hat.where(~inequality, 0)

    def energy(s):
        gap = (f(s.x) - f(x_hat)).min() + xi_hat @ (A.times(s.x) - b[0])
        primal, dual = (s.v - x_hat).square().sum(), (s.xi - xi_hat).square().sum()
        return gap + s.gamma / 2 * primal + s.theta / 2 * dual

    x, v = region.clip(3 * torch.randn(2, 8).double())
    state = Iterate(x, v, torch.rand(region.duals).double(), tensor(2.0), tensor(theta))
    for _ in range(25):
        alpha = (state.gamma + (state.gamma**2 + 4 * f.L * state.gamma).sqrt()) / (2 * f.L)
        G = tensor(f.gradients(average(state.x, state.v, alpha).numpy()))
        after, _, _ = implicit_step(state, G, alpha, mu, region)
        assert (1 + alpha) * energy(after) <= energy(state) + 1e-9
        # The dual update itself, which a loose inequality could hide.
        moved = state.xi + alpha / state.theta * (A.times(after.v) - b[0])
        expected = moved.where(~inequality, moved.clamp(min=0))
        torch.testing.assert_close(after.xi, expected, rtol=1e-5, atol=1e-5)
        state = after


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
    [("affine", torch.float64, 1500, 1e-11), ("box", torch.float32, 400, 1e-3)],
)
def test_iteration_is_pure_and_stays_converged(kind, dtype, steps, floor):
    region, x0 = region_of(Polyhedron.random(2, 8, 2, 0), kind), torch.randn(2, 8).double()
    oracle = AutogradOracle(Quadratics(2, 8), x0.to(dtype))
    state = adaptive.start(oracle, region, x0, dtype=dtype)
    for step in range(steps):
        copy = [field.clone() for field in state]
        before, state = state, adaptive.advance(state, oracle, region, dtype=dtype)
        assert all(map(torch.equal, before, copy))
        assert step < 100 or state.kkt.max() < floor
    assert all(field.isfinite().all() for field in state)


def test_iteration_survives_gradients_that_vanish():
    region, x0 = region_from_arrays(2, CPU, bounds=(-1, 1)), tensor([[0, 0], [1, 0.3]])
    oracle = AutogradOracle(lambda x: [x @ x, 1e6 * (x @ x + x[0] ** 4), 0 * x[0] + x @ x], x0)
    state = adaptive.start(oracle, region, x0)
    for _ in range(700):
        state = adaptive.advance(state, oracle, region)
    assert all(field.isfinite().all() for field in state)
    assert state.point.abs().max() < 1e-50
