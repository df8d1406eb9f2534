"""What `solve` promises of any run, on the likelihoods and fits that people bring."""

import pytest
import torch
from scipy.optimize import NonlinearConstraint, minimize

from torch_ampd import solve

pytestmark = pytest.mark.filterwarnings("error")
seeds = pytest.mark.parametrize("seed", range(6))
T = torch.linspace(0, 1, 60, dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def log_uniform(low, high):
    return 10 ** (low + (high - low) * torch.rand(()).item())


def recorded(function):
    def noting(x):
        value = function(x)
        noting.calls.append((x.detach().clone(), value.item()))
        return value

    noting.calls = []
    return noting


@seeds
@pytest.mark.parametrize("pole", [0.0, 1.0, -250.0])
@pytest.mark.long(quick=4)
def test_a_normals_deviation_is_found_beside_a_pole_on_its_bound(seed, pole):
    torch.manual_seed(seed)
    data = 3 * randn() + log_uniform(-2.5, 0.5) * randn(50)

    def loss(p):
        return (p[1] - pole).log() + ((data - p[0]) / (p[1] - pole)).square().mean() / 2

    found = solve(loss, [0.0, pole + 1], bounds=[(None, None), (pole, None)], max_iter=500)
    assert found.values.item() == pytest.approx(data.std(correction=0).log().item() + 0.5, abs=1e-6)


@seeds
def test_a_pole_on_a_bound_is_safe_in_a_constraint(seed):
    """The least cost under a sum of reciprocals has a closed form."""
    torch.manual_seed(seed)
    costs, loads = randn(4).exp(), log_uniform(-4, 0) * randn(4).exp()
    stress = NonlinearConstraint(lambda x: (loads / x).sum(), -torch.inf, 1)
    found = solve(lambda x: costs @ x, [20.0] * 4, bounds=(0, None), constraints=stress)
    assert found.converged, found.message
    assert found.values.item() == pytest.approx((costs * loads).sqrt().sum().item() ** 2, rel=1e-4)


@seeds
@pytest.mark.parametrize("family", ["Normal", "Gamma", "Beta", "Weibull"])
@pytest.mark.long(quick=6)
def test_a_point_that_a_distribution_refuses_is_rejected(seed, family):
    torch.manual_seed(seed)
    kind, true = getattr(torch.distributions, family), randn(2).div(2).exp() / 2
    data = kind(*true).sample((200,))
    found = solve(lambda p: -kind(*p).log_prob(data).mean(), [3.0, 3.0], max_iter=500)
    from_near = solve(lambda q: -kind(*q.exp()).log_prob(data).mean(), true.log())
    assert found.converged, found.message
    assert found.values.item() == pytest.approx(from_near.values.item(), abs=1e-8)


@seeds
@pytest.mark.long(quick=3)
def test_a_covariance_is_fitted_through_a_factorisation_that_fails_outside(seed):
    torch.manual_seed(seed + 3)
    Q = torch.linalg.qr(randn(3, 3))[0]
    sample = Q * torch.tensor([1, 0.1, 0.01], dtype=torch.float64) @ Q.T

    def loss(x):
        root = torch.linalg.cholesky((x.view(3, 3) + x.view(3, 3).T) / 2)
        return 2 * root.diagonal().log().sum() + torch.cholesky_solve(sample, root).trace()

    found = solve(loss, torch.eye(3, dtype=torch.float64).flatten(), max_iter=200)
    assert found.values.item() == pytest.approx(sample.logdet().item() + 3, abs=1e-6)


def test_one_refused_point_leaves_the_others_of_a_batch_alone():
    data = 3 + 0.05 * randn(50)
    starts = torch.stack([randn(8), 1 + torch.rand(8)], 1)
    found = solve(lambda p: -torch.distributions.Normal(*p).log_prob(data).mean(), starts)
    assert found.converged.all()
    assert (found.x[:, 1] - data.std(correction=0)).abs().max() < 1e-6


def test_an_error_at_the_start_is_raised():
    with pytest.raises(ValueError, match="Expected parameter scale"):
        solve(lambda p: -torch.distributions.Normal(*p).log_prob(T).mean(), [0.0, -1.0])


def test_an_exception_of_the_users_own_ends_the_run():
    class Enough(Exception):
        pass

    def loss(x):
        if x[0] != 1:
            raise Enough
        return x @ x

    with pytest.raises(Enough):
        solve(loss, [1.0])


def test_the_message_quotes_an_error_that_stops_the_run():
    def loss(x):
        if x[0] < 1:
            raise ValueError("too low")
        return x @ x

    found = solve(loss, [3.0])
    assert not found.converged
    assert found.x.item() == pytest.approx(1, abs=1e-3)
    assert "ValueError: too low" in found.message


FITS = {
    "peak": (lambda p: p[0] * (-0.5 * ((T - p[1]) / p[2]) ** 2).exp(), [0.45, 0.1], [0.6, 0.18]),
    "decay": (lambda p: p[0] * (-p[1] * T).exp() * (p[2] * T).cos(), [2.0, 5.0], [1.0, 6.0]),
    "logistic": (lambda p: p[0] * (p[1] * (T - p[2])).sigmoid(), [12.0, 0.5], [5.0, 0.3]),
}


@seeds
@pytest.mark.parametrize("name", FITS)
@pytest.mark.long(quick=9)
def test_a_fit_that_converged_is_right_at_any_amplitude(seed, name):
    torch.manual_seed(seed)
    (curve, shape, guess), size = FITS[name], log_uniform(-11, 2)
    true = torch.tensor([size, *shape], dtype=torch.float64)
    found = solve(lambda p: (curve(p) - curve(true)).square().sum(), [1.3 * size, *guess])
    assert found.converged, found.message
    assert (found.x.abs() / true - 1).abs().max() < 1e-2


def test_a_root_is_reported_on_its_bound():
    found = solve(lambda x: (x[:3] ** 0.1).sum() + (x[3] - 0.5) ** 2, [0.3] * 4, bounds=(0, 1))
    assert found.converged
    assert found.x[:3].tolist() == [0, 0, 0]
    assert found.values.item() < 1e-10


@seeds
@pytest.mark.parametrize("max_iter", [3, 7, 15, 30])
@pytest.mark.long(quick=10)
def test_a_run_that_is_cut_short_returns_the_best_feasible_point_that_it_saw(seed, max_iter):
    torch.manual_seed(seed)
    loss = recorded(lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())
    ball = NonlinearConstraint(lambda x: x @ x, -torch.inf, 2) if seed % 2 else None
    found = solve(loss, 0.3 * randn(5), constraints=ball, max_iter=max_iter)
    least = min(value for x, value in loss.calls if not ball or x @ x <= 2)
    assert found.evaluations == len(loss.calls)
    assert found.values.item() == loss(found.x).item()
    assert found.converged or found.values.item() <= least
    assert not ball or found.x @ found.x <= 2 + 1e-5


def regression(seed):
    torch.manual_seed(seed)
    A = randn(60, 10)
    b = A[:, :4].sum(1) + 0.3 * randn(60)
    return lambda x: (A @ x - b).square().mean()


def by_parts(loss, **options):
    """The least value with x = u − v for u, v ≥ 0, which has no kink."""
    return solve(lambda z: loss(z[:10] - z[10:], z.sum()), [0.0] * 20, bounds=(0, None), **options)


@seeds
@pytest.mark.long(quick=3)
def test_a_kinked_constraint_that_was_met_is_never_called_impossible(seed):
    error = regression(seed)
    ball = {"type": "ineq", "fun": lambda x: 2 - x.abs().sum()}
    found = solve(error, [0.0] * 10, constraints=ball, max_iter=600)
    least = by_parts(lambda x, _: error(x), A_ub=[1] * 20, b_ub=2).values.item()
    assert found.x.abs().sum() <= 2 + 1e-5
    assert "contradict" not in found.message
    assert found.values.item() < 1.1 * least


@pytest.mark.long
def test_a_fall_that_a_tiny_violation_buys_at_a_cusp_is_not_the_best_point():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}  # With the bound, it leaves only (0, 1).
    found = solve(
        lambda x: 40 * x[0] + x @ x, [-1.0, 2], bounds=[(None, None), (1, None)], constraints=disc
    )
    assert found.values.item() == pytest.approx(1, abs=1e-4)


