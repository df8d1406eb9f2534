"""Limits that have tens of steps in which to act. Any warning is an error."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from limited import Fit, both_optimizers, bowl
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR

from torch_ampd import AMPD, Balancer, Limit, positive_rate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def soap(params):
    return pytest.importorskip("pytorch_optimizer").SOAP(params, 2e-2, weight_decay=0.0)


def muon(params):
    if not hasattr(torch.optim, "Muon"):
        pytest.skip("This torch has no Muon.")
    return torch.optim.Muon(params, 3e-2, weight_decay=0.0)


OPTIMIZERS = {
    "AMPD": None,
    "AdamW": lambda params: torch.optim.AdamW(params, 1e-2),
    "SGD": lambda params: torch.optim.SGD(params, 0.05, momentum=0.9),
    "SGD without momentum": lambda params: torch.optim.SGD(params, 0.3),
    "Muon": muon,
    "SOAP": soap,
}


def build(kind, params, limit, lr=1e-2):
    """The optimizer, and whatever has its `combine`."""
    if kind == "AMPD":
        return [AMPD(params, lr, constraints=[limit])] * 2
    optimizer = torch.optim.Adam(params, lr) if kind == "Balancer" else OPTIMIZERS[kind](params)
    return optimizer, Balancer(optimizer, constraints=[limit])


def train(optimizer, ours, schedule, batches, losses):
    for batch in batches:
        optimizer.zero_grad()
        ours.combine(losses(batch)).backward()
        optimizer.step()
        schedule.step()


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.long(quick=3)
def test_a_kl_budget_is_spent_and_kept_in_a_hundred_steps(kind):
    frozen = nn.Sequential(nn.Linear(16, 64, bias=False), nn.Tanh(), nn.Linear(64, 10, bias=False))
    net, x = copy.deepcopy(frozen), torch.randn(2000, 16)
    labels, before = (x @ torch.randn(16, 10)).argmax(1), frozen(x).detach().log_softmax(1)

    def losses(rows):
        now = net(x[rows]).log_softmax(1)
        kl = F.kl_div(now, before[rows], log_target=True, reduction="batchmean")
        return {"label": F.nll_loss(now, labels[rows]), "c": kl}

    optimizer, ours = build(kind, list(net.parameters()), Limit("c", upper=0.05))
    schedule = LambdaLR(optimizer, lambda t: min(t / 6, (100 - t) / 94))
    train(optimizer, ours, schedule, torch.randint(2000, (100, 16)), losses)
    found = losses(slice(None))
    assert 0.035 < found["c"] < 0.0575
    assert found["label"] < F.nll_loss(before, labels) - 0.3


@both_optimizers
@pytest.mark.long(quick=1)
def test_a_limit_that_is_switched_on_halfway_is_met(kind):
    group = torch.rand(8000) < 0.35
    x = torch.cat([torch.randn(8000, 6) + 0.25 * group[:, None], group[:, None].float()], 1)
    labels = (x[:, :6].sum(1) + torch.randn(8000) > 0.5).float()
    net, limit = nn.Sequential(nn.Linear(7, 16), nn.ReLU(), nn.Linear(16, 1)), Limit("c", -1, 1)

    def losses(rows):
        logits, own = net(x[rows])[:, 0], group[rows]
        gap = positive_rate(logits, own) - positive_rate(logits, ~own)
        return {"label": F.binary_cross_entropy_with_logits(logits, labels[rows]), "c": gap}

    optimizer, ours = build(kind, net.parameters(), limit)
    schedule = CosineAnnealingLR(optimizer, 400)
    train(optimizer, ours, schedule, torch.randint(8000, (200, 256)), losses)
    assert losses(slice(None))["c"] > 0.15
    limit.set(-0.03, 0.03)
    train(optimizer, ours, schedule, torch.randint(8000, (200, 256)), losses)
    assert abs(losses(slice(None))["c"]) < 0.045


@both_optimizers
@pytest.mark.parametrize("lr", [1e-4, 1e-3, 1e-2])
def test_a_tightened_side_is_reached_within_twenty_steps_at_any_rate(kind, lr):
    """The gap is what five steps can close, since each of four entries moves by about lr."""

    def losses(x, _):
        return {"task": bowl(x, torch.randn(4) / 10), "c": x.sum() + lr * torch.randn(())}

    fit = Fit(losses, limit := Limit("c", upper=1.0), lr=lr, kind=kind)
    limit.upper = side = fit.run(100).sum().item() - 20 * lr
    assert min(fit.run(1).sum() for _ in range(20)) < side + 4 * lr


@both_optimizers
@pytest.mark.parametrize(("unit", "accuracy"), [(1e-3, 0.24), (1.0, 0.26), (1e3, 0.22)])
@pytest.mark.long(quick=1)
def test_a_count_with_a_stand_in_in_any_units_leaves_the_task_its_accuracy(kind, unit, accuracy):
    """Pressed to eight terms at once, this retriever gets a top-1 of 0.15."""
    net = nn.Sequential(nn.Linear(24, 48), nn.GELU(), nn.Linear(48, 200))

    def encode(count):
        documents = torch.randn(count, 24)
        terms = net(torch.cat([documents + 0.6 * torch.randn(count, 24), documents])).relu().log1p()
        return terms[:count] @ terms[count:].T, terms

    def losses(count):
        scores, terms = encode(count)
        flops, active = unit * terms.mean(0).square().sum(), (terms > 0).sum(1).float().mean()
        rank = F.cross_entropy(scores, torch.arange(count))
        return {"rank": rank, "c": active + (flops - flops.detach())}

    optimizer, ours = build(kind, net.parameters(), Limit("c", upper=8.0), lr=5e-3)
    with warnings.catch_warnings():  # A miss is told from 5% on, and judged here at 10%.
        warnings.filterwarnings("ignore", ".*is missed")
        train(optimizer, ours, CosineAnnealingLR(optimizer, 400), [64] * 400, losses)
    assert losses(1000)["c"] < 8.8
    assert (encode(1000)[0].argmax(1) == torch.arange(1000)).float().mean() > accuracy
