"""How many evaluations `solve` needs, with every call of the objectives counted."""

import statistics

import numpy as np
import pytest
import torch
from convex import Quadratics

from torch_ampd import solve
from torch_ampd.suite import get_problem

# The mean iterations of AMPD-QP in the first result table of arXiv 2511.02751.
PUBLISHED = {
    "BK1": 98,
    "SPb1": 382,
    "TRIDIA1": 2753,
    "LTY1-100-20": 3072,
    "LTY1-100-50": 4905,
    "ZLT1-100-20": 772,
    "ZLT1-100-50": 1152,
}


def evaluations(name, tol, starts=100, **overrides):
    problem = get_problem(name)
    keywords = {"A_eq": problem.A_eq, "b_eq": problem.b_eq, "tol": tol} | overrides
    result = solve(problem.objectives, problem.sample_starts(starts), **keywords)
    assert result.converged.all(), result.message
    return result.evaluations.double()


def test_a_hundredth_of_the_published_iterations():
    ratios = [count / float(evaluations(name, 1e-3).mean()) for name, count in PUBLISHED.items()]
    assert statistics.geometric_mean(ratios) >= 100


@pytest.mark.parametrize("name", PUBLISHED)
def test_eight_digits_within_150_evaluations_from_every_start(name):
    assert evaluations(name, 1e-8).max() <= 150


def test_the_count_ignores_conditioning_and_redundant_rows():
    problem = get_problem("LTY1-100-20")
    rotations = torch.linalg.qr(torch.randn(2, 20, 20, dtype=torch.float64)).Q
    skew = rotations[0] * torch.logspace(-6, 0, 20, dtype=torch.float64) @ rotations[1]
    repeat = torch.cat([torch.eye(20), torch.randn(30, 20)]).double()
    plain = evaluations(problem.name, 1e-6, 10)
    for T in (skew, repeat):
        counts = evaluations(problem.name, 1e-6, 10, A_eq=T @ problem.A_eq, b_eq=T @ problem.b_eq)
        assert (counts - plain).abs().max() <= 2


def test_condition_number_1e4_costs_under_200_along_any_axes():
    assert evaluations("ill-conditioned", 1e-8, 4).max() < 200
    rotated = solve(Quadratics(2, 40, 1e4), torch.randn(4, 40, dtype=torch.float64), tol=1e-8)
    assert rotated.converged.all() and rotated.evaluations.max() < 200


@pytest.mark.parametrize(("factors", "constant"), [([1, 1, 1], 1e6), ([1e6, 1, 1e-3], 0)])
def test_the_count_ignores_constants_and_scales(factors, constant):
    f, x0 = Quadratics(3, 20), torch.randn(10, 20, dtype=torch.float64)
    plain = solve(f, x0, tol=1e-8)
    changed = solve(lambda x: f(x) * x.new_tensor(factors) + constant, x0, tol=1e-8)
    assert changed.converged.all()
    assert changed.evaluations.max() <= plain.evaluations.max() + 5


@pytest.mark.parametrize("keywords", [{}, {"preference": [1, 2]}, {"L": 1e-4}])
def test_every_call_is_counted_and_overflow_is_survived(keywords):
    seen = []

    def objectives(x):
        seen.append(torch.stack([(20 * x).cosh().sum(), (20 * (x - 0.1)).cosh().sum()]))
        return seen[-1]

    result = solve(objectives, np.array([1.0, -0.5, 0.3]), **keywords)
    assert result.converged
    assert result.evaluations == len(seen)
    assert "L" not in keywords or not torch.stack(seen).isfinite().all()


def test_each_start_is_dropped_when_it_converges():
    f, calls = Quadratics(2, 6), []

    def untraceable(x):
        calls.append(x[0].item())
        return f(x)

    result = solve(untraceable, np.stack([f.centres[0], np.full(6, 9.0)]))
    assert result.evaluations[0] == 1 < result.evaluations[1]
    assert len(calls) == result.evaluations.sum()
