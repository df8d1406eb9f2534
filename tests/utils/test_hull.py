import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ampd import project_onto_hull
from torch_ampd._utils.simplex import solve_simplex_qp

KINDS = ["generic", "equal", "parallel", "zero", "low rank", "mixed scales", "integer"]


def make_points(rng, kind, batch, m, n):
    points = rng.normal(size=(batch, m, n))
    if kind == "equal":
        points[:, m // 2 :] = points[:, :1]
    elif kind == "parallel":
        points = points[:, :1] * rng.normal(size=(batch, m, 1))
    elif kind == "zero":
        points[:, ::2] = 0
    elif kind == "low rank":
        points = rng.normal(size=(batch, m, 2)) @ rng.normal(size=(batch, 2, n))
    elif kind == "mixed scales":
        points *= 10.0 ** rng.uniform(-9, 9, size=(batch, m, 1))
    elif kind == "integer":
        points = points.round()
    return torch.tensor(points)


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from(KINDS),
    st.sampled_from([1, 2, 3, 4, 7, 20, 64]),
    st.sampled_from([1, 2, 5, 80]),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.sampled_from([0.0, 0.3, 1e4]),
)
def test_no_vertex_lies_beyond_the_projection(seed, kind, m, n, scale, distance):
    rng = np.random.default_rng(seed)
    points = scale * make_points(rng, kind, 6, m, n)
    target = scale * distance * torch.tensor(rng.normal(size=(6, n)))
    projection, weights = project_onto_hull(points, target)

    assert (weights >= 0).all()
    assert (weights.sum(-1) - 1).abs().max() < 1e-14
    lengths = points.norm(dim=-1)
    used = (weights * lengths).sum(-1, keepdim=True) + lengths.amin(-1, keepdim=True)
    beyond = ((points - projection[:, None]) * (target - projection)[:, None]).sum(-1)
    assert (beyond <= 1e-11 * (lengths + used) * (used + target.norm(dim=-1, keepdim=True))).all()


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(2, 12), st.integers(1, 6))
def test_qp_with_a_linear_term_outside_the_range_has_no_duality_gap(seed, kind, m, n):
    rng = np.random.default_rng(seed)
    points = make_points(rng, kind.replace("mixed scales", "generic"), 8, m, n)
    H, q = points @ points.mT, torch.tensor(rng.normal(size=(8, m)))
    weights = solve_simplex_qp(H, q, start=torch.tensor(rng.normal(size=(8, m))))
    gradient = (H @ weights[..., None])[..., 0] + q
    assert (weights >= 0).all()
    assert ((weights * gradient).sum(-1) - gradient.amin(-1)).max() < 1e-11


@pytest.mark.parametrize("kind", KINDS[:5])
@pytest.mark.parametrize(("m", "n"), [(2, 3), (3, 5), (9, 4), (64, 10)])
def test_matches_cvxpylayers(kind, m, n):
    points = make_points(np.random.default_rng(m), kind, 2, m, n)
    target = 2 * torch.randn(2, n, dtype=torch.float64)
    expected, _ = project_onto_hull(points, target, backend="cvxpylayers")
    torch.testing.assert_close(project_onto_hull(points, target)[0], expected, atol=1e-6, rtol=0)


def test_cvxpylayers_gradients_match_differences_of_the_exact_backend():
    points = torch.randn(4, 5, dtype=torch.float64, requires_grad=True)
    target = torch.randn(5, dtype=torch.float64, requires_grad=True)
    probe, d_points, d_target = (torch.randn_like(t) for t in (target, points, target))
    (project_onto_hull(points, target, backend="cvxpylayers")[0] @ probe).backward()

    def value(h):
        return project_onto_hull(points + h * d_points, target + h * d_target)[0] @ probe

    slope = (points.grad * d_points).sum() + target.grad @ d_target
    assert slope.item() == pytest.approx(((value(1e-6) - value(-1e-6)) / 2e-6).item(), rel=1e-3)


def test_opposite_gradients_of_very_different_size_cancel():
    projection, weights = project_onto_hull([[1e9], [-1e-9]], [0])
    assert abs(projection.item()) < 1e-24
    assert weights[0].item() == pytest.approx(1e-18, rel=1e-12, abs=0)


def test_broadcasts_and_keeps_the_dtype():
    points, target = torch.randn(2, 1, 3, 4), torch.randn(5, 4)
    projection, weights = project_onto_hull(points, target)
    assert (projection.shape, weights.shape) == ((2, 5, 4), (2, 5, 3))
    assert projection.dtype == weights.dtype == torch.float32
    torch.testing.assert_close(projection[1, 3], project_onto_hull(points[1, 0], target[3])[0])


@pytest.mark.parametrize(
    ("points", "target", "backend", "message"),
    [
        ([[1, 2]], [1], "torch", r"got \(1, 2\) and \(1,\)"),
        (torch.ones(2, 3, 4), torch.ones(5, 4), "torch", "broadcast"),
        ([[np.nan]], [1], "torch", "points must be finite"),
        (torch.ones(513, 1), [1], "torch", "at most 512"),
        ([[1]], [1], "scs", "backend must be"),
    ],
)
def test_bad_input(points, target, backend, message):
    with pytest.raises(ValueError, match=message):
        project_onto_hull(points, target, backend=backend)


class OnAppleGpu(torch.Tensor):
    """A CPU tensor that says it is on MPS."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    device = torch.device("mps")


class NoFloat64OnAppleGpu(torch.overrides.TorchFunctionMode):
    """Moves to MPS do nothing but refuse float64, as torch does."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.to and torch.device("mps") in args[1:]:
            dtype = args[2] if len(args) > 2 else args[0].dtype
            assert dtype != torch.float64
            return args[0].to(dtype)
        return func(*args, **(kwargs or {}))


def test_a_list_target_sends_no_float64_to_an_apple_gpu():
    points = torch.eye(2).as_subclass(OnAppleGpu)
    with NoFloat64OnAppleGpu():
        projection, weights = project_onto_hull(points, [1.0, 0.5])
    assert projection.dtype == weights.dtype == torch.float32
    assert projection.tolist() == [0.75, 0.25]


def test_the_default_device_is_not_used():
    points = make_points(np.random.default_rng(0), "low rank", 20, 12, 3)
    with torch.device("meta"):
        found = project_onto_hull(points, [0.1, 0, 0])
    torch.testing.assert_close(found, project_onto_hull(points, [0.1, 0, 0]))
