import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from training import STEP_KINDS, optimizer_for, same

from torch_ampd import AMPD, Bounds, FixedSum, LinearEquality, LinearInequality

FEASIBLE = STEP_KINDS[:3]  # These keep every iterate on the constraints.
A = np.array([[1.0, 2, 0, -1, 0, 1], [0, 1, 1, 1, -2, 0]])
B = np.array([1.0, -2])
CENTRES = torch.tensor([[3.0, -1, 2, 0, 1, -2], [1, 2, -2, 1, 0, 3]]).double()


def run(kind, make, steps=25, shape=(2, 3)):
    x = torch.linspace(-1, 1, 6, dtype=torch.float64).view(shape).clone().requires_grad_()
    optimizer = optimizer_for(kind, [x], constraints=make(x))
    for _ in range(steps):
        optimizer.step(lambda: (x.flatten() - CENTRES).square().sum(1))
    return x.detach()


@pytest.mark.parametrize("kind", STEP_KINDS)
@pytest.mark.parametrize(
    ("matrix", "rhs"),
    [
        (A.tolist(), B.tolist()),
        (A.astype(int), B.astype(int)[:, None]),
        (torch.tensor(A).half(), torch.tensor(B).float()),
        (scipy.sparse.csr_matrix(A), B),
        (scipy.sparse.coo_array(A.astype(int)), B),
        (torch.tensor(A).to_sparse(), B),
        (A[::-1], B[::-1]),
    ],
)
@pytest.mark.long(quick=6)
def test_every_form_of_a_matrix_gives_the_same_run(kind, matrix, rhs):
    clean = run(kind, lambda x: [LinearEquality(x, A, B)])
    same(run(kind, lambda x: [LinearEquality(x, matrix, rhs)]), clean, 1e-9)


@pytest.mark.parametrize("kind", FEASIBLE)
@pytest.mark.parametrize("mix", [[[1e6, 0], [0, 1e-6]], [[1, 0], [0, 1], [1, 1], [0, 0]]])
@pytest.mark.long(quick=3)
def test_scaled_and_redundant_rows_give_the_same_run(kind, mix):
    clean = run(kind, lambda x: [LinearEquality(x, A, B)])
    same(run(kind, lambda x: [LinearEquality(x, mix @ A, mix @ B)]), clean, 1e-9)


def test_a_row_made_redundant_in_float32_adds_no_constraint():
    rows, point = torch.randn(2, 6), torch.randn(6)
    more = torch.cat([rows, 0.3 * rows[:1] + 0.7 * rows[1:]])
    clean = run("eager", lambda x: [LinearEquality(x, rows, rows @ point)])
    same(run("eager", lambda x: [LinearEquality(x, more, more @ point)]), clean, 1e-5)


@pytest.mark.parametrize("kind", STEP_KINDS)
def test_several_constraints_on_a_tensor_act_together(kind):
    separate = run(kind, lambda x: [LinearEquality(x, a, b) for a, b in zip(A, B, strict=True)])
    same(separate, run(kind, lambda x: [LinearEquality(x, A, B)]), 1e-9)


@pytest.mark.parametrize("kind", STEP_KINDS)
@pytest.mark.parametrize("dim", [None, 0, -1, (0, 2)])
@pytest.mark.long(quick=5)
def test_fixed_sum_equals_its_matrix(kind, dim):
    shape = (2, 1, 3)
    basis = torch.eye(6).view(6, *shape)
    matrix = torch.stack([entry.sum(dim).flatten() for entry in basis], 1)
    value = torch.arange(len(matrix)).view(basis[0].sum(dim).shape)
    expected = run(kind, lambda x: [LinearEquality(x, matrix, value.flatten())], shape=shape)
    same(run(kind, lambda x: [FixedSum(x, value, dim)], shape=shape), expected, 1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FEASIBLE)
@pytest.mark.parametrize("lower", [0.0, 1e-3])
@pytest.mark.long(quick=3)
def test_rows_stay_on_the_simplex_where_entropy_is_evaluated(kind, lower):
    x, cost = torch.randn(5, 4, requires_grad=True), torch.randn(2, 5, 4)
    optimizer = optimizer_for(kind, [x], constraints=[FixedSum(x, 1, 1), Bounds(x, lower, 0.7)])

    def closure():
        assert lower <= x.double().min() <= x.double().max() <= 0.7
        same(x.detach().sum(1), torch.ones(5), 1e-6)
        return (cost * x).sum((1, 2)) + 0.05 * x.xlogy(x).sum()

    before = closure()
    for _ in range(60):
        optimizer.step(closure)
    assert closure().sum() < before.sum() - 1


