import itertools
import math

import numpy as np
import pytest
import torch
from numpy.linalg import norm
from torch.optim import lr_scheduler
from training import (
    MINIBATCH,
    STEPS,
    batch,
    build,
    differentiate,
    flat,
    optimizer_for,
    same,
    take_step,
    train,
)

from torch_ampd import AMPD, LinearEquality

pytestmark = pytest.mark.filterwarnings("error")
both_paths = pytest.mark.parametrize("kind", MINIBATCH)


def nearest_in_hull(points, target):
    """By trying every face, with none of the product's code."""
    best = None
    for size in range(1, len(points) + 1):
        for face in map(np.array, itertools.combinations(points, size)):
            steps = np.linalg.lstsq((face[1:] - face[0]).T, target - face[0], rcond=None)[0]
            found = face[0] + steps @ (face[1:] - face[0])
            inside = (steps >= 0).all() and steps.sum() <= 1
            if inside and (best is None or norm(found - target) < norm(best - target)):
                best = found
    return best


@pytest.mark.parametrize("a", [0.05, 0.4])
@pytest.mark.parametrize("kind", ["eager", "own backward"])
def test_without_its_additions_the_step_is_the_papers_at_steady_state(kind, a):
    """The twin chooses α and γ = μ, keeps x and v, and projects for the implicit dual update."""
    rng = np.random.default_rng(0)
    centres, A, b = rng.normal(size=(3, 6)), rng.normal(size=(2, 6)), rng.normal(size=2)
    y, mu, t = torch.tensor(rng.normal(size=6) * 5, requires_grad=True), 0.5, 1 / (1 + a)
    beta = t - t**2 + t**3
    plain = {"pull": 0, "normalize": False, "precondition": False, "refresh_every": 1}
    plain |= {"lr": (1 - t) ** 2 / (1 - beta) / mu, "betas": (beta, 0.99)}
    optimizer = optimizer_for(kind, [y], constraints=[LinearEquality(y, A, b)], **plain)
    null = np.eye(6) - np.linalg.pinv(A) @ A
    x = v = y.detach().numpy().copy()
    for _ in range(30):
        take_step(optimizer, lambda: (y - torch.tensor(centres)).square().sum(1) / 2)
        point = (x + a * v) / (1 + a)
        s, p = a / (mu + mu * a), mu * (v - x) / a + mu * (point - x)
        v = x + s * (p - nearest_in_hull((point - centres) @ null, p))
        x = (x + a * v) / (1 + a)
        np.testing.assert_allclose(y.detach(), (x + a * v) / (1 + a), atol=1e-10)
    assert optimizer.diagnostics.alpha == pytest.approx(a)


@pytest.mark.parametrize("beta", [0.0, 0.5, 0.9])
def test_lr_is_the_steady_step_of_each_entry_as_in_adam(beta):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = AMPD([x], lr=0.01, betas=(beta, 0.99))
    for _ in range(150):
        before = x.detach().clone()
        optimizer.step(lambda: [x @ x.new_tensor([1e3, -5, 20])] * 2)
    same(x.detach() - before, x.new_tensor([-0.01, 0.01, -0.01]), 1e-6)


@both_paths
@pytest.mark.parametrize("scale", [1e-9, 1e3, 1e9])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
@pytest.mark.long(quick=4)
def test_the_scale_of_a_loss_has_no_effect(kind, scale, dtype, tolerance):
    scaled = train(*build(kind, dtype), edit=lambda losses, _: losses | {"b": scale * losses["b"]})
    same(scaled, train(*build(kind, dtype)), tolerance)


@both_paths
def test_lr_zero_stops_at_once(kind):
    model, optimizer = build(kind, constraints=[], weight_decay=0.1)
    before = train(model, optimizer)
    optimizer.param_groups[0]["lr"] = 0.0
    same(train(model, optimizer), before)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.05, total_steps=100),
        lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.05, step_size_up=10),
        lambda o: lr_scheduler.LambdaLR(o, lambda i: min(i / 10, 1)),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 90),
    ],
)
def test_schedulers(schedule):
    model, optimizer = build("lazy")
    scheduler, before = schedule(optimizer), sum(model(batch(optimizer, 0)).values())
    for i in range(90):
        train(model, optimizer, [i])
        scheduler.step()
    assert sum(model(batch(optimizer, 0)).values()) < 0.7 * before
    assert optimizer.diagnostics.feasibility < 1e-12


