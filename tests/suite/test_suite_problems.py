"""The suite's problems: their formulas, constants, known Pareto sets and arguments."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_ampd import solve
from torch_ampd.suite import Problem, get_problem, objective_gap, problem_names

NAMES = problem_names()
EXAMPLES = ["Example1", "Example2", "Example3"]


def two_bowls(x):
    return torch.stack([x.square().sum(), (x - 1).square().sum()])


@pytest.mark.parametrize("name", NAMES)
def test_closed_form_jacobian_is_autograds(name):
    problem = get_problem(name)
    x = problem.sample_starts(3) / 5
    expected = torch.stack([torch.autograd.functional.jacobian(problem.objectives, p) for p in x])
    torch.testing.assert_close(problem.jacobian(x), expected, rtol=1e-11, atol=1e-11)
    torch.testing.assert_close(problem.values(x), torch.stack([problem.objectives(p) for p in x]))


@pytest.mark.parametrize("name", NAMES)
def test_constants_bound_the_curvature(name):
    problem = get_problem(name)
    scales = torch.logspace(-3, 0, 200, dtype=torch.float64)[:, None]
    x, step = problem.sample_starts(200) * scales, problem.sample_starts(200, seed=1) * 1e-3
    change = problem.jacobian(x + step) - problem.jacobian(x)
    length = step.norm(dim=1, keepdim=True)
    assert (change.norm(dim=2) / length).max() <= problem.L * (1 + 1e-8)
    least = ((change * step[:, None]).sum(2) / length**2).min()
    assert least >= problem.mu - 1e-8 if problem.convex else least < 0


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("BK1", [1, 2], [5, 25]),
        ("SPb1", [2, 5], [1 + 9, 4 + 9]),
        ("TRIDIA1", [2, 1, -1], [9, 2 * 9, 3 * 9]),
        ("ZLT1-100-20", [2] + [0] * 99, [1, 5, 5]),
        ("JOS1", [3] * 50, [9, 1]),
        ("Example2", [0, 0], [math.log(2 + math.exp(20) + math.exp(-20))] * 2),
        ("Example3", [1, 0], [2**0.5 + 0.5 + 0.6 / math.e, 2**0.5 - 0.5 + 0.6 / math.e]),
        ("logistic-digits", [0] * 67, [math.log(2)] * 3),
    ],
)
def test_values_by_hand(name, x, expected):
    values = get_problem(name).objectives(torch.tensor(x, dtype=torch.float64))
    assert values.tolist() == pytest.approx(expected)


def test_every_size_of_the_papers_tables_is_there():
    sizes = {(p.name.split("-")[0], p.n, p.m, p.r) for p in map(get_problem, NAMES)}
    wanted = {("BK1", 2, 2, 1), ("SPb1", 2, 2, 1), ("TRIDIA1", 3, 3, 2)}
    wanted |= {("LTY1", 100, 3, r) for r in (20, 50)}
    wanted |= {("ZLT1", n, 3, r) for n in (100, 200, 500) for r in (20, 50)}
    assert wanted <= sizes


@pytest.mark.parametrize("name", EXAMPLES)
def test_stated_pareto_set_is_optimal_and_ends_where_it_says(name):
    problem = get_problem(name)
    first, last = problem.pareto_set
    inside = first.lerp(last, torch.linspace(0, 1, 7, dtype=torch.float64)[:, None])
    assert (inside @ problem.A_eq.T - problem.b_eq).abs().max() < 1e-12
    assert objective_gap(problem, inside).abs().max() < 1e-7
    along = torch.tensor([1, -problem.A_eq[0, 0] / problem.A_eq[0, 1]], dtype=torch.float64)
    assert (objective_gap(problem, torch.stack([first - along, last + along])) > 1e-3).all()


@pytest.mark.parametrize("name", ["JOS1", "ill-conditioned", "logistic-digits"])
def test_added_problems_have_a_real_trade_off(name):
    problem = get_problem(name)
    rows = {"A_eq": problem.A_eq, "b_eq": problem.b_eq}
    x0, corners = problem.sample_starts(1)[0], torch.eye(problem.m)
    best = solve(problem.objectives, x0, **rows, preference=corners, tol=1e-2)
    assert best.converged.all()
    assert (best.values.amax(0) > 1.1 * best.values.diagonal()).all()


def test_seed_fixes_data_and_starts_without_touching_global_generators():
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (get_problem("lty1-100-20", seed=seed) for seed in (3, 3, 4))
    x = first.sample_starts(5, seed=3)
    assert torch.equal(first.A_eq, again.A_eq) and torch.equal(first.values(x), again.values(x))
    assert not torch.equal(first.A_eq, other.A_eq)
    assert not torch.equal(first.values(x), other.values(x))
    assert torch.equal(x, first.sample_starts(9, seed=3)[:5])
    assert torch.equal(state[0], torch.get_rng_state())
    assert (state[1] == np.random.get_state()[1]).all()


def test_unknown_name_gets_the_valid_ones():
    with pytest.raises(ValueError, match="Did you mean BK1") as error:
        get_problem("BK2")
    assert all(name in str(error.value) for name in NAMES)


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, scipy.sparse.csr_array])
def test_own_problem_takes_any_matrix(convert):
    problem = Problem("mine", two_bowls, 3, A_eq=convert([[1.0, 1.0, 0.0]]), b_eq=[1.0])
    assert (problem.n, problem.m, problem.r) == (3, 2, 1)
    x = problem.sample_starts(4)
    torch.testing.assert_close(problem.jacobian(x), torch.stack([2 * x, 2 * (x - 1)], 1))


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"name": ""}, ValueError, "one line"),
        ({"name": "a\nb"}, ValueError, "one line"),
        ({"name": "x" * 101}, ValueError, "100 characters"),
        ({"name": 3}, TypeError, "string"),
        ({"objectives": [two_bowls]}, TypeError, "one function"),
        ({"objectives": lambda x: torch.ones(2)}, ValueError, "differentiable"),
        ({"n": 0}, ValueError, "n must be"),
        ({"n": 10**12}, ValueError, "at most"),
        ({"A_eq": [[1, 1]], "b_eq": [0]}, ValueError, "A_eq must have shape"),
        ({"A_eq": [[1, 1, 1]]}, ValueError, "b_eq"),
        ({"L": -1}, ValueError, "L must be"),
        ({"L": 1, "mu": 2}, ValueError, "mu must be at most"),
        ({"convex": "yes"}, TypeError, "True or False"),
        ({"start_range": (1, 0)}, ValueError, "start_range"),
        ({"start_range": 1}, TypeError, "start_range"),
        ({"pareto_set": [0, 0, 0]}, ValueError, "two ends"),
    ],
)
def test_bad_problem_is_refused(arguments, kind, words):
    with pytest.raises(kind, match=words):
        Problem(**{"name": "mine", "objectives": two_bowls, "n": 3, **arguments})
