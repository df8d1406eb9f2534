"""Tasks whose gradients rise and fall for reasons of their own, and the share that each gets."""

import math

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

from benchmarks.quality._training import Run, train
from torch_ampd import AMPD, Balancer, Limit

pytestmark = pytest.mark.filterwarnings("error")
both_optimizers = pytest.mark.parametrize("kind", ["AMPD", "Balancer"])


def trained(kind, params, losses, steps, lr, **options):
    """Returns each step's scalars. The kind "sum" is Adam on the plain sum."""
    if kind == "AMPD":
        optimizer = ours = AMPD(params, lr, **options)
    else:
        optimizer = torch.optim.Adam(params, lr, betas=(0.9, 0.99), fused=True)
        ours = Balancer(optimizer, **options) if kind == "Balancer" else None
    scheduler, records = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    for step in range(steps):
        optimizer.zero_grad()
        (ours.combine(losses(step)) if ours else sum(losses(step).values())).backward()
        optimizer.step()
        scheduler.step()
        records.append(ours.diagnostics.scalars() if ours and step % 10 == 9 else None)
    return [record for record in records if record]


def beside_a_small_data_set(kind, scale=1.0):
    torch.manual_seed(0)
    pool = torch.randn(2100, 16)
    labels = (pool[:, :4].sum(1) + torch.randn(len(pool)) > 0).float()
    net = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 2))

    def losses(rows, count):
        x = torch.randn(count, 16)
        return {
            "large": mse_loss(net(x)[:, 0], x[:, 5].sin() + 0.3 * torch.randn(count)),
            "small": scale * binary_cross_entropy_with_logits(net(pool[rows])[:, 1], labels[rows]),
        }

    records = trained(
        kind, net.parameters(), lambda _: losses(torch.randint(100, (32,)), 32), 800, 1e-2
    )
    test = losses(slice(100, None), 4000)
    return test["large"].item(), test["small"].item() / scale, records


@both_optimizers
@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.long(quick=1)
def test_a_memorised_task_fades(kind, scale):
    large, small, records = beside_a_small_data_set(kind, scale)
    plain_large, plain_small, _ = beside_a_small_data_set("sum")
    assert large < 1.1 * plain_large
    assert small < 1.5 * plain_small
    assert records[-1]["share/small"] < 0.05
    assert scale * records[-1]["factors/small"] < 5 * records[-1]["factors/large"]


