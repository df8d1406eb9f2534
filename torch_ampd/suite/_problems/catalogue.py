"""The built-in problems: those of arXiv 2511.02751, section 6, and three that it lacks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._utils.extras import require
from torch_ampd.suite._names import choose
from torch_ampd.suite._problems.definition import Problem, check_seed
from torch_ampd.suite._problems.objectives import (
    Dent,
    LeastSquares,
    Logistic,
    LogSumExp,
    SquaredDistances,
)
from torch_ampd.suite._problems.random import Stream, uniform

#: Keyword arguments of `Problem`.
_Fields = dict[str, Any]


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _random_rows(seed: int, n: int, r: int) -> _Fields:
    """r equality constraints on n variables, with entries that are uniform in [−1, 1]."""
    A = uniform(seed, Stream.MATRIX, r, n)
    b = uniform(seed, Stream.RIGHT_SIDE, r)
    return {"n": n, "A_eq": A, "b_eq": b}


def _distances(centres: Tensor, weights: Tensor | float = 1.0) -> _Fields:
    """Squared distances to `centres` `(m, n)`, with a weight for each variable, and L and μ."""
    weights = weights * torch.ones_like(centres[0])
    objectives = SquaredDistances(centres, weights)
    return {"objectives": objectives, "L": 2 * float(weights.max()), "mu": 2 * float(weights.min())}


def _with_segment(fields: _Fields) -> _Fields:
    """Add the Pareto set of two quadratics that share a Hessian, or whose feasible set is a line.

    That set is the segment between their minimisers, each of which solves a linear KKT system.
    """
    A, b = fields["A_eq"], fields["b_eq"]
    jacobian = fields["objectives"].jacobian
    slopes = jacobian(torch.zeros_like(A[0]))
    hessians = jacobian(torch.eye(fields["n"], dtype=torch.float64)) - slopes
    ends = []
    for slope, hessian in zip(slopes, hessians.unbind(1), strict=True):
        system = torch.cat([torch.cat([hessian, A.T], 1), torch.nn.functional.pad(A, (0, len(A)))])
        ends.append(torch.linalg.solve(system, torch.cat([-slope, b]))[: fields["n"]])
    return fields | {"pareto_set": torch.stack(ends)}


def _example(row: list[float], pareto_set: list[list[float]]) -> _Fields:
    """What the paper's three examples share: two variables, on the line ⟨row, x⟩ = 1."""
    return {
        "n": 2,
        "A_eq": [row],
        "b_eq": [1.0],
        "start_range": (-10, 10),
        "pareto_set": pareto_set,
    }


def _example1(seed: int) -> _Fields:
    return _bk1(seed) | _example([1, -1], [[0.5, -0.5], [5.5, 4.5]])


def _example2(seed: int) -> _Fields:
    slopes = _tensor([[10, 10], [10, -10], [-10, -10], [-10, 10]]).repeat(2, 1, 1)
    objectives = LogSumExp(slopes, _tensor([[0, -20, 0, 20], [0, 20, 0, -20]]), ridge=0.0)
    return {"objectives": objectives, "L": 100.0} | _example([1, 1], [[-0.5, 1.5], [1.5, -0.5]])


def _example3(seed: int) -> _Fields:
    # The Hessian's eigenvalue of largest magnitude is 1 − 4λ = −1.4, on the line x₁ = x₂.
    fields = {"objectives": Dent(depth=0.6), "L": 1.4, "convex": False}
    return fields | _example([1, -1], [[0.5, -0.5], [0.5, -0.5]])


def _bk1(seed: int) -> _Fields:
    fields = _distances(_tensor([[0, 0], [5, 5]])) | {"start_range": (-10, 10)}
    return _with_segment(fields | _random_rows(seed, 2, 1))


def _spb1(seed: int) -> _Fields:
    matrices = _tensor([[[1, 0], [1, -1]], [[0, 1], [1, -1]]])
    objectives = LeastSquares(matrices, _tensor([[1, 0], [3, 0]]))
    constants = {"L": 3 + math.sqrt(5), "mu": 3 - math.sqrt(5), "start_range": (-200, 200)}
    return _with_segment(_random_rows(seed, 2, 1) | constants | {"objectives": objectives})


def _tridia1(seed: int) -> _Fields:
    rows = _tensor([[2, 0, 0], [2, -1, 0], [0, 2, -1]]) * _tensor([[1], [2], [3]]).sqrt()
    objectives = LeastSquares(rows.unsqueeze(1), _tensor([[1], [0], [0]]))
    return _random_rows(seed, 3, 2) | {
        "objectives": objectives,
        "L": 30.0,
        "start_range": (-10, 10),
    }


