"""Tasks that are rare, late, idle, unlabelled or badly scaled."""

import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from training import KINDS, batch, build, differentiate, flat, same, train

from torch_ampd import AMPD

pytestmark = pytest.mark.filterwarnings("error")
both_ways = pytest.mark.parametrize("kind", ["lazy", "own backward"])


def error_of_b(kind, calls, steps=150, clip=None):
    """`calls(losses, step)` lists the dicts to differentiate. Returns b's held-out loss."""
    model, optimizer = build(kind, constraints=[], refresh_every=None)
    for i in range(steps):
        optimizer.zero_grad()
        x = torch.randn(64, 4).double()
        for losses in calls(lambda x=x: model(x), i):
            differentiate(optimizer, losses)
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        optimizer.step()
    return model(torch.randn(2000, 4).double())["b"].item()


def times(name, factor):
    def calls(forward, i):
        losses = forward()
        return [losses | {name: factor(i) * losses[name]}]

    return calls


@pytest.fixture(scope="module")
def undisturbed():
    return error_of_b("lazy", lambda forward, _: [forward()])


@pytest.mark.parametrize("name", "ab")
@pytest.mark.parametrize(
    ("factor", "clip"),
    [
        (lambda i: 1e6 if i else 0, 1.0),
        (lambda i: 1e8 if i == 0 else 1, None),
        (lambda i: 1e8 if i < 8 else 1, None),
        (lambda i: 1e8 if i in (10, 33, 61) else 1, None),
        (lambda i: 1e6 if i > 40 else 1, 1.0),
        (lambda i: 1e-6 if i > 40 else 1, None),
    ],
    ids=["late start", "first outlier", "early outliers", "outliers", "jump", "drop"],
)
@pytest.mark.long(quick=3)
def test_no_history_of_scale_starves_a_task(undisturbed, name, factor, clip):
    assert error_of_b("lazy", times(name, factor), clip=clip) < 2 * undisturbed


@both_ways
@pytest.mark.long(quick=1)
def test_a_task_is_measured_whichever_call_brings_it(kind, undisturbed):
    def calls(scale):
        return lambda forward, _: [{"a": scale * forward()["a"]}, {"b": forward()["b"] / scale}]

    errors = [error_of_b(kind, calls(scale)) for scale in (1.0, 1e5)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)
    assert errors[0] < 2 * undisturbed


@pytest.mark.parametrize("absent", [lambda x: 0 * x, lambda x: x.expand(3)[:0].mean()])
def test_a_rare_task_is_weighted_up_however_it_is_absent(absent):
    def rare(edit):
        return lambda losses, i: losses | {"b": losses["b"] if i % 7 == 3 else edit(losses["b"])}

    model, optimizer = build("lazy")
    result = train(model, optimizer, range(60), rare(lambda _: None))
    same(train(*build("lazy"), range(60), rare(absent)), result, 1e-10)
    assert optimizer.diagnostics.weights[1] > 0.2


@pytest.mark.parametrize(
    "idle", [lambda h: (h.abs() - 2).relu().mean(), lambda h: h.mean().clamp(min=5)]
)
def test_an_idle_task_is_not_probed_in_every_step(idle):
    model, optimizer = build("lazy", refresh_every=10)
    passes = []

    def edit(losses, i):
        return losses | {"idle": idle(model.trunk(batch(optimizer, i)))}

    train(model, optimizer, range(30), edit)
    model.trunk[0].weight.register_hook(lambda g: passes.append(1))
    train(model, optimizer, range(30, 70), edit)
    assert 0 <= len(passes) - (40 + 4 * 3) <= 2  # A surprising norm is probed again.


def test_an_idle_task_that_wakes_is_balanced_at_once():
    def run(scale):
        return train(*build("lazy"), edit=lambda x, i: x | {"b": scale * (i > 26) * x["b"]})

    same(run(1e7), run(1.0), 1e-9)


MEANS = {
    "ignored labels": lambda out, y: cross_entropy(out, y),
    "selection": lambda out, y: cross_entropy(out, y, reduction="none")[y >= 0].mean(),
    "mask": lambda out, y: cross_entropy(out, y, reduction="sum") / (y >= 0).sum(),
    "weighted mask": lambda out, y: (
        3 * ((out[:, 0] - 1).square() * (y >= 0)).sum() / (y >= 0).sum()
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.long(quick=4)
def test_a_mean_over_no_labels_sits_out(kind, mean):
    def run(leave_out):
        model, optimizer = build(kind)

        def edit(losses, i):
            labels = torch.full((16,), -100 if i % 3 == 0 else 1)
            loss = MEANS[mean](model.trunk(batch(optimizer, i)), labels)
            return losses | {"c": None if leave_out and i % 3 == 0 else loss}

        # The line search takes a task that comes and goes for a change of problem.
        return train(model, optimizer, [0, 3, 6] if kind == "full batch" else range(30), edit)

    same(run(False), run(True), 1e-10)


def test_the_value_leaves_out_an_empty_mean_but_not_a_fault():
    x = torch.ones(2, requires_grad=True)
    optimizer = AMPD([x])
    assert optimizer.combine([x.sum(), x[:0].mean()]).item() == 2
    assert optimizer.combine([x[:0].mean()]).isnan()
    assert optimizer.combine([x.sum(), x[0] * math.nan]).isnan()


def test_a_batch_with_no_labels_at_all_changes_nothing():
    model, optimizer = build("lazy")
    before = train(model, optimizer)
    train(model, optimizer, [0], lambda x, _: {k: v.expand(2)[:0].mean() for k, v in x.items()})
    same(flat(model), before)


def test_weights_that_overflow_after_a_jump_do_not_stop_the_run():
    model, optimizer = build("lazy", torch.float32, refresh_every=1000)
    train(model, optimizer, range(25), lambda x, _: x | {"b": 1e-15 * x["b"]})
    with pytest.warns(RuntimeWarning, match="Skipped a step"):
        train(model, optimizer, range(25, 45), lambda x, _: x | {"b": 1e30 * x["b"]})
    assert optimizer.diagnostics.step >= 40


def test_a_rare_task_is_learnt_as_well_as_by_adam_beside_an_easy_one():
    def error(make):
        torch.manual_seed(0)
        trunk = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh())
        easy, rare = nn.Linear(32, 1), nn.Linear(32, 1)
        optimizer = make(nn.ModuleList([trunk, easy, rare]).parameters(), lr=1e-2)
        mix = getattr(optimizer, "combine", sum)

        def losses(x):
            targets = (x[:, :1] + x[:, 1:2]).sin(), x[:, 2:3] * x[:, 3:4]
            return list(map(nn.functional.mse_loss, (easy(z := trunk(x)), rare(z)), targets))

        for i in range(600):
            optimizer.param_groups[0]["lr"] = 1e-2 * min(1, 3 * (1 - i / 600))
            optimizer.zero_grad()
            mix(losses(torch.randn(64, 8))[: 2 if i % 10 == 1 else 1]).backward()
            optimizer.step()
        return losses(torch.randn(4000, 8))[1]

    assert error(AMPD) < 1.25 * error(torch.optim.Adam)
