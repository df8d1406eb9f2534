"""`pareto_front` on fronts known in closed form or from CVXPY."""

import math

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from convex import Quadratics, minimum, polyhedra
from hypothesis import given, settings

from benchmarks import fronts
from examples.portfolio import Portfolio
from torch_ampd import pareto_front

plt.switch_backend("Agg")


def distances(m):
    return lambda x: (x - torch.eye(m, len(x), dtype=x.dtype)).square().sum(1)


def assert_even(front):
    """Certified, mutually nondominated, and with no gap much wider than another."""
    assert front.converged.all(), front.message
    assert front.nondominated().all()
    gaps = (front.values.diff(dim=0) / (front.values[-1] - front.values[0]).abs()).norm(dim=1)
    assert gaps.max() <= 1.5 * gaps.min()


@pytest.mark.parametrize("factors", [(1, 1), (1e9, 1e-9), (1e-8, 1e-8)])
@pytest.mark.parametrize("unit", [1, 1e5])
def test_points_are_the_same_in_any_units(factors, unit):
    front = pareto_front(lambda x: distances(2)(x / unit) * x.new_tensor(factors), [7, -3, 2], 11)
    assert_even(front)
    t = np.linspace(0, 1, 11)
    np.testing.assert_allclose(front.x / unit, np.stack([1 - t, t, 0 * t], 1), atol=1e-5)


