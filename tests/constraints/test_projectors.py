"""The in-place projectors, against the float64 region."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_ampd import Bounds, FixedSum, LinearEquality, LinearInequality
from torch_ampd._constraints.projectors import RowProjector, choose_projector
from torch_ampd._parameters.blocks import ParameterBlock, read_norms
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._parameters.general_projector import make_projector

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]
KINDS = ["box", "sums", "simplex", "capped", "ragged", "rows"]
SHAPES = [((7,), 0), ((5, 33), 1), ((9, 4), 0), ((3, 4, 2, 5), (1, 2, 3)), ((3, 4, 2, 5), (0, 2))]


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def build(kind, shape, dim, dtype, scale=1.0):
    """A projector, and the same constraints as a region."""
    x = (scale * torch.randn(shape)).to(dtype)
    if x.ndim == 4 and torch.rand(()) < 0.5:
        x = x.contiguous(memory_format=torch.channels_last)
    params = [x.requires_grad_()]
    sides = [torch.rand(shape).where(torch.rand(shape) < 0.7, math.inf) for _ in range(2)]
    if kind == "rows":
        params += [torch.randn(3).to(dtype).requires_grad_()] * (x.ndim != 2)
        A = torch.randn(3, sum(p.numel() for p in params)) * torch.tensor([[1e-3], [1], [1e3]])
        layout = FlatParameters(params, [LinearEquality(params, A, A[:, 0])])
        return RowProjector(params, layout.region.parts[0].block), layout
    constraints = {
        "box": [Bounds(x, -0.3, sides[1] if x.ndim == 2 else 0.7), Bounds(x, upper=0.5)],
        "sums": [FixedSum(x, torch.randn(shape).sum(dim), dim)],
        "simplex": [FixedSum(x, 1.0, dim), Bounds(x, 0.0)],
        "capped": [FixedSum(x, 0.5, dim), Bounds(x, -0.1, 0.2)],
        "ragged": [FixedSum(x, 0.0, dim), Bounds(x, -sides[0], sides[1])],
    }[kind]
    return choose_projector(params, constraints), FlatParameters(params, constraints, strict=True)


def start(projector):
    projector.move_to(projector.start() or projector.params)


def check_projection(projector, layout, dual=None):
    dtype = projector.params[0].dtype
    wide = torch.promote_types(dtype, torch.float32)
    velocities = [torch.randn(p.shape, dtype=wide) for p in projector.params]
    x, velocity = layout.read(), layout.read(velocities)
    found = layout.region.project(x)
    result = projector.project_(velocities, [v.clone() for v in velocities], dual)
    rounding = max(torch.finfo(dtype).eps, 1e-11) * (1 + x.abs().max())
    assert (layout.read() - found.point).abs().max() < 8 * rounding
    assert torch.equal(layout.region.clip(layout.read()), layout.read())
    assert projector.violation().item() == pytest.approx(
        layout.region.violation(layout.read()).item(), rel=1e-3, abs=1e-10
    )
    return velocities, velocity, found, result


@given(
    st.sampled_from(KINDS),
    st.sampled_from(SHAPES),
    st.sampled_from(DTYPES),
    st.sampled_from([1e-3, 1.0, 100.0]),
    st.integers(0, 999),
)
@pytest.mark.parametrize("iterates", [True, False])
def test_points_and_tangents_are_the_regions(iterates, kind, shape, dtype, scale, seed):
    torch.manual_seed(seed)
    projector, layout = build(kind, *shape, dtype, scale)
    projector.iterates = iterates
    dual = None
    for _ in range(2):  # The second starts warm.
        dual = check_projection(projector, layout, dual)[-1].dual
        for p in projector.params:
            p.add_(torch.randn_like(p), alpha=0.1)

    gradients = [torch.randn_like(p.float() if p.itemsize < 4 else p) for p in projector.params]
    g = layout.read(gradients)
    along, normal = projector.split(gradients)
    along = layout.read(along)
    assert (0 if normal is None else normal.norm().item()) == pytest.approx(
        (g - along).norm().item(), abs=1e-4
    )
    assert torch.equal(layout.read(gradients), g)
    A = torch.autograd.functional.jacobian(layout.region.residual, g) if kind != "box" else g[:0]
    expected = g - torch.linalg.pinv(A) @ (A @ g) if len(A) else g
    torch.testing.assert_close(along, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("iterates", [True, False])
@pytest.mark.parametrize("shape", [*SHAPES, ((300, 128), 1)])
@pytest.mark.parametrize("kind", ["box", "simplex", "capped", "ragged"])
def test_velocity_is_kept_along_the_face(kind, shape, iterates):
    projector, layout = build(kind, *shape, torch.float64, 0.2)
    projector.iterates = iterates
    velocities, before, found, result = check_projection(projector, layout)
    expected = layout.region.tangent(before[None], found.face)[0]
    torch.testing.assert_close(layout.read(velocities), expected, atol=1e-8, rtol=0)
    assert result.allowed.item() == pytest.approx(expected.norm().item(), abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_from_afar_is_feasible_and_a_second_start_moves_nothing(kind, dtype):
    projector, layout = build(kind, (5, 33), 1, dtype, 1e3)
    start(projector)
    x = layout.read()
    assert (layout.region.nearest(x) - x).norm() < 1e-12 + 4 * torch.finfo(dtype).eps * x.norm()
    assert projector.start() is None
    assert torch.equal(layout.read(), x)
    if kind == "simplex":
        assert x.min() > 0


@pytest.mark.parametrize(("kind", "shape"), [*((k, (6, 50)) for k in KINDS), ("rows", (300, 301))])
def test_violations_do_not_drift(kind, shape, request):
    projector, layout = build(kind, shape, 1, torch.float32, 0.1)
    (x,), pushes = projector.params, 1e-3 * torch.randn(17, *shape)
    pushes = [projector.split([push])[0][0] for push in pushes - pushes.mean(0)]
    start(projector)
    for i in range(100_000 if request.config.getoption("--long") else 500):
        x.add_(pushes[i % len(pushes)])
        projector.project_()
    distance = (layout.region.nearest(layout.read()) - layout.read()).norm()
    assert distance < 2 * torch.finfo(x.dtype).eps * x.norm()


@pytest.mark.parametrize("n", [7, 500, 1000, 100_003])
@pytest.mark.parametrize("value", [0.1, 0.37, 1 / 3, 7e5])
def test_long_rows_of_equal_terms_stay_accurate_and_a_normal_gradient_vanishes(n, value):
    x = torch.full((n,), value, requires_grad=True)
    layout = FlatParameters([x], [LinearEquality(x, torch.ones(n), 2 * n * value)])
    rows = RowProjector([x], layout.region.parts[0].block)
    for projector in rows, choose_projector([x], [FixedSum(x, 2 * n * value)]):
        x.fill_(value)
        block = ParameterBlock(0, 0, [x], projector)
        assert read_norms({block: block.direction([x])})[0][block] == 0
        projector.project_()
        assert projector.violation() < 8 * torch.finfo(x.dtype).eps * n * value


@pytest.mark.parametrize("kind", ["box", "sums", "simplex", "ragged"])
def test_kept_scratch_memory_changes_no_result(kind, monkeypatch):
    results = []
    for many in (2**18, 1):
        monkeypatch.setattr("torch_ampd._constraints.projectors.base._MANY_ENTRIES", many)
        torch.manual_seed(0)
        projector, layout = build(kind, (3, 4, 2, 5), (1, 2, 3), torch.float64)
        for _ in range(2):
            velocity, gradient = torch.randn(2, 3, 4, 2, 5, dtype=torch.float64)
            projector.params[0].add_(velocity, alpha=0.1)
            along, _ = projector.split([gradient])
            allowed = projector.project_([velocity], along).allowed
        results.append([layout.read(), velocity, along, allowed])
    torch.testing.assert_close(*results)


def test_a_settled_simplex_never_sorts(monkeypatch):
    projector, _ = build("simplex", (300, 128), 1, torch.float32, 0.01)
    start(projector)
    monkeypatch.delattr("torch_ampd._constraints.projectors.bounded_sums._sorted_threshold")
    (x,), drift = projector.params, torch.randn(300, 128)
    dual = None
    for _ in range(50):
        x.add_(drift + torch.randn_like(x), alpha=1e-3)
        dual = projector.project_(dual=dual).dual
    assert (x.double().sum(1) - 1).abs().max() < 5e-7


@pytest.mark.parametrize("precision", ["highest", "medium"])
@pytest.mark.parametrize("row", range(20))
def test_large_rows_are_corrected_whichever_one_is_broken(row, precision, many_rows):
    projector, A = many_rows
    (x,) = projector.params
    x.add_(A[row], alpha=1e-5)
    torch.set_float32_matmul_precision(precision)
    try:
        projector.project_()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert projector.violation() < 1e-3  # It was 0.14.
    assert torch.backends.mkldnn.enabled


@pytest.fixture(scope="module")
def many_rows():
    x, A = torch.randn(14_001, requires_grad=True), torch.randn(20, 14_001)
    projector = make_projector([x], [LinearEquality(x, A, 1.0)])
    start(projector)
    return projector, A


@pytest.mark.parametrize("kind", ["box", "sums", "simplex", "rows"])
def test_no_value_is_read_from_an_accelerator(kind):
    """A tensor on the meta device has no values, so reading one raises."""
    x = torch.empty(4, 6, device="meta", requires_grad=True)
    box, sums = Bounds(x, 0.0, torch.full((6,), 2.0)), FixedSum(x, 1.0, 0)
    if kind == "rows":
        projector = RowProjector([x], LinearEquality(x, torch.randn(2, 24), 0).factored_system())
    else:
        projector = choose_projector([x], {"box": [box], "sums": [sums]}.get(kind, [box, sums]))
    along, _ = projector.split([torch.empty_like(x)])
    found = projector.project_([torch.empty_like(x)], along)
    assert along[0].is_meta and (found.allowed is None) == (kind in ("sums", "rows"))


def test_other_blocks_are_left_to_the_region():
    x = torch.zeros(3, 4, requires_grad=True)
    for constraints in (
        [FixedSum(x, 1.0, 0), FixedSum(x, 0.75, 1)],
        [LinearInequality(x, torch.ones(12), 1.0)],
        [FixedSum(x, 5.0, 1), Bounds(x, 0, 1)],
    ):
        assert choose_projector([x], constraints) is None
    with pytest.raises(ValueError, match="feasible set is empty"):
        choose_projector([x], [Bounds(x, lower=torch.arange(4)), Bounds(x, upper=2)])