def _lty1(n: int, r: int, seed: int) -> _Fields:
    m = 3
    terms = 100
    ridge = 0.05
    slopes = uniform(seed, Stream.SLOPES, m, terms, n)
    objectives = LogSumExp(slopes, uniform(seed, Stream.OFFSETS, m, terms), ridge)
    L = ridge + float(slopes.square().sum(-1).max())
    return _random_rows(seed, n, r) | {"objectives": objectives, "L": L, "mu": ridge}


def _zlt1(n: int, r: int, seed: int) -> _Fields:
    return _distances(torch.eye(3, n, dtype=torch.float64)) | _random_rows(seed, n, r)


def _jos1(seed: int) -> _Fields:
    n = 50
    fields = _distances(_tensor([[0], [2]]).repeat(1, n), 1 / n) | {"start_range": (-2, 4)}
    return _with_segment(fields | _random_rows(seed, n, 10))


def _ill_conditioned(seed: int) -> _Fields:
    n = 50
    weights = torch.logspace(-2, 2, n, dtype=torch.float64)
    fields = _distances(uniform(seed, Stream.OFFSETS, 2, n), weights)
    return _with_segment(fields | _random_rows(seed, n, 10))


def _logistic_digits(seed: int) -> _Fields:
    """Three pairs of digits share 64 pixel weights, and each pair has its own intercept.

    The weights of each image row sum to zero, so that no row's brightness moves a prediction.
    """
    pairs = [(3, 8), (5, 6), (9, 4)]
    per_digit = 170  # The rarest digit has 174 images.
    side = 8
    ridge = 0.01
    digits = require("sklearn.datasets", "examples").load_digits()
    images = _tensor(digits.data / digits.data.max())
    labels = torch.tensor(digits.target)
    tasks = []
    for intercept, pair in zip(torch.eye(len(pairs), dtype=torch.float64), pairs, strict=True):
        features = torch.cat([images, intercept.expand(len(images), -1)], 1)
        positive, negative = (features[labels == digit][:per_digit] for digit in pair)
        tasks.append(torch.cat([positive, -negative]))
    samples = torch.stack(tasks)
    # The logistic loss's second derivative is at most 1/4.
    L = ridge + float(torch.linalg.matrix_norm(samples, 2).max()) ** 2 / (4 * samples.shape[1])
    rows = torch.eye(side, dtype=torch.float64).repeat_interleave(side, 1)
    A = torch.cat([rows, rows.new_zeros(side, len(pairs))], 1)
    fields = {"objectives": Logistic(samples, ridge), "L": L, "mu": ridge}
    return fields | {"n": A.shape[1], "A_eq": A, "b_eq": A.new_zeros(side)}


class Entry(NamedTuple):
    """How to build a problem from a seed, and a line that describes it."""

    build: Callable[[int], _Fields]
    about: str


CATALOGUE = {
    "Example1": Entry(_example1, "BK1's objectives on a fixed line; known Pareto set"),
    "Example2": Entry(_example2, "log-sum-exp, convex; known Pareto set; a reconstruction"),
    "Example3": Entry(_example3, "the Dent function, nonconvex; known Pareto set"),
    "BK1": Entry(_bk1, "two squared distances, n = 2, r = 1"),
    "SPb1": Entry(_spb1, "two coupled quadratics, n = 2, r = 1; taken to be SP1"),
    "TRIDIA1": Entry(_tridia1, "three quadratics of rank one, n = 3, r = 2"),
    **{
        f"LTY1-100-{r}": Entry(
            partial(_lty1, 100, r), f"three log-sum-exps, n = 100, r = {r}; a reconstruction"
        )
        for r in (20, 50)
    },
    **{
        f"ZLT1-{n}-{r}": Entry(partial(_zlt1, n, r), f"three squared distances, n = {n}, r = {r}")
        for n in (100, 200, 500)
        for r in (20, 50)
    },
    "JOS1": Entry(_jos1, "two mean squared distances, n = 50, r = 10"),
    "ill-conditioned": Entry(_ill_conditioned, "two quadratics of condition 1e4, n = 50, r = 10"),
    "logistic-digits": Entry(
        _logistic_digits, "three logistic losses on real digits, n = 67, r = 8; needs scikit-learn"
    ),
}


def problem_names() -> list[str]:
    """The names that `get_problem` accepts."""
    return list(CATALOGUE)


def get_problem(name: str, *, seed: int = 0) -> Problem:
    """Build a problem of the suite.

    Args:
        name: One of `problem_names`, in any letter case.
        seed: Fixes the problem's random data, such as A and b.
    """
    name = choose("problem", name, CATALOGUE)
    return Problem(name=name, **{"convex": True, **CATALOGUE[name].build(check_seed(seed))})
