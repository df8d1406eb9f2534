"""The numbers of `Diagnostics.scalars`, against gradients taken by hand."""

import math

import pytest
import torch
from torch import nn
from training import batch, build, optimizer_for, train

from torch_ampd import AMPD, Limit


def linear_losses(x, *rows):
    return {name: x @ x.new_tensor(row) for name, row in zip("abcdef", rows, strict=False)}


@pytest.mark.parametrize("kind", ["eager", "full batch", "published"])
def test_gradient_norms_and_conflict(kind):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = optimizer_for(kind, [x])
    optimizer.step(lambda: linear_losses(x, [2, 0, 0], [-30, 40, 0], [0, 1, 1]))
    found = optimizer.diagnostics.scalars()
    expected = {
        "gradient_norm/a": 2,
        "gradient_norm/b": 50,
        "gradient_norm/c": 2**0.5,
        "cosine/a vs b": -0.6,
        "cosine/a vs c": 0,
        "cosine/b vs c": 0.8 / 2**0.5,
        "conflict/a": 0.6,
        "conflict/b": 0.6,
        "conflict/c": 0,
    }
    assert {tag: found[tag] for tag in expected} == pytest.approx(expected, abs=1e-6)
    assert {type(value) for value in found.values()} == {float}


def test_many_tasks_have_no_pairs():
    x = torch.zeros(6, requires_grad=True)
    optimizer = AMPD([x])
    optimizer.step(lambda: linear_losses(x, *torch.eye(6).tolist()))
    prefixes = [tag.split("/")[0] for tag in optimizer.diagnostics.scalars()]
    assert (prefixes.count("conflict"), prefixes.count("cosine")) == (6, 0)


@pytest.mark.parametrize("kind", ["lazy", "own backward"])
def test_the_factors_in_a_plain_sum_give_the_same_gradient(kind):
    def rescaled(losses, _):
        return losses | {"b": 1000 * losses["b"]}

    model, optimizer = build(kind, lr=0.0, constraints=[])
    train(model, optimizer, range(23), rescaled)
    found, losses = optimizer.diagnostics.scalars(), rescaled(model(batch(optimizer, 22)), 22)
    plain = sum(found[f"factors/{task}"] * loss for task, loss in losses.items())
    params = list(model.parameters())
    torch.testing.assert_close(list(torch.autograd.grad(plain, params)), [p.grad for p in params])


@pytest.mark.parametrize("dies_at", [0, 3])
def test_a_dead_trunk_is_plain_to_see(dies_at):
    model, optimizer = build("eager", constraints=[])
    model.trunk[2] = nn.ReLU()
    if dies_at:
        train(model, optimizer, range(dies_at))
        assert optimizer.diagnostics.trunk_alive == 1
        assert 0.1 < optimizer.diagnostics.trunk_share < 1
    nn.init.constant_(model.trunk[0].bias, -100)
    train(model, optimizer, range(dies_at, 5))
    found = optimizer.diagnostics.scalars()
    assert (found["trunk/alive"], found["trunk/gradient_share"]) == (0, 0)
    assert all(map(math.isfinite, found.values()))


@pytest.mark.parametrize("groups", [1, 4, 11])
def test_a_limit_shows_its_worst_group(groups):
    """Group 0 is too low. The others are larger, and inside or absent."""
    x = torch.zeros(groups, requires_grad=True)
    offsets = torch.tensor([-2.0, math.nan, *[4.0] * 9][:groups])
    optimizer = AMPD([x], lr=1e-12, constraints=[Limit("gap", -1.0, 5.0)])
    for _ in range(12):
        optimizer.step(lambda: {"task": x.sum(), "gap": (x + offsets).squeeze()})
    found = optimizer.diagnostics.scalars()
    assert found["limits/gap"] == -2
    assert found["multipliers/gap"] == optimizer.diagnostics.multipliers["gap"][0] < 0
    each = {tag: value for tag, value in found.items() if tag.startswith("limits/gap/")}
    few = {"limits/gap/0": -2, "limits/gap/2": 4, "limits/gap/3": 4}
    assert each == (few if groups == 4 else {})
    assert "loss/gap" not in found