def mean_share(records, name):
    late = records[len(records) // 2 :]
    return sum(record[f"share/{name}"] for record in late) / len(late)


@both_optimizers
@pytest.mark.parametrize("shared_noise", [0.0, 3.0], ids=["independent", "opposed by chance"])
@pytest.mark.long(quick=1)
def test_a_task_that_was_steep_at_the_start_keeps_its_share(kind, shared_noise):
    """As a detector's class loss is. Where one direction has most noise, cosines are near ±1."""
    torch.manual_seed(0)
    x = torch.zeros(200, requires_grad=True)

    def losses(step):
        slopes = torch.randn(4, 200) / 200**0.5
        slopes[:, 0] += shared_noise * torch.randn(4)
        slopes[0] *= 1 + 100 * 0.9**step
        values = 1 + 0.1 * torch.randn(4) + slopes @ (x - x.detach())
        return dict(zip("abcd", values, strict=True))

    assert mean_share(trained(kind, [x], losses, 600, 1e-3), "a") > 1 / 8  # Half an equal one.


@both_optimizers
@pytest.mark.parametrize("fall", [10, 200])
def test_a_gradient_that_falls_between_probes_has_its_share_after_the_next(kind, fall):
    """Its loss moves as before, so that is neither a burst nor the end of the task."""
    torch.manual_seed(0)
    x = torch.zeros(4, requires_grad=True)

    def losses(step):
        slopes = torch.tensor([fall if step < 25 else 1.0, 1, 1, 1])
        return dict(zip("abcd", 1 + 0.05 * torch.randn(4) + slopes * (x - x.detach()), strict=True))

    for record in trained(kind, [x], losses, 100, 1e-3, pull=math.inf)[4:]:
        assert record["factors/a"] == pytest.approx(record["factors/b"], rel=0.2)


@both_optimizers
def test_the_shares_are_those_of_the_gradient(kind):
    x = torch.zeros(3, requires_grad=True)
    optimizer = AMPD([x]) if kind == "AMPD" else torch.optim.SGD([x], 0.1)
    ours = optimizer if kind == "AMPD" else Balancer(optimizer)
    ours.preference = {"a": 3}
    ours.combine({"a": 1e3 * x[0] + 1, "b": 1e-2 * x[1] + 1, "count": torch.tensor(4.0)}).backward()
    gradient = x.grad.clone()
    optimizer.step()
    shares = {tag: x for tag, x in ours.diagnostics.scalars().items() if tag.startswith("share/")}
    a, b, _ = (gradient / gradient.sum()).tolist()
    assert shares == pytest.approx({"share/a": a, "share/b": b})
    assert a == pytest.approx(0.75)


@both_optimizers
@pytest.mark.parametrize("extra_passes", [True, False])
def test_a_loss_that_grows_restless_between_probes_has_its_factor_lowered(kind, extra_passes):
    """Near a minimum, sixteen times the noise means four times the gradient."""
    x = torch.zeros(2, requires_grad=True)

    def losses(step):
        noise = torch.tensor([0.16 if 210 <= step < 300 else 0.01, 0.01]) * (-1) ** step
        return dict(zip("ab", 1 + noise + x - x.detach(), strict=True))

    options = {"refresh_every": 100, "extra_passes": extra_passes, "pull": math.inf}
    records = trained(kind, [x], losses, 300, 1e-3, **options)
    before, after = (records[i]["factors/b"] / records[i]["factors/a"] for i in (19, -1))
    assert (before, after) == pytest.approx((1, 4), rel=0.05)


@both_optimizers
@pytest.mark.long(quick=1)
def test_a_task_that_was_flat_at_the_start_does_not_take_over_a_conflict(kind):
    """As an equation's residual is, in a new network."""
    x = torch.zeros(8, requires_grad=True)

    def losses(step):
        slopes = torch.eye(8)[:6]
        slopes[0] = -min(1e-3 * 1.1**step, 1.0) * slopes[1]
        return dict(zip("abcdef", 1 + slopes @ (x - x.detach()), strict=True))

    records = trained(kind, [x], losses, 200, 1e-3, pull=math.inf, refresh_every=1)
    assert mean_share(records, "a") == pytest.approx(1.5 / (1.5 + 5 * 0.9), abs=0.01)


def test_a_task_with_no_preference_makes_no_other_fade():
    torch.manual_seed(0)
    x = torch.zeros(3, requires_grad=True)

    def losses(step):
        slopes = torch.tensor([1.0, max(0.95**step, 0.08), max(0.95**step, 0.02)])
        values = 1 + slopes * (0.01 * torch.randn(3) + x - x.detach())
        return dict(zip(["idle", "a", "b"], values, strict=True))

    options = {"preference": {"idle": 0}, "pull": math.inf, "refresh_every": 1}
    records = trained("AMPD", [x], losses, 400, 1e-3, **options)
    assert mean_share(records, "b") == pytest.approx(0.5, abs=0.05)


@both_optimizers
@pytest.mark.long(quick=1)
def test_a_task_of_coin_flips_gets_less_of_the_gradient_than_a_real_one(kind):
    trunk = nn.Sequential(nn.Linear(16, 64), nn.GELU(), nn.Linear(64, 64))
    model = nn.ModuleList([trunk, nn.Linear(64, 8), nn.Linear(64, 2)])

    def losses(_):
        x = torch.randn(32, 16)
        features, labels = trunk(x), (x[:, :8] + torch.randn(32, 8)).argmax(1)
        flips = cross_entropy(model[2](features), torch.randint(2, (32,)))
        return {"real": cross_entropy(model[1](features), labels), "flips": flips}

    assert mean_share(trained(kind, model.parameters(), losses, 400, 1e-3), "flips") < 0.5


@both_optimizers
def test_the_shares_count_the_limits(kind):
    x = torch.zeros(2, requires_grad=True)

    def losses(_):
        return {"task": (x - 2).square().sum(), "size": x @ x}

    records = trained(kind, [x], losses, 200, 0.02, constraints=[Limit("size", upper=0.5)])
    assert records[-1]["share/task"] + records[-1]["share/size"] == pytest.approx(1)
    assert mean_share(records, "size") == pytest.approx(0.5, abs=0.1)  # At rest the two cancel.


@pytest.mark.long
def test_a_physics_informed_network_learns_its_boundary_and_its_equation():
    outcome = train(Run("helmholtz", steps=1500, batch=128, method="ampd", lr=0.03, seed=1))
    assert outcome.test[0] < 1.7  # In per cent.