@seeds
@pytest.mark.long(quick=2)
def test_a_lasso_is_said_to_have_stopped_at_its_solution(seed):
    error = regression(seed)
    found = solve(lambda x: error(x) + 0.3 * x.abs().sum(), [0.0] * 10)
    least = by_parts(lambda x, size: error(x) + 0.3 * size).values.item()
    assert found.values.item() == pytest.approx(least, rel=1e-4)
    assert "kink, which seems to be a solution" in found.message


def test_every_start_of_a_batch_gets_the_verdict_on_its_kink():
    error = regression(0)
    found = solve(lambda x: error(x) + 0.3 * x.abs().sum(), randn(4, 10))
    assert found.message.startswith("4 of 4 starts stalled at a kink")


def test_neither_noise_nor_rounding_is_taken_for_a_kink():
    noisy = solve(lambda x: (x - 0.01 * randn(3)).square().sum(), [1.0, 2, 3])
    rounded = solve(lambda x: 1e12 * ((x - 0.1) ** 2 + (x - 0.7) ** 2).sum(), [1.0, 2], tol=0)
    for found in noisy, rounded:
        assert "seems to be a solution" not in found.message
    assert not noisy.converged


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("budget", [3, 10, 25])
@pytest.mark.parametrize("preference", [None, [1.0]])
def test_a_budget_of_evaluations_is_kept(budget, preference):
    loss = recorded(rosenbrock)
    found = solve(loss, [-1.2, 1.0], max_evaluations=budget, preference=preference)
    assert found.evaluations == len(loss.calls) == budget
    assert "max_evaluations" in found.message


def test_one_callback_serves_scipy_and_solve():
    def callback(intermediate_result):
        seen.append((intermediate_result.x, float(intermediate_result.fun)))
        if seen[-1][1] < 1:
            raise StopIteration

    seen = []
    minimize(rosenbrock, [-1.2, 1.0], callback=callback)
    seen = []
    found = solve(rosenbrock, [-1.2, 1.0], callback=callback)
    assert len(seen) == found.iterations
    assert all(rosenbrock(x) == value for x, value in seen)
    assert found.values.item() == seen[-1][1] < 1 <= seen[-2][1]
    assert "callback" in found.message
    assert not found.converged


def test_a_plain_callback_gets_a_copy_of_every_start():
    seen = []
    starts = torch.tensor([[1.0, 1.0], [-1.2, 1.0]], dtype=torch.float64)
    found = solve(rosenbrock, starts, callback=lambda x: (seen.append(x.clone()), x.zero_()))
    assert found.converged.all()
    assert len(seen) == found.iterations.max()
    assert torch.equal(seen[-1], found.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callback": 3}, "callback must be a function, got 3"),
        ({"max_evaluations": 2}, "max_evaluations must be an integer >= 3, got 2"),
        ({"callback": print, "method": "ampd-qp", "L": 1}, "no callback or max_evaluations"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(rosenbrock, [0.0, 0.0], **options)
