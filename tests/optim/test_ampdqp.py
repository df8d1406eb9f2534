import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ampd import AMPDQP, Bounds, LinearEquality, LinearInequality


class Quadratics:
    """f_j(x) = ½ xᵀQ_j x + c_jᵀx under A x = b."""

    def __init__(self, seed, m=3, n=6, r=2, mu=0.0):
        rng = np.random.default_rng(seed)
        roots = rng.normal(size=(m, n, n - 1)) / math.sqrt(n)
        self.Q, self.c = roots @ roots.swapaxes(-1, -2) + mu * np.eye(n), rng.normal(size=(m, n))
        self.A, self.b = rng.normal(size=(r, n)), rng.normal(size=r)
        self.L, self.mu, self.x0 = np.linalg.eigvalsh(self.Q).max(), mu, rng.normal(size=n)

    def __call__(self, x):
        return 0.5 * torch.tensor(self.Q) @ x @ x + torch.tensor(self.c) @ x

    def optimizer(self, **options):
        x = torch.tensor(self.x0, requires_grad=True)
        constraints = [LinearEquality(x, self.A, self.b)]
        return x, AMPDQP([x], L=self.L, mu=self.mu, constraints=constraints, **options)


def nearest_in_hull(points, target):
    """By trying every face."""
    candidates = []
    for size in range(1, len(points) + 1):
        for first, *others in itertools.combinations(points, size):
            edges = np.array([p - first for p in others]).reshape(-1, len(first)).T
            weights = np.linalg.lstsq(edges, target - first)[0]
            if (weights >= 0).all() and weights.sum() <= 1:
                candidates.append(first + edges @ weights)
    return min(candidates, key=lambda point: np.linalg.norm(point - target))


def numpy_twin(problem, gamma, theta, v, xi):
    """Algorithm 1, line by line."""
    A, b, L, mu, x = problem.A, problem.b, problem.L, problem.mu, problem.x0
    while True:
        a = math.sqrt(gamma * theta / (L * theta + np.linalg.norm(A, 2) ** 2))
        y, xi_hat = (x + a * v) / (1 + a), xi + a / theta * (A @ v - b)
        target = gamma * (v - x) / a + mu * (y - x) - A.T @ xi_hat
        qp = nearest_in_hull(problem.Q @ y + problem.c, target)
        v = (gamma * v + mu * a * y - a * A.T @ xi_hat - a * qp) / (gamma + mu * a)
        xi, x = xi + a / theta * (A @ v - b), (x + a * v) / (1 + a)
        theta, gamma = theta / (1 + a), (gamma + mu * a) / (1 + a)
        gap = A.T @ xi + nearest_in_hull(problem.Q @ x + problem.c, -A.T @ xi)
        yield x, v, xi, gamma, theta, math.hypot(np.linalg.norm(A @ x - b), np.linalg.norm(gap))


def state_of(x, optimizer):
    group = optimizer.param_groups[0]
    v = optimizer.state[x].get("v", x.detach().clone())
    return x.detach().clone(), v, group["xi"], group["gamma"], group["theta"]


@pytest.mark.parametrize("mu", [0.0, 0.4])
@pytest.mark.parametrize("m", [1, 2, 4])
@pytest.mark.long(quick=2)
def test_iterates_equal_the_numpy_twin(m, mu):
    problem = Quadratics(m, m=m, mu=mu)
    x, optimizer = problem.optimizer(gamma0=3.0, theta0=0.7, v0=1.0, xi0=[1.0, -2.0])
    twin = numpy_twin(problem, 3.0, 0.7, np.ones(6), np.array([1.0, -2.0]))
    for expected in itertools.islice(twin, 100):
        optimizer.step(lambda: problem(x))
        ours = *state_of(x, optimizer), optimizer.kkt_residual(lambda: problem(x))
        for actual, wanted in zip(ours, expected, strict=True):
            np.testing.assert_allclose(actual, wanted, atol=1e-10, rtol=0)
    assert optimizer.diagnostics.feasibility == pytest.approx(
        np.linalg.norm(problem.A @ expected[0] - problem.b)
    )


