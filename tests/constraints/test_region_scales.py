"""The verdict on a set, and the points found in it, do not depend on how it is written."""

import numpy as np
import pytest
import scipy.sparse
import torch
from test_region import CPU, random_polytope

from torch_ampd import AMPD, Bounds, FixedSum, LinearEquality
from torch_ampd._constraints.region import EmptyRegionError, region_from_arrays


def rescaled(rng, arrays, units):
    """The same set for the variables units · x, with each row multiplied by up to 1e±8."""
    result = {"bounds": tuple(side * units for side in arrays["bounds"])}
    for kind in ("eq", "ub"):
        factors = 10 ** rng.uniform(-8, 8, len(arrays[f"b_{kind}"]))
        result[f"A_{kind}"] = factors[:, None] * arrays[f"A_{kind}"] / units
        result[f"b_{kind}"] = factors * arrays[f"b_{kind}"]
    return result


def with_rows(arrays, A, b):
    return arrays | {"A_ub": np.r_[arrays["A_ub"], A], "b_ub": np.r_[arrays["b_ub"], b]}


@pytest.mark.parametrize("seed", range(12))
def test_loose_rows_and_the_scales_of_rows_leave_the_projection_alone(seed):
    rng, n = np.random.default_rng(seed), 3 + seed
    arrays = random_polytope(rng, n, seed % 3, n, degenerate=seed % 2)
    loose = with_rows(arrays, rng.normal(size=(6, n)), [1e5, 1e10, 1e13, 1e20, 1e200, np.inf])
    unit, z = 10 ** rng.uniform(-8, 8), torch.tensor(3 * rng.normal(size=(3, n)))
    found = region_from_arrays(n, CPU, **rescaled(rng, loose, unit)).project(z * unit)
    assert found.solved.all()
    expected = region_from_arrays(n, CPU, **arrays).nearest(z)
    torch.testing.assert_close(found.point / unit, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long(quick=2)
def test_a_feasible_point_is_found_in_any_units(seed):
    rng, n = np.random.default_rng(seed), 6
    arrays, units = random_polytope(rng, n, seed % 3, 4, seed % 2), 10 ** rng.uniform(-8, 8, n)
    region = region_from_arrays(n, CPU, **rescaled(rng, arrays, units))
    x = region.nearest(torch.tensor(3 * rng.normal(size=n) * units)) / torch.tensor(units)
    assert region_from_arrays(n, CPU, **arrays).violation(x) < 1e-9 * x.norm()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long(quick=1)
def test_an_empty_set_is_refused_in_any_units(seed):
    rng = np.random.default_rng(seed)
    arrays, units = random_polytope(rng, 5, 1, 2, False), 10 ** rng.uniform(-8, 8, 5)
    opposed = -arrays["A_ub"].sum(0), rng.normal(size=5)
    empty = with_rows(arrays, opposed, [-arrays["b_ub"].sum() - 0.01, 1e20])
    with pytest.raises(EmptyRegionError):
        region_from_arrays(5, CPU, **rescaled(rng, empty, units))


@pytest.mark.parametrize("seed", range(10))
def test_no_equality_is_lost_or_gained_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, units = rng.normal(size=(4, 5)), 10 ** rng.uniform(-8, 8, 5)
    A = np.r_[A, A[:1] + A[1:2]]
    b = A @ rng.normal(size=5)
    region = region_from_arrays(5, CPU, A_eq=A / units, b_eq=b)
    assert region.duals == 4
    x = region.nearest(torch.zeros(5).double()).numpy() / units
    np.testing.assert_allclose(A @ x, b, atol=1e-9)


def test_rounding_in_place_of_a_zero_entry_is_no_variable_in_other_units():
    assert region_from_arrays(2, CPU, A_eq=[[1, 0], [1, 1e-17]], b_eq=1).duals == 1


def test_sparse_rows_in_any_units_are_met():
    n = 300
    units = 10 ** np.random.default_rng(0).uniform(-8, 8, n)
    pairs = scipy.sparse.eye(n - 1, n, k=1).tolil()
    pairs[:, 0] = -1
    A = pairs.tocsr() @ scipy.sparse.diags(1 / units)
    x = region_from_arrays(n, CPU, A_ub=A, b_ub=-1).nearest(torch.tensor(units))
    assert (A @ x.numpy()).max() < -1 + 1e-9


@pytest.mark.parametrize("zero", [0.1 + 0.2 - 0.3, 3e-13, np.float32(3e-8)])
@pytest.mark.parametrize(
    "arrays",
    [
        lambda zero: {"A_eq": [[1, -1], [-2, 2]], "b_eq": zero},
        lambda zero: {"A_eq": [0, 0], "b_eq": zero},
        lambda zero: {"A_eq": [1, 1], "b_eq": -zero, "bounds": (0, None)},
        lambda zero: {"A_ub": [[1, -1], [-1, 1]], "b_ub": -zero},
        lambda zero: {"A_eq": scipy.sparse.csr_array([[1, -1], [-1, 1]] * 150), "b_eq": zero},
    ],
)
def test_a_b_that_is_zero_up_to_rounding_is_no_contradiction(arrays, zero):
    found = region_from_arrays(2, CPU, **arrays(zero)).project(torch.zeros(2).double())
    assert found.solved and not found.point.any()


@pytest.mark.parametrize("rows", [lambda x, b: LinearEquality(x, [1, 1], b), FixedSum])
def test_optimizers_accept_such_a_b_too(rows):
    x = torch.ones(2, requires_grad=True)
    AMPD([x], constraints=[rows(x, 0.3 - 0.2 - 0.1), Bounds(x, 0)])
    assert x.abs().max() < 1e-12


def test_a_tiny_b_that_can_be_met_is_met():
    region = region_from_arrays(2, CPU, A_eq=[1, 1], b_eq=2e-15, bounds=(0, None))
    x = region.nearest(torch.zeros(2).double())
    assert x.tolist() == pytest.approx([1e-15, 1e-15], rel=1e-12, abs=0)