@settings(max_examples=8)
@given(polyhedra())
def test_random_polyhedra_against_cvxpy(P):
    n = len(P.inside)
    f, z = Quadratics(2, n), cp.Variable(n)
    front = pareto_front(f, np.zeros(n), 5, **P.keywords)
    assert front.converged.all(), front.message
    rows = (t.numpy() for t in (front.x, front.weights, front.multipliers, front.kkt))
    for x, weights, xi, kkt in zip(*rows, strict=True):
        assert P.kkt(x, f.gradients(x), weights, xi) == pytest.approx(kkt, abs=1e-10)
        assert kkt <= 1e-6
    ideal = [minimum(f.expressions(z)[j], P.rules(z)) for j in range(2)]
    np.testing.assert_allclose(front.values.amin(0), ideal, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("x0", [[5, 500, -30], [0, 0, 9]])
def test_ends_are_not_merely_weakly_optimal(x0):
    def objectives(x):
        return [x[0] ** 2, (x[0] - 1) ** 2 + (x[1] - 2 * x[0]) ** 2 + x[2] ** 2]

    front = pareto_front(objectives, x0, 9)
    assert_even(front)
    np.testing.assert_allclose(front.values[[0, -1]], [[0, 1], [1, 0]], atol=1e-4)


def test_linear_objectives_whose_minima_are_edges():
    rows = {"A_ub": [[-1, -2], [-2, -1]], "b_ub": [-2, -2], "bounds": (0, 5)}
    front = pareto_front(lambda x: x, [4, 4], 13, **rows)
    assert_even(front)
    np.testing.assert_allclose(front.x[[0, 6, -1]], [[0, 2], [2 / 3, 2 / 3], [2, 0]], atol=1e-6)


def test_a_distant_start_on_steep_objectives():
    front = pareto_front(lambda x: [(3 * (x - c)).cosh().sum() for c in (0, 1)], [20, -15], 9)
    assert_even(front)
    np.testing.assert_allclose(front.x[[0, -1]], [[0, 0], [1, 1]], atol=1e-5)


def test_entropy_up_to_the_vertex():
    costs = torch.linspace(0, 1, 8, dtype=torch.float64)
    rows = {"A_eq": np.ones(8), "b_eq": 1, "bounds": (0, 1)}
    front = pareto_front(lambda x: [x @ x.log(), costs @ x], np.eye(8)[3], 20, **rows)
    assert_even(front)
    coldness = front.weights[:-1, 1:] / front.weights[:-1, :1]
    torch.testing.assert_close(front.x[:-1], (-coldness * costs).softmax(1), atol=1e-5, rtol=0)
    assert front.x[-1, 0] > 1 - 1e-6


@pytest.mark.parametrize("power", [0.5, 2])
def test_zdt_fronts_with_a_singular_end_or_concave(power):
    def zdt(x):
        g = 1 + 9 * x[1:].mean()
        return [x[0], g * (1 - (x[0] / g) ** power)]

    front = pareto_front(zdt, np.full(6, 0.4), 15, bounds=(0, 1))
    assert_even(front)
    np.testing.assert_allclose(front.values[:, 1], 1 - front.values[:, 0] ** power, atol=1e-5)
    np.testing.assert_allclose(front.values[[0, -1], 0], [0, 1], atol=1e-6)


def test_a_front_with_gaps_has_points_on_every_piece():
    def waves(x):
        return [x[0], 1 - x[0] + 0.15 * torch.sin(6 * math.pi * x[0]) + x[1] ** 2]

    front = pareto_front(waves, torch.rand(10, 2).double(), 24, bounds=(0, 1))
    line = torch.linspace(0, 1, 2001).double()
    heights = waves([line, 0 * line])[1]
    true = torch.stack([line, heights], 1)[heights == heights.cummin(0).values]
    assert front.converged.all() and front.nondominated().all()
    assert torch.cdist(true, front.values).amin(1).max() < 0.08


def sphere(x):
    a, b = x[0] * math.pi / 2, x[1] * math.pi / 2
    return (1 + (x[2] - 0.5) ** 2) * torch.stack([a.cos() * b.cos(), a.cos() * b.sin(), a.sin()])


@pytest.mark.parametrize("kind", ["distances", "squares", "sphere"])
@pytest.mark.long(quick=1)
def test_three_objectives_are_covered_to_the_rim(kind):
    shares = torch.from_numpy(np.random.default_rng(0).dirichlet([0.4] * 3, 2000))
    objectives, keywords, true = {
        "distances": (distances(3), {}, torch.vmap(distances(3))(shares) / 2),
        "squares": (torch.square, {"A_eq": [1, 1, 1], "b_eq": 1}, shares**2),
        "sphere": (sphere, {"bounds": (0, 1)}, shares.sqrt()),
    }[kind]
    front = pareto_front(objectives, [0.3, 0.6, 0.9], 60, **keywords)
    assert front.converged.all() and front.nondominated().all()
    found = front.values / front.values.amax(0)
    closest = torch.pdist(found).min()
    assert closest > 0.05
    assert torch.cdist(true, found).amin(1).max() < min(0.2, 2 * closest)


@pytest.mark.parametrize(
    "objectives",
    [
        lambda x: [(x - 1) @ (x - 1), ((x - 1) ** 2).sum().exp()],
        lambda x: (x - 1) ** 2,
        lambda x: (x - 1) @ (x - 1),
    ],
)
def test_objectives_that_agree_give_one_point(objectives):
    front = pareto_front(objectives, [3, -1], 7)
    assert front.converged.all() and "single point" in front.message
    np.testing.assert_allclose(front.x, np.ones((7, 2)), atol=1e-5)


@pytest.mark.parametrize(
    ("objectives", "cause"), [(lambda x: [x @ x, x[0]], "unbounded"), (torch.log, "non-finite")]
)
def test_no_front_is_no_success(objectives, cause):
    front = pareto_front(objectives, [-1, 2], 5)
    assert not front.converged.any() and cause in front.message


def test_underdetermined_objectives_with_a_common_minimum_give_one_point():
    M, targets = torch.randn(2, 7, 16).double(), torch.randn(2, 7).double()
    front = pareto_front(lambda x: (M @ x - targets).square().sum(1), np.zeros(16), 5)
    assert front.converged.all() and "single point" in front.message
    assert front.values.max() < 1e-10


def test_a_capped_search_does_not_claim_a_single_point():
    front = pareto_front(distances(2), [4, 7], 5, max_iter=0)
    assert not front.converged.any() and "single point" not in front.message


@pytest.mark.parametrize(("m", "points"), [(2, 1), (2, 2), (3, 2), (3, 4), (5, 12)])
def test_shapes_counts_and_the_global_generator(m, points):
    calls, generator = [], torch.get_rng_state()
    front = pareto_front(
        lambda x: calls.append(x[0].item()) or distances(m)(x), torch.zeros(5), points, tol=1e-4
    )
    assert front.x.shape == (points, 5) and front.x.dtype == torch.float32
    assert front.converged.all() and len(front.x.unique(dim=0)) == points
    assert front.total_evaluations == len(calls)
    assert torch.equal(generator, torch.get_rng_state())


def test_the_portfolio_front_against_cvxpy():
    market, own = torch.randn(600, 1).double(), torch.randn(600, 20).double()
    portfolio = Portfolio((market * torch.rand(20) + own * (1 + torch.rand(20))) / 100 + 5e-4)
    truth = fronts.values(portfolio, fronts.return_sweep(portfolio, 300))
    verdict = fronts.judge(portfolio, fronts.ours(portfolio), truth)
    assert verdict["violation"] <= 1e-6
    assert verdict["excess variance (%)"] <= 0.1
    assert verdict["hypervolume to 1.1 (%)"] >= 99  # How high it can be depends on the front.


def test_hypervolume_of_a_staircase():
    front = pareto_front(lambda x: [x[0], 1 - x[0]], [0.3], 5, bounds=(0, 1))
    assert front.hypervolume([1, 1]) == pytest.approx(3 / 8)
    assert front.hypervolume() == pytest.approx(3 / 8 + 0.21)
    with pytest.raises(ValueError, match="reference must have shape"):
        front.hypervolume([1, 1, 1])


@pytest.mark.parametrize("m", [2, 3, 4])
def test_plots_show_every_point_under_its_labels(m):
    front, labels = pareto_front(distances(m), np.zeros(4), 6), list("abcd")[:m]
    front.converged[0] = False
    ax = front.plot(labels)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["not converged"]
    if m == 4:
        assert [tick.get_text() for tick in ax.get_xticklabels()] == labels
        assert sum(len(line.get_xdata()) == m for line in ax.lines) == 6
    else:
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
        assert [len(marks.get_offsets()) for marks in ax.collections] == [5, 1]
    with pytest.raises(ValueError, match="labels must be"):
        front.plot(["one"])
    plt.close(ax.figure)


def test_too_many_points_are_refused():
    with pytest.raises(ValueError, match="at most 10,000"):
        pareto_front(lambda x: [x @ x, (x - 1) @ (x - 1)], [0.0], points=10**7)
