import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ampd._constraints.region import EmptyRegionError, region_from_arrays

CPU = torch.device("cpu")


def random_polytope(rng, n, equalities, inequalities, degenerate):
    """A set that holds `inside`, which is a degenerate vertex if asked."""
    inside = rng.normal(size=n)

    def margin(size):
        return rng.uniform(size=size) * (rng.uniform(size=size) > 0.5 * degenerate)

    A_eq, A_ub = rng.normal(size=(equalities, n)), rng.normal(size=(inequalities, n))
    if degenerate:
        A_eq = np.vstack([A_eq, A_eq[:1] * 1e3]).round()
        A_ub = np.vstack([A_ub, A_ub[:2], -A_ub[:1]]).round()
    lower = np.where(rng.uniform(size=n) < 0.8, inside - margin(n), -np.inf)
    upper = np.where(rng.uniform(size=n) < 0.5, inside + margin(n), np.inf)
    b_ub = A_ub @ inside + margin(len(A_ub))
    return {
        "A_eq": A_eq,
        "b_eq": A_eq @ inside,
        "A_ub": A_ub,
        "b_ub": b_ub,
        "bounds": (lower, upper),
    }


def cvxpy_distance(z, A_eq, b_eq, A_ub, b_ub, bounds):
    x = cp.Variable(len(z), bounds=list(bounds))
    rows = [A_eq @ x == b_eq] if A_eq.shape[0] else []
    rows += [A_ub @ x <= b_ub] if A_ub.shape[0] else []
    cp.Problem(cp.Minimize(cp.sum_squares(x - z)), rows).solve(solver="CLARABEL")
    return np.linalg.norm(x.value - z)


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.integers(1, 25),
    st.integers(0, 4),
    st.sampled_from([0, 1, 5, 40]),
    st.booleans(),
    st.sampled_from([0.1, 3.0, 100.0]),
)
def test_projection_matches_cvxpy(seed, n, equalities, inequalities, degenerate, distance):
    rng = np.random.default_rng(seed)
    arrays = random_polytope(rng, n, equalities, inequalities, degenerate)
    region = region_from_arrays(n, CPU, **arrays)
    z = torch.tensor(distance * rng.normal(size=(4, n)))
    found = region.project(z)

    assert found.solved.all()
    assert region.violation(found.point).max() < 1e-7
    reached = (found.point[0] - z[0]).norm().item()
    assert reached == pytest.approx(cvxpy_distance(z[0].numpy(), **arrays), rel=1e-5, abs=1e-3)
    force = region.adjoint(region.multipliers(found.dual))
    torch.testing.assert_close(region.clip(z - force), found.point, atol=1e-7, rtol=0)


@pytest.mark.parametrize("softness", [0.0, 0.3])
@pytest.mark.parametrize("inequalities", [0, 3])
def test_tangent_is_the_derivative_of_the_projection(softness, inequalities):
    arrays = random_polytope(np.random.default_rng(1), 12, 2, inequalities, False)
    region = region_from_arrays(12, CPU, **arrays | ({} if inequalities else {"bounds": None}))
    z, directions = torch.randn(12).double(), torch.randn(3, 12).double()
    found = region.project(z, softness=softness)
    moved = region.project(z + 1e-6 * directions, softness=softness).point
    tangent = region.tangent(directions, found.face, softness)
    torch.testing.assert_close((moved - found.point) / 1e-6, tangent, atol=1e-7, rtol=0)


def test_a_long_sparse_chain_of_inequalities_gives_isotonic_regression():
    n = 2000
    differences = scipy.sparse.eye(n - 1, n) - scipy.sparse.eye(n - 1, n, k=1)
    region = region_from_arrays(n, CPU, A_ub=differences, b_ub=0)
    z = torch.linspace(0, 20, n, dtype=torch.float64) + torch.randn(n)
    expected = scipy.optimize.isotonic_regression(z.numpy()).x
    np.testing.assert_allclose(region.nearest(z).numpy(), expected, atol=1e-9)


@pytest.mark.parametrize(
    "arrays",
    [
        {"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 2.001]},
        {"A_eq": [[0, 0]], "b_eq": 1},
        {"A_eq": [1, 1], "b_eq": 1, "bounds": (0, 0.499999)},
        {"A_ub": [[1, 2], [-1, -2]], "b_ub": [1, -1.00001]},
        {"A_eq": [1, -1], "b_eq": 0, "A_ub": [1, 1], "b_ub": -1, "bounds": (0, None)},
        {"A_eq": scipy.sparse.csr_array(np.ones((300, 2))), "b_eq": np.arange(300)},
    ],
)
@pytest.mark.long(quick=3)
def test_an_empty_set_is_refused(arrays):
    with pytest.raises(EmptyRegionError, match="empty"):
        region_from_arrays(2, CPU, **arrays)


def test_a_set_of_one_point_is_not_empty():
    region = region_from_arrays(4, CPU, A_eq=[1, 1, 1, 1], b_eq=1, bounds=(0, 0.25))
    torch.testing.assert_close(
        region.nearest(torch.randn(4).double()), torch.full((4,), 0.25).double()
    )
