"""The spellings that SciPy and pandas users bring all describe the same region."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.optimize import Bounds

from torch_ampd import AMPD, LinearInequality, solve
from torch_ampd._constraints.region import region_from_arrays
from torch_ampd._solvers.constraints import read_problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INF = math.inf
CPU = torch.device("cpu")
NAMES = ["bonds", "gold", "stocks"]


def pairs_read(bounds, n):
    region = region_from_arrays(n, CPU, bounds=bounds)
    return list(zip(region.lower.tolist(), region.upper.tolist(), strict=True))


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize(
    "spell",
    [
        lambda low, high: Bounds(low, high),
        lambda low, high: (low, high),
        lambda low, high: (torch.tensor(low), torch.tensor(high)),
        lambda low, high: (pd.Series(low, dtype="Float64"), pd.Series(high, dtype="Float64")),
        lambda low, high: list(zip(low, high, strict=True)),
        lambda low, high: [(a, None if b == INF else b) for a, b in zip(low, high, strict=True)],
        lambda low, high: [[a, None if b == INF else b] for a, b in zip(low, high, strict=True)],
        lambda low, high: (low, np.where(high == INF, None, high)),
        lambda low, high: np.c_[low, high],
        lambda low, high: pd.DataFrame({"low": low, "high": high}, dtype="Float64"),
    ],
)
def test_every_spelling_of_bounds_gives_the_same_box(spell, n):
    low, high = np.array([0.0, -3, 1])[:n], np.array([INF, 5, 2])[:n]
    assert pairs_read(spell(low, high), n) == list(zip(low, high, strict=True))


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (2, 3)], [(0, 1), (2, 3)]),
        ((np.array([0, 1]), np.array([2, 3])), [(0, 2), (1, 3)]),
        (([0, 0], [1, 1]), [(0, 1), (0, 1)]),
        (([0, -1], [1, 2]), [(0, 1), (-1, 2)]),
        (((0, None), (0, None)), [(0, INF), (0, INF)]),
        (([0, 1], 4), [(0, 4), (1, 4)]),
        ([(0, None)], [(0, INF), (0, INF)]),
    ],
)
def test_plain_bounds_on_two_variables_give_no_warning(bounds, expected):
    assert pairs_read(bounds, 2) == expected


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (((0, 1), (0, 1)), [(0, 0), (1, 1)]),
        ([[0, 1], [2, 3]], [(0, 2), (1, 3)]),
        (((0, 1), (-1, 5)), [(0, 1), (-1, 5)]),
        (((0, 0), (None, 2)), [(0, INF), (0, 2)]),
        (np.array([[0, 1], [2, 3]]), [(0, 1), (2, 3)]),
    ],
)
def test_ambiguous_bounds_say_how_they_were_read(bounds, expected):
    with pytest.warns(UserWarning, match="To be explicit") as caught:
        assert pairs_read(bounds, 2) == expected
    assert "{:g} <= x[0] <= {:g}".format(*expected[0]) in str(caught[0].message)


@pytest.mark.parametrize(
    "bounds", [[(0, 1)] * 4, [(0, 1), (0, 1), (0,)], (0, 1, 2), 5, "01", [(1, 0)] * 3, []]
)
def test_malformed_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match=r"[Bb]ounds must"):
        pairs_read(bounds, 3)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("copies", [1, 200])
def test_an_infinite_right_hand_side_switches_its_row_off(form, copies):
    A, b = form([[1.0, 2], [1, 1]] * copies), np.array([INF, 2] * copies)
    result = solve(lambda x: (x - 5).square().sum(), [0, 0], A_ub=A, b_ub=b)
    assert result.converged and result.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    assert result.multipliers.view(-1, 2).sum(0).tolist() == pytest.approx([0, 8], abs=1e-4)
    assert b[0] == INF and A.sum() == 5 * copies

    x = torch.full((2,), 5.0, requires_grad=True)
    AMPD([x], constraints=[LinearInequality(x, A, b)])
    assert x.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(("kind", "b"), [("eq", INF), ("ub", -INF), ("ub", math.nan)])
def test_a_right_hand_side_that_nothing_meets_is_refused(kind, b):
    with pytest.raises(ValueError, match=f"b_{kind} must be finite"):
        region_from_arrays(2, CPU, **{f"A_{kind}": [1, 1], f"b_{kind}": b})


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", object])
def test_pandas_input_may_have_nullable_dtypes_but_no_missing_entry(dtype):
    A = pd.DataFrame([[1, 1, 0], [0, 1, 1]], columns=NAMES).astype(dtype)
    b, x0 = pd.Series([1, 0]).astype(dtype), pd.Series([1, 0, 1], NAMES).astype(dtype)
    region, _ = read_problem(x0, A_eq=A, b_eq=b)
    assert region.residual(torch.tensor([1.0, 2, 4]).double()).tolist() == [2, 6]
    A.iloc[0, 0] = pd.NA
    with pytest.raises(ValueError, match="A_eq must be finite"):
        read_problem(x0, A_eq=A, b_eq=b)


@pytest.mark.parametrize("name", [None, "x0", "A_eq", "A_ub", "b_ub", "lower", "upper"])
def test_labels_in_different_orders_are_reported(name):
    given = {
        "x0": pd.Series(0.0, NAMES),
        "A_eq": pd.Series(1.0, NAMES),
        "A_ub": pd.DataFrame(np.eye(2, 3), ["first", "second"], NAMES),
        "b_ub": pd.Series(1.0, ["first", "second"]),
        "lower": pd.Series(0.0, NAMES),
        "upper": pd.Series(1.0, NAMES),
    }

    def read(lower, upper, **others):
        return read_problem(**others, b_eq=1, bounds=(lower, upper))[0]

    if name is None:
        assert read(**given).rows == 3
    else:
        with pytest.warns(UserWarning, match="different orders") as caught:
            read(**given | {name: given[name].T.iloc[::-1].T})
        assert name in str(caught[0].message)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
@pytest.mark.parametrize("rows", [2, 300])
@pytest.mark.long(quick=2)
def test_the_default_dtype_and_device_change_nothing(dtype, rows):
    A = scipy.sparse.csr_array(np.random.default_rng(0).normal(size=(rows, 5)))
    z = torch.arange(5.0).double()

    def use():
        region = region_from_arrays(5, CPU, A_ub=A, b_ub=0.7, bounds=[(-0.1, None)] * 5)
        found = region.project(z)
        return region.nearest(z), region.tangent(z[None], found.face), region.norm

    expected = use()
    torch.set_default_dtype(dtype)
    try:
        with torch.device("meta"):
            found = use()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, atol=0, rtol=0)
