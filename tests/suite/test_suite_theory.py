"""The objective gap, and the paper's theorems for the method and for the flow."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_ampd.suite import Problem, Trial, get_problem, integrate_flow, objective_gap
from torch_ampd.suite._methods.builtin import ampd_qp

STARTS = [[-9.0, 3.0], [8.0, 9.0], [4.0, -7.0]]


def test_gap_of_example_1_in_closed_form():
    # On the line z = (t, t − 1), f₁ = 2 (t − ½)² + ½ and f₂ = 2 (t − 11/2)² + ½. The best t
    # equalises the two falls, unless that lies beyond an end of the Pareto set.
    problem = get_problem("Example1")
    x = torch.cat([problem.sample_starts(40), torch.tensor([[2.0, 2.0]])])
    f1, f2 = problem.values(x).T
    t = (3 + (f1 - f2) / 20).clamp(0.5, 5.5)
    expected = torch.minimum(f1 - 2 * (t - 0.5) ** 2, f2 - 2 * (t - 5.5) ** 2) - 0.5
    assert expected.min() < 0 < expected.max()
    torch.testing.assert_close(objective_gap(problem, x), expected, rtol=0, atol=1e-7)


def test_gap_of_one_objective_is_its_excess():
    problem = Problem("one", lambda x: x @ x, 4, A_eq=[[1, 1, 1, 1]], b_eq=[2])
    gap = objective_gap(problem, [2, 0, 0, 0])
    assert gap.shape == () and gap == pytest.approx(4 - 1)


def cvxpy_objectives(name, family, z):
    if name.startswith("ZLT1"):
        return [cp.sum_squares(z - centre) for centre in np.eye(3, z.size)]
    if name == "TRIDIA1":
        return [(2 * z[0] - 1) ** 2, 2 * (2 * z[0] - z[1]) ** 2, 3 * (2 * z[1] - z[2]) ** 2]
    pairs = zip(family.slopes.numpy(), family.offsets.numpy(), strict=True)
    return [cp.log_sum_exp(a @ z - b) + family.ridge / 2 * cp.sum_squares(z) for a, b in pairs]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", ["TRIDIA1", "Example2", "ZLT1-100-20", "LTY1-100-50"])
def test_gap_is_cvxpys(name):
    problem = get_problem(name)
    x, z = problem.sample_starts(2) / 4, cp.Variable(problem.n)
    objectives = cp.hstack(cvxpy_objectives(name, problem.objectives, z))
    rows = [problem.A_eq.numpy() @ z == problem.b_eq.numpy()]
    for values, gap in zip(problem.values(x).numpy(), objective_gap(problem, x), strict=True):
        program = cp.Problem(cp.Maximize(cp.min(values - objectives)), rows)
        assert gap == pytest.approx(program.solve(solver="CLARABEL"), rel=1e-5, abs=1e-6)


def test_gap_reports_unbounded_and_unsolved_problems():
    assert objective_gap(Problem("slope", lambda x: [x[0], x.sum()], 2), [0, 0]) == math.inf
    with pytest.warns(RuntimeWarning, match="NaN at 1 of 2"):
        gaps = objective_gap(Problem("log", lambda x: x - x.log(), 1), [[1.0], [-1.0]])
    assert gaps[0] == pytest.approx(0, abs=1e-9) and gaps[1].isnan()


@pytest.mark.parametrize(("name", "order"), [("Example2", 1), ("Example1", 2), ("SPb1", 2)])
@pytest.mark.long(quick=1)
def test_feasibility_and_gap_fall_at_the_theorems_rate(name, order):
    problem, steps, seen = get_problem(name), (150, 1500), []

    def keep(k, x, multipliers):
        if k in steps:
            seen.append(x.clone())

    x0 = problem.sample_starts(20)
    ampd_qp(Trial(problem=problem, x0=x0, tol=0, max_iter=steps[1], report=keep))
    feasibility = [(x @ problem.A_eq.T - problem.b_eq).norm(dim=1).mean() for x in seen]
    gap = [objective_gap(problem, x).abs().mean() for x in seen]
    for early, late in (feasibility, gap):
        assert math.log10(early / late) == pytest.approx(order, abs=0.25)


@pytest.fixture(scope="module", params=["Example1", "Example2"])
def flow(request):
    return integrate_flow(get_problem(request.param), STARTS, 6.0, step_size=0.02, v0=1, xi0=1)


def test_flow_keeps_time_and_its_scaling_parameters(flow):
    mu, decay = flow.problem.mu, torch.exp(-flow.time)
    assert flow.time[0] == 0 and flow.time[-1] == 6
    assert flow.time.diff().min() > 0 and flow.time.diff().max() <= 0.02 + 1e-9
    torch.testing.assert_close(flow.theta, decay)
    torch.testing.assert_close(flow.gamma, mu + (1 - mu) * decay)


def test_lyapunov_function_by_hand():
    flow = integrate_flow(get_problem("Example1"), [3, 0], 0.01, v0=1, xi0=2, gamma0=4, theta0=6)
    # min(9 − 1, 29 − 41) + 3 (3 − 1) + (4/2) |(1, 1) − (1, 0)|² + (6/2) (2 − 3)²
    assert flow.lyapunov([1, 0], 3)[0, 0] == pytest.approx(-12 + 6 + 2 + 3)


@pytest.mark.parametrize(("end", "multiplier"), [(0, 0.0), (1, -3.0)])
def test_lyapunov_function_decays_exponentially(flow, end, multiplier):
    scaled = flow.lyapunov(flow.problem.pareto_set[end], multiplier) * flow.time.exp()[:, None]
    assert (scaled.diff(dim=0) <= 1e-9 * scaled.abs().max()).all()


def test_feasibility_and_gap_decay_exponentially(flow):
    # Both oscillate, so compare the largest value of each of two windows, three time units apart.
    peaks = []
    for start in (2.0, 5.0):
        window = torch.searchsorted(flow.time, torch.linspace(start, start + 1, 12).double())
        gap = objective_gap(flow.problem, flow.x[window].flatten(0, 1)).abs().max()
        peaks.append(torch.stack([flow.feasibility()[window].max(), gap]))
    assert (peaks[1] <= 2 * math.exp(-3) * peaks[0]).all()


def literal_inclusion(x, v, duration, steps):
    """Euler's method on Example 1's differential inclusion, jumping between the two gradients."""
    A, h, mu = np.array([1.0, -1.0]), duration / steps, 2.0
    x, v, xi, gamma, theta, chosen = np.array(x), np.array(v), 0.0, 1.0, 1.0, []
    for _ in range(steps):
        gradients = 2 * np.stack([x, x - 5])
        chosen.append(np.argmin(gradients @ (x - v)))
        force = mu * (x - v) - A * xi - gradients[chosen[-1]]
        x, v, xi = x + h * (v - x), v + h * force / gamma, xi + h * (A @ v - 1) / theta
        gamma, theta = gamma + h * (mu - gamma), theta - h * theta
    return np.hstack([x, v, xi]), np.count_nonzero(np.diff(chosen))


def test_flow_converges_at_first_order_to_the_discontinuous_inclusion():
    x0, v0 = [-6.0, 8.0], [6.0, 6.0]
    expected, switches = literal_inclusion(x0, v0, 3.0, 60_000)
    assert switches > 1000  # The trajectory slides along the discontinuity.
    errors = []
    for step_size in (0.02, 0.01, 0.005):
        flow = integrate_flow(get_problem("Example1"), x0, 3.0, step_size=step_size, v0=v0)
        final = torch.cat([flow.x[-1, 0], flow.v[-1, 0], flow.multipliers[-1, 0]])
        errors.append(np.linalg.norm(final.numpy() - expected))
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.3)
    assert errors[1] / errors[2] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"duration": 60.0}, "Shorten duration"),
        ({"duration": 1e4}, "Shorten duration"),
        ({"step_size": 1e-9}, "raise step_size"),
        ({"step_size": 0}, "step_size must be"),
        ({"x0": [1, 2, 3]}, "x0 must have shape"),
        ({"xi0": [1, 2]}, "xi0 must be"),
        ({"v0": math.nan}, "v0 must be finite"),
        ({"problem": Problem("no L", lambda x: x @ x, 2)}, "Pass L"),
    ],
)
def test_bad_flow_is_refused_before_any_step(arguments, words):
    defaults = {"problem": get_problem("Example1"), "x0": [0, 0], "duration": 1.0}
    with pytest.raises(ValueError, match=words):
        integrate_flow(**{**defaults, **arguments})


def test_flow_that_blows_up_says_so():
    with pytest.raises(FloatingPointError, match="L = 1"):
        integrate_flow(Problem("steep", lambda x: 1e12 * x @ x, 2, L=1), [1, 1], 5.0)