def test_groups_have_their_own_rate_and_decoupled_decay():
    a, b, c = (torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in range(3))
    groups = [{"params": [a]}, {"params": [b], "lr": 0.3}, {"params": [c], "weight_decay": 0.5}]
    AMPD(groups, lr=0.1).step(lambda: [(a + b + c).sum()] * 2)
    same(1 - b, 3 * (1 - a), 1e-12)
    same(a - c, torch.full_like(a, 0.1 * 0.5), 1e-12)


@pytest.mark.parametrize("kind", ["eager", "lazy"])
@pytest.mark.long(quick=1)
def test_preference_chooses_the_trade_off(kind):
    def distance_to_first(preference):
        x = torch.tensor([0.0, 3.0], requires_grad=True)
        optimizer = AMPD(
            [x], 0.02, preference=preference, refresh_every=1 if kind == "eager" else 5
        )
        ends = torch.tensor([[-1.0, 0], [1, 0]])
        for _ in range(400):
            optimizer.step(lambda: (x - ends + 0.5 * torch.randn(2, 2)).square().sum(1))
        return x[0].item() + 1

    assert (
        distance_to_first([4, 1]) < distance_to_first(None) - 0.3 < distance_to_first([1, 4]) - 0.6
    )


@both_paths
def test_a_private_parameter_follows_its_task_whatever_the_weight(kind):
    model, optimizer = build(kind, preference={"a": 1, "b": 0}, pull=math.inf)
    before = flat(model.heads["b"])
    train(model, optimizer)
    assert optimizer.diagnostics.weights.tolist() == [1, 0]
    assert (flat(model.heads["b"]) - before).abs().max() > 0.1


@both_paths
def test_a_zero_gradient_sits_out(kind):
    def sometimes(absent):
        return lambda losses, i: absent(losses) if i % 4 == 3 else losses

    zero = train(*build(kind), edit=sometimes(lambda losses: losses | {"b": 0 * losses["b"]}))
    same(zero, train(*build(kind), edit=sometimes(lambda losses: {"a": losses["a"]})), 1e-12)


@pytest.mark.parametrize("kind", ["eager", "lazy"])
@pytest.mark.long(quick=1)
def test_a_task_that_reaches_zero_neither_stalls_nor_disturbs_the_others(kind):
    x = torch.tensor([1.0, 0.0], requires_grad=True)
    optimizer = AMPD([x], 0.02, refresh_every=1 if kind == "eager" else 5)
    for _ in range(900):
        optimizer.step(lambda: [(-20 * x[0]).exp() * 1e9, (x[1] - 10).square()])
    assert x[1].item() == pytest.approx(10, abs=0.1)


@both_paths
@pytest.mark.parametrize("by_task", [False, True])
@pytest.mark.long(quick=3)
def test_calls_add_up_to_one_step(kind, by_task):
    """With fixed weights, which a part of a batch cannot change."""
    fixed = {"normalize": False, "pull": math.inf}
    (model, optimizer), whole = build(kind, **fixed), build(kind, **fixed)
    train(model, optimizer, [0]), train(*whole, [0])
    for i in range(STEPS):
        optimizer.zero_grad()
        x = batch(optimizer, i)
        for key, half in zip("ab", x.chunk(2), strict=True):
            halved = {k: loss / 2 for k, loss in model(half).items()}
            differentiate(optimizer, {key: model(x)[key]} if by_task else halved)
        optimizer.step()
    same(flat(model), train(*whole), 1e-10)


def test_most_steps_take_one_backward_pass():
    model, optimizer = build("lazy", refresh_every=20)
    passes = []
    model.trunk[0].weight.register_hook(lambda g: passes.append(1))
    train(model, optimizer, range(20))
    assert len(passes) == 3 * 20
    rechecks = 0
    for step in range(20, 120):
        surprised = sum(
            own.scale.surprised for own in optimizer._core.tasks.history.gradients.values()
        )
        passes.clear()
        train(model, optimizer, [step])
        assert len(passes) == 1 + (surprised if step % 20 else 2)  # Those are probed again.
        rechecks += surprised
    assert rechecks < 5


def test_memory_is_two_tensors_a_parameter():
    model, optimizer = build("eager", constraints=[])
    train(model, optimizer, edit=lambda losses, _: torch.stack(list(losses.values())))
    for p in model.parameters():
        assert sorted(t.numel() for t in optimizer.state[p].values()) == [1, p.numel(), p.numel()]


@both_paths
def test_stationarity_is_the_norm_of_a_convex_combination_of_raw_gradients(kind):
    model, optimizer = build(kind, constraints=[], normalize=False)
    train(model, optimizer, range(27))
    losses = model(batch(optimizer, 27))
    rows = [
        torch.cat(
            [
                g.flatten()
                for g in torch.autograd.grad(
                    loss, list(model.parameters()), retain_graph=True, materialize_grads=True
                )
            ]
        )
        for loss in losses.values()
    ]
    train(model, optimizer, [27])
    record = optimizer.diagnostics
    assert record.stationarity == pytest.approx((record.weights @ torch.stack(rows)).norm().item())


