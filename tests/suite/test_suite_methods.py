"""The batched methods against literal NumPy twins, one start at a time."""

import numpy as np
import pytest
import torch

from torch_ampd.suite import Problem, Trial, alamo, get_problem, run
from torch_ampd.suite._methods import alamo as _alamo
from torch_ampd.suite._methods.builtin import ampd_qp, paper_start

TOL = 1e-3


class Twin:
    """A problem with two objectives, in NumPy."""

    def __init__(self, problem):
        self.problem, self.A, self.b = problem, problem.A_eq.numpy(), problem.b_eq.numpy()

    def values(self, x):
        return self.problem.values(torch.from_numpy(x)[None])[0].numpy()

    def project(self, x, target):
        g, h = self.problem.jacobian(torch.from_numpy(x)[None])[0].numpy()
        return g + np.clip((target - g) @ (h - g) / ((h - g) @ (h - g)), 0, 1) * (h - g)

    def feasibility(self, x):
        return np.linalg.norm(self.A @ x - self.b)

    def kkt(self, x, xi):
        force = self.A.T @ xi
        return np.hypot(self.feasibility(x), np.linalg.norm(force + self.project(x, -force)))

    def algorithm_1(self, x, v, xi, gamma, theta):
        A, b, L, mu = self.A, self.b, self.problem.L, self.problem.mu
        feasible = []
        while feasible.append(self.feasibility(x) <= TOL) or self.kkt(x, xi) > TOL:
            a = np.sqrt(gamma * theta / (L * theta + np.linalg.norm(A, 2) ** 2))
            y, force = (x + a * v) / (1 + a), A.T @ (xi + a / theta * (A @ v - b))
            z = self.project(y, gamma * (v - x) / a + mu * (y - x) - force)
            v = (gamma * v + mu * a * y - a * force - a * z) / (gamma + mu * a)
            xi, x = xi + a / theta * (A @ v - b), (x + a * v) / (1 + a)
            gamma, theta = (gamma + mu * a) / (1 + a), theta / (1 + a)
        return x, len(feasible) - 1, feasible.index(True)

    def alamo(self, x, inner_tol, inner_cap):
        C, c, r = np.vstack([self.A, -self.A]), np.hstack([self.b, -self.b]), len(self.b)
        mu, tau, previous, iterations = np.ones(2 * r), 1.0, np.inf, 0

        def lagrangian(x):
            return self.values(x) + tau / 2 * (np.maximum(0, C @ x - c + mu / tau) ** 2).sum()

        while True:
            for _ in range(inner_cap):
                force = C.T @ np.maximum(0, mu + tau * (C @ x - c))
                d, t = -self.project(x, -force) - force, 1.0
                if np.linalg.norm(d) <= inner_tol:
                    break
                while (lagrangian(x + t * d) > lagrangian(x) - 1e-4 * t * d @ d).any():
                    t /= 2
                x, iterations = x + t * d, iterations + 1
            violation = np.linalg.norm(np.minimum(c - C @ x, mu / tau))
            mu = np.clip(mu + tau * (C @ x - c), 0, 1e4)
            tau, previous = tau if violation <= 0.9 * previous else 2 * tau, violation
            if self.kkt(x, mu[:r] - mu[r:]) <= TOL:
                return x, iterations


def trial(problem, starts=4, **settings):
    settings = {"tol": TOL, "max_iter": 5000, **settings}
    return Trial(problem=problem, x0=problem.sample_starts(starts), **settings)


@pytest.mark.parametrize("name", ["BK1", "SPb1"])
def test_batch_stops_each_start_where_algorithm_1_does(name):
    problem = get_problem(name)
    outcome, state = ampd_qp(trial(problem)), paper_start(problem, problem.sample_starts(4), 0)
    assert len(outcome.iterations.unique()) > 1
    for i in range(4):
        x, iterations, to_feasible = Twin(problem).algorithm_1(*(s[i].numpy() for s in state))
        assert (outcome.iterations[i], outcome.iterations_to_feasible[i]) == (
            iterations,
            to_feasible,
        )
        np.testing.assert_allclose(outcome.x[i], x, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "inner_tol", "inner_cap"),
    [("BK1", 1e-4, 8000), ("SPb1", 1e-5, 8000), ("SPb1", 1e-4, 3), ("Example3", 1e-4, 8000)],
)
@pytest.mark.long(quick=1)
def test_batched_alamo_is_the_literal_one(name, inner_tol, inner_cap, monkeypatch):
    monkeypatch.setattr(_alamo, "_MAX_INNER_ITERATIONS", inner_cap)
    problem = get_problem(name)
    outcome = alamo(trial(problem, 3), inner_tol)
    for i, x0 in enumerate(problem.sample_starts(3).numpy()):
        x, iterations = Twin(problem).alamo(x0, inner_tol, inner_cap)
        assert outcome.iterations[i] == iterations
        np.testing.assert_allclose(outcome.x[i], x, atol=1e-7)


def test_evaluations_count_every_jacobian(monkeypatch):
    problem, rows = get_problem("BK1"), []
    jacobian = problem.jacobian
    monkeypatch.setattr(problem, "jacobian", lambda x: rows.append(len(x)) or jacobian(x))
    for method in (ampd_qp, alamo):
        rows.clear()
        assert method(trial(problem)).evaluations.sum() == sum(rows)


def test_every_method_lands_on_the_known_pareto_set():
    for result in run("Example1", starts=8, progress=False):
        assert result.converged.all()
        assert (result.x[:, 0] - result.x[:, 1] - 1).abs().max() <= TOL
        assert result.x[:, 0].min() >= 0.5 - TOL and result.x[:, 0].max() <= 5.5 + TOL


def test_too_small_a_lipschitz_constant_ends_early_as_unconverged():
    problem = Problem("steep", lambda x: [1e6 * x @ x, 1e6 * (x - 1) @ (x - 1)], 3, L=1)
    (result,) = run(problem, "ampd-qp", starts=2, progress=False)
    assert result.summary.converged == 0 and result.summary.worst_kkt is None
    assert result.iterations.max() < 200


def test_alamo_ends_when_rounding_stalls_it(monkeypatch):
    monkeypatch.setattr(_alamo, "_MAX_OUTER_ITERATIONS", 10)
    (result,) = run("BK1", "alamo", starts=1, tol=1e-30, progress=False)
    assert not result.converged.any() and result.iterations.max() < result.summary.max_iter
