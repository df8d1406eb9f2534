"""`kkt/relative` on least squares, whose tasks pull toward different points."""

import pytest
import torch
from training import KINDS, build, optimizer_for, through_a_file, train

from torch_ampd import AMPD, Bounds, FixedSum, Limit

SIZE, BATCH = 20, 16
CONSTRAINTS = {
    None: lambda x: [],
    "equality": lambda x: [FixedSum(x, 0.5)],
    "bounds": lambda x: [Bounds(x, -0.2, 0.2)],
    "limit": lambda x: [Limit("size", upper=0.1)],
    "impossible": lambda x: [Limit("size", upper=-1.0)],
}


def noisy_run(steps=250, lr=0.03, tasks=2, constraint=None, decay=False, scales=(1, 1), **options):
    """The curve of `AMPD`. `scales` multiply the first loss and the combined one."""
    generator = torch.Generator().manual_seed(0)
    size = options.pop("size", SIZE)
    goals = torch.randn(tasks + 1, size, generator=generator) / size**0.5
    goals = goals[1:] + goals[0]
    x = torch.zeros(size, requires_grad=True)
    optimizer, curve = AMPD([x], lr, constraints=CONSTRAINTS[constraint](x), **options), []
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - decay * step / steps)
        inputs = torch.randn(size, BATCH, generator=generator)
        errors = (x - goals) @ inputs + torch.randn(tasks, BATCH, generator=generator)
        losses = {str(i): loss for i, loss in enumerate(errors.square().mean(1))}
        losses["0"] = scales[0] * losses["0"]
        if constraint in ("limit", "impossible"):
            losses["size"] = (x @ inputs).square().mean()
        optimizer.zero_grad()
        (scales[1] * optimizer.combine(losses)).backward()
        optimizer.step()
        if step % 10 == 0:
            curve.append(optimizer.diagnostics.relative_kkt)
    return curve


@pytest.mark.parametrize(
    "options",
    [
        {"tasks": 1},
        {"tasks": 3, "decay": True, "constraint": "equality"},
        {"constraint": "bounds", "weight_decay": 1.0},
        {"constraint": "limit"},
    ],
    ids=str,
)
@pytest.mark.long(quick=2)
def test_it_falls_through_the_noise(options):
    curve = noisy_run(**options)
    assert curve[0] == 1
    assert curve[-1] < 0.15


@pytest.mark.parametrize("lr", [0.0, 1e-5])
def test_it_stays_up_when_nothing_is_learned(lr):
    assert min(noisy_run(lr=lr)) > 0.6


@pytest.mark.filterwarnings("ignore:.*cannot be met")
def test_it_stays_up_while_a_limit_is_violated():
    assert noisy_run(150, constraint="impossible")[-1] > 0.3


def test_it_is_free_of_scales():
    assert noisy_run(60, scales=(1e4, 1e-3)) == pytest.approx(noisy_run(60), rel=0.01)


@pytest.mark.parametrize(("lr", "converges"), [(0.05, True), (1e-12, False)])
def test_a_sample_of_a_large_tensor_tells_the_same(lr, converges):
    """At the lower rate the steps are lost to rounding, which must not pass for rest."""
    generator = torch.Generator().manual_seed(0)
    x = torch.ones(100, 100, requires_grad=True)
    optimizer = AMPD([x], lr)
    for _ in range(150):
        optimizer.step(lambda: [(x - torch.randn(100, 100, generator=generator)).square().sum()])
    found = optimizer.diagnostics.relative_kkt
    assert found < 0.15 if converges else found > 0.8


def test_a_gradient_that_the_sample_misses_does_not_pass_for_converged():
    x = torch.zeros(10**6, requires_grad=True)
    optimizer = AMPD([x])
    optimizer.step(lambda: [x[12_345]])
    assert "kkt/relative" not in optimizer.diagnostics.scalars()


def exact_run(kind, steps, scale=1.0, bounded=False, **options):
    x = torch.zeros(SIZE, dtype=torch.float64, requires_grad=True)
    noise = torch.randn(3, SIZE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    goals, curvatures = noise[0] + 0.2 * noise[1:], torch.logspace(0, -1, SIZE, dtype=torch.float64)
    constraints = [FixedSum(x, 1.0), *([Bounds(x, -1.0)] if bounded else [])]
    optimizer, curve = optimizer_for(kind, [x], constraints=constraints, **options), []
    for _ in range(steps):
        optimizer.step(lambda: ((x - goals).square() @ curvatures) * x.new_tensor([scale, 1]))
        curve.append(optimizer.diagnostics.relative_kkt)
    return curve


@pytest.mark.parametrize(
    ("kind", "steps", "options", "end"),
    [("full batch", 25, {"bounded": True}, 1e-3), ("published", 80, {"L": 2.0}, 0.05)],
)
def test_it_falls_with_exact_gradients(kind, steps, options, end):
    curve = exact_run(kind, steps, **options)
    assert curve[0] == pytest.approx(1)
    assert curve[-1] < end


@pytest.mark.parametrize(("bounded", "factor"), [(False, 1 + 1e-6), (True, 2)])
def test_it_is_free_of_scales_with_exact_gradients(bounded, factor):
    plain, scaled = (exact_run("full batch", 4, scale, bounded) for scale in (1.0, 1e6))
    assert 1e-3 < plain[1] < 1
    assert all(
        a / factor - 1e-6 <= b <= a * factor + 1e-6 for a, b in zip(plain, scaled, strict=True)
    )


@pytest.mark.parametrize("kind", [KINDS[1], *KINDS[3:]])
def test_a_resumed_run_continues_every_curve(kind):
    model, optimizer = build(kind)
    train(model, optimizer, range(22))
    saved = through_a_file([model.state_dict(), optimizer.state_dict()])
    twin, resumed = build(kind)
    twin.load_state_dict(saved[0])
    resumed.load_state_dict(saved[1])
    for step in range(22, 27):
        train(model, optimizer, [step])
        train(twin, resumed, [step])
        assert resumed.diagnostics.scalars() == optimizer.diagnostics.scalars()
    assert optimizer.diagnostics.relative_kkt < 1


def test_it_starts_again_when_parameters_are_thawed():
    model, optimizer = build("lazy", constraints=[])
    model.trunk.requires_grad_(False)
    train(model, optimizer, range(60))
    assert optimizer.diagnostics.relative_kkt < 0.8
    model.trunk.requires_grad_(True)
    train(model, optimizer, range(60, 68))
    assert optimizer.diagnostics.relative_kkt > 0.8