@both_paths
def test_zeroing_through_the_model_or_not_at_all_is_the_same(kind):
    expected = train(*build(kind))
    ways = [lambda m: m.zero_grad(), lambda m: m.zero_grad(set_to_none=False)]
    for clear in ways + [lambda m: 0] * (kind == "own backward"):
        model, optimizer = build(kind)
        for i in range(STEPS):
            clear(model)
            differentiate(optimizer, model(batch(optimizer, i)))
            optimizer.step()
        same(flat(model), expected)


@both_paths
def test_a_closure_may_call_backward_itself(kind):
    model, optimizer = build(kind)

    def closure(i):
        optimizer.zero_grad()
        losses = model(batch(optimizer, i))
        differentiate(optimizer, losses)
        return losses

    for i in range(STEPS):
        optimizer.step(lambda i=i: closure(i))
    same(flat(model), train(*build(kind)))


def test_plain_backward_trains_as_one_task_and_says_so():
    model, optimizer = build("eager")
    with pytest.warns(RuntimeWarning, match="optimizer.backward"):
        for i in range(5):
            optimizer.zero_grad()
            sum(model(batch(optimizer, i)).values()).backward()
            optimizer.step()
    same(flat(model), train(*build("eager"), range(5), lambda x, _: [sum(x.values())]), 1e-12)


def test_habits_that_would_lose_gradients_are_reported():
    model, optimizer = build("eager")
    train(model, optimizer, [0])
    with pytest.warns(RuntimeWarning, match="no backward call"):
        optimizer.step()
    model(batch(optimizer, 0))["a"].backward()
    with pytest.raises(ValueError, match=r"Call optimizer\.backward"):
        optimizer.step()
    with pytest.warns(RuntimeWarning, match="discarding gradients"):
        optimizer.backward(model(batch(optimizer, 0)))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lr": -1}, ValueError, "lr must be a finite number >= 0, got -1"),
        ({"lr": "1e-3"}, TypeError, "lr must be a real number"),
        ({"refresh_every": 0}, ValueError, "refresh_every must be an integer >= 1"),
        ({"betas": (0.9, 1)}, ValueError, "below 1"),
        ({"preference": [1, -1]}, ValueError, r"preference\[1\]"),
        ({"preference": [0, 0]}, ValueError, "positive entry"),
        ({"preference": [1, 1, 1]}, ValueError, "3 entries"),
        ({"preference": {"a": 0, "b": 0}}, ValueError, "positive entry"),
        ({"constraints": [None]}, TypeError, "constraints must be a list"),
        ({"process_group": "gloo"}, TypeError, "process_group"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        train(*build("eager", **options), [0])


@both_paths
def test_a_gradient_that_jumps_past_the_range_of_its_squares_is_still_followed(kind):
    model, optimizer = build(kind, torch.float32)
    before = model(batch(optimizer, 0, torch.float32))["b"]
    train(model, optimizer, range(150), lambda x, i: x | {"b": x["b"] * (1e8 if i else 1e-15)})
    assert model(batch(optimizer, 0, torch.float32))["b"] < 0.7 * before


def test_a_gradient_normal_to_the_constraints_sits_out():
    x = torch.full((4,), 0.25, requires_grad=True)
    optimizer = AMPD([x], constraints=[LinearEquality(x, [1, 1, 1, 1], 1)])
    optimizer.step(lambda: [x[0], x @ x])
    assert optimizer.diagnostics.weights.tolist() == [1, 0]


def test_a_task_on_its_own_parameters_takes_no_weight_from_the_others():
    shared, own = (torch.zeros(2, requires_grad=True) for _ in range(2))
    optimizer = AMPD([shared, own], 0.05, pull=0)
    for _ in range(60):
        optimizer.step(lambda: [-shared[0], -shared[1], (own - 1).square().sum()])
    assert shared.min() > 1
    assert optimizer.diagnostics.weights[2].item() == pytest.approx(1 / 3)


def test_a_step_at_an_exact_solution_is_counted():
    x = torch.zeros(1, requires_grad=True)
    optimizer = AMPD([x])
    for _ in range(30):
        optimizer.step(lambda: [(x - 1).square(), (x + 1).square()])
    assert (x.item(), optimizer.diagnostics.step, optimizer.diagnostics.kkt) == (0, 30, 0)
