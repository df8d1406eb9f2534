import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from torch_ampd._solvers.constraints import read_problem

INF = math.inf
X = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_linear_constraints_follow_the_arrays_as_equalities_uppers_and_lowers(form):
    A = form(np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]))
    rows = LinearConstraint(A, [-10, 0.5, -INF, -INF], [20, 0.5, 30, INF])
    region, nonlinear = read_problem(X, A_ub=[1, 1, 0], b_ub=7, constraints=rows)
    assert nonlinear is None
    assert region.residual(X).tolist() == [3 - 7, 2 - 0.5, 1 - 20, 4 - 30, -1 - 10]
    assert region.inequality.tolist() == [True, False, True, True, True]


def test_nonlinear_constraints_are_stacked_in_order():
    _, rows = read_problem(
        X,
        constraints=(
            {"type": "ineq", "fun": lambda x, a, b: a * x[0] - b, "args": (3, 1)},
            LinearConstraint([1, 1, 1], ub=9),
            NonlinearConstraint(lambda x: [x @ x, x.prod()], [0, -INF], 5),
            {"type": "EQ", "fun": lambda x: x[1:] ** 2, "jac": None},
        ),
    )
    assert rows.fun(X).tolist() == [2, 21, 8, 4, 16]
    assert torch.vmap(rows.fun)(X.expand(2, 3)).shape == (2, 5)
    assert rows.lower.tolist() == [0, 0, -INF, 0, 0]
    assert rows.upper.tolist() == [INF, 5, 5, 0, 0]
    assert rows.names[:2] == ("constraints[0]", "constraints[2], entry 0")


def test_a_function_is_first_called_inside_the_bounds_in_the_dtype_of_the_start():
    seen = []
    constraint = {"type": "eq", "fun": lambda x: seen.append(x) or x.sum()}
    with torch.inference_mode():
        read_problem(X.float(), bounds=(0, 1.5), constraints=constraint)
    assert [(x.tolist(), x.dtype) for x in seen] == [([1, 1.5, 1.5], torch.float32)]


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sin(x),
        lambda x: np.array([x[0], x[1]]),
        lambda x: np.ones(3) @ x,
        lambda x: x[0] + math.sin(x[1]),
        lambda x: torch.tensor([x[0], x[1]]),
        lambda x: x.detach().numpy(),
        lambda x: x.sum().item(),
        lambda x: x.sum() <= 1,
    ],
)
def test_a_function_not_written_in_torch_is_refused(fun):
    with pytest.raises(TypeError, match=r"constraints\[0\].*torch operations"):
        read_problem(X, constraints=[NonlinearConstraint(fun, 0, 1)])


@pytest.mark.parametrize(
    ("constraint", "error", "words"),
    [
        ({"type": "<=", "fun": torch.sum}, ValueError, "'eq'.*'ineq'"),
        ({"type": "eq", "func": torch.sum}, ValueError, "keys"),
        ({"type": "eq", "fun": 3}, TypeError, "must be a function"),
        (torch.sum, TypeError, "NonlinearConstraint"),
        (Bounds(0, 1), TypeError, "bounds="),
        (NonlinearConstraint(torch.sin, [0, 0], 1), ValueError, r"constraints.*\(3,\)"),
        (NonlinearConstraint(torch.sum, 2, 1), ValueError, "lower <= upper"),
        (NonlinearConstraint(torch.sum, math.nan, 1), ValueError, "nan"),
        (LinearConstraint([1, 1], 0, 1), ValueError, r"constraints\.A must have shape"),
    ],
)
def test_a_bad_constraint_is_refused(constraint, error, words):
    with pytest.raises(error, match=words):
        read_problem(X, constraints=constraint)


def test_keep_feasible_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="keep_feasible") as caught:
        read_problem(X, constraints=NonlinearConstraint(torch.sum, 0, 9, keep_feasible=True))
    assert caught[0].filename == __file__