@pytest.mark.parametrize("kind", FEASIBLE)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long(quick=1)
def test_all_kinds_together_reach_the_answer_of_cvxpy(kind, seed):
    rng = np.random.default_rng(seed)
    target, rows, inside = (
        2 * rng.normal(size=6),
        rng.normal(size=(4, 6)),
        rng.uniform(-0.5, 0.5, 6),
    )
    a, b = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    constraints = [
        LinearEquality([a, b], rows[0], rows[0] @ inside),
        LinearInequality([a, b], rows[1:], rows[1:] @ inside),
        FixedSum(a, inside[:3].sum()),
        Bounds([a, b], -1, 1),
    ]
    optimizer = optimizer_for(kind, [a, b], constraints=constraints)

    def closure():
        return [(torch.cat([a, b]) - torch.tensor(target)).square().sum()]

    for _ in range(40 if kind == "full batch" else 500):
        optimizer.step(closure)
    x = cp.Variable(6, bounds=[-1, 1])
    moved = rows @ (x - inside)
    wanted = [moved[0] == 0, moved[1:] <= 0, cp.sum(x[:3]) == inside[:3].sum()]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), wanted).solve(solver="CLARABEL")
    np.testing.assert_allclose(torch.cat([a, b]).detach(), x.value, atol=1e-3)
    assert max(optimizer.diagnostics.kkt, optimizer.kkt_residual(closure)) < 1e-2


@pytest.mark.parametrize("kind", FEASIBLE)
def test_a_frozen_tensor_in_a_constraint_stays_put(kind):
    a, b = torch.ones(2, requires_grad=True), torch.full((2,), 2.0)
    optimizer = optimizer_for(kind, [a, b], constraints=[LinearEquality([a, b], [1] * 4, 0)])
    for _ in range(10):
        optimizer.step(lambda: [(a[0] - 5).square(), (a[0] - 6).square()])
    assert b.tolist() == [2, 2]
    assert a[0] > -2
    assert a.sum().item() == pytest.approx(-4, abs=1e-5)


def test_weight_decay_keeps_the_constraints():
    x = torch.randn(6, requires_grad=True)
    optimizer = AMPD([x], 0.1, weight_decay=0.5, constraints=[LinearEquality(x, A, B)])
    for _ in range(30):
        optimizer.step(lambda: (x - CENTRES).square().sum(1))
        np.testing.assert_allclose(A @ x.detach().numpy(), B, atol=1e-6)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.long(quick=1)
def test_ten_thousand_sparse_rows_on_a_million_parameters(bounded):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((10_000, 1_000_000), density=2e-5, rng=rng, format="csr")
    x = torch.randn(1000, 1000, requires_grad=True)
    constraints = [LinearEquality(x, matrix, 0.1)] + [Bounds(x, -2, 2)] * bounded
    optimizer = AMPD([x], 0.01, constraints=constraints)
    before = x.square().mean()
    for _ in range(2):
        optimizer.step(lambda: [x.square().mean(), (x - 0.1).square().mean()])
    assert x.square().mean() < before
    assert np.abs(matrix @ x.detach().flatten().numpy() - 0.1).max() < 1e-5


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda x: LinearEquality(x, A.T, B), ValueError, r"shape \(rows, 6\).*Transpose"),
        (lambda x: LinearEquality(x, A, [1, 2, 3]), ValueError, r"b must .* shape \(2,\)"),
        (lambda x: LinearEquality(x, A * np.nan, B), ValueError, "A must be finite"),
        (lambda x: LinearInequality(x, A, -np.inf), ValueError, "b must be finite"),
        (lambda x: LinearEquality(x, [A[0], A[0]], B), ValueError, "contradict"),
        (lambda x: LinearEquality(x, [[1, 2], [3]], B), TypeError, "rectangular"),
        (lambda x: LinearEquality(x.clone(), A, B), ValueError, "does not hold"),
        (lambda x: LinearEquality([x, x], A, B), ValueError, "twice"),
        (lambda x: LinearEquality(torch.nn.Linear(2, 2), A, B), TypeError, "layer.weight"),
        (
            lambda x: LinearEquality(x, torch.ones(1).expand(10**5, 10**6), 0),
            ValueError,
            "4,096 rows.*sparse",
        ),
        (lambda x: FixedSum(x, 1, dim=2), ValueError, "dim must name"),
        (lambda x: FixedSum(x, [1, 2], dim=0), ValueError, r"shape of the sums, \(3,\)"),
        (lambda x: Bounds(x), ValueError, "both are None"),
        (lambda x: Bounds(x, 1, 0), ValueError, "lower <= upper"),
        (lambda x: Bounds(x, [0, 0]), ValueError, "lower must be a number"),
        (lambda x: [Bounds(x, 1), Bounds(x, None, 0)], ValueError, "empty"),
        (lambda x: [Bounds(x, 0), FixedSum(x, -1, 0)], ValueError, "empty"),
        (lambda x: [FixedSum(x, 1, 0), FixedSum(x, 1, 1)], ValueError, "contradict"),
    ],
)
@pytest.mark.parametrize("kind", ["eager", "full batch"])
def test_bad_constraints_are_refused_at_construction(kind, make, error, message):
    x = torch.ones(2, 3, requires_grad=True)
    with pytest.raises(error, match=message):
        optimizer_for(kind, [x], constraints=make(x))
    assert (x == 1).all()


def test_the_rows_of_a_constraint_lie_in_one_group():
    a, b = (torch.ones(3, requires_grad=True) for _ in range(2))
    with pytest.raises(ValueError, match="one parameter group"):
        AMPD([{"params": [a]}, {"params": [b]}], constraints=[LinearEquality([a, b], A, B)])