@settings(max_examples=20)
@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.sampled_from([0.0, 0.5]),
    st.floats(0.1, 10),
    st.floats(0.1, 10),
)
@pytest.mark.long
def test_lyapunov_function_contracts_at_every_step(seed, m, mu, gamma0, theta0):
    problem = Quadratics(seed, m=m, mu=mu)
    x, optimizer = problem.optimizer(gamma0=gamma0, theta0=theta0)
    A, b = torch.tensor(problem.A), torch.tensor(problem.b)
    anchor, multiplier = torch.randn(6).double(), torch.randn(2).double()
    anchor -= A.pinverse() @ (A @ anchor - b)

    def energy():
        point, v, xi, gamma, theta = state_of(x, optimizer)
        gap = (problem(point) - problem(anchor)).min() + multiplier @ (A @ point - b)
        return (
            gap
            + (gamma * (v - anchor).square().sum() + theta * (xi - multiplier).square().sum()) / 2
        )

    for _ in range(40):
        before = energy()
        optimizer.step(lambda: problem(x))
        assert (1 + optimizer.diagnostics.alpha) * energy() <= before + 1e-10


@pytest.mark.parametrize("mu", [0.0, 0.5])
@pytest.mark.long(quick=1)
def test_theta_obeys_the_corollary(mu):
    problem = Quadratics(0, m=2, mu=mu)
    gamma0, theta0, L, norm = 2.0, 1.0, problem.L, np.linalg.norm(problem.A, 2)
    x, optimizer = problem.optimizer(gamma0=gamma0, theta0=theta0)
    alpha_max = math.sqrt(max(mu, gamma0) / (L + norm**2))
    beta = 2 + math.sqrt(alpha_max)
    for k in range(1, 500):
        optimizer.step(lambda: problem(x))
        bound = 2 * norm / (math.sqrt(gamma0 * theta0) * k) + 4 * L * beta**2 / (gamma0 * k**2)
        if mu:
            rate = math.log(1 + alpha_max) / (2 * alpha_max * math.sqrt(L / mu))
            bound = min(bound, 4 * beta**2 * norm**2 / (mu * theta0 * k**2) + math.exp(-k * rate))
        assert optimizer.diagnostics.theta / theta0 <= bound


def test_splitting_over_tensors_and_groups_changes_nothing():
    problem = Quadratics(3, r=3)
    problem.A[:2, 4:] = problem.A[2, :4] = 0
    start = {"v0": torch.randn(6).double(), "xi0": torch.randn(3).double()}
    x, whole = problem.optimizer(**start)
    a, b, c = (part.clone().requires_grad_() for part in x.detach().split(2))
    b = b.detach().view(2, 1).requires_grad_()
    constraints = [
        LinearEquality([b, a], problem.A[:2, [2, 3, 0, 1]], problem.b[:2]),
        LinearEquality(c, problem.A[2, 4:], problem.b[2]),
    ]
    groups = [{"params": [a, b]}, {"params": [c]}]
    split = AMPDQP(groups, L=problem.L, constraints=constraints, **start)
    for _ in range(50):
        whole.step(lambda: problem(x))
        split.step(lambda: problem(torch.cat([a, b.flatten(), c])))
    torch.testing.assert_close(torch.cat([a, b.flatten(), c]), x, atol=1e-12, rtol=0)
    assert [len(group["xi"]) for group in split.param_groups] == [2, 1]


def test_theta_does_not_underflow_without_constraints():
    x = torch.ones(2, requires_grad=True)
    optimizer = AMPDQP([x], L=2, mu=2)
    for _ in range(1200):
        optimizer.step(lambda: [(x - 3).square().sum()])
    assert optimizer.diagnostics.theta > 0
    assert x.tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda x: {"constraints": [Bounds(x, 0)]}, "FullBatchAMPD"),
        (lambda x: {"constraints": [LinearInequality(x, [1, 1], 0)]}, "FullBatchAMPD"),
        (lambda x: {"mu": 2}, "mu must be at most L"),
        (lambda x: {"L": 0}, "L must be"),
        (lambda x: {"theta0": math.nan}, "theta0 must be"),
        (lambda x: {"v0": [1, 2, 3]}, r"v0 must .* shape \(2,\)"),
        (lambda x: {"params": [{"params": [x], "lr": 0.1}]}, "cannot set lr"),
    ],
)
def test_refuses(options, message):
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match=message):
        AMPDQP(**{"params": [x], "L": 1} | options(x))
