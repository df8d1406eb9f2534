"""A regulariser that is passed as a task is reported, and healthy tasks are not."""

import copy

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from torch_ampd import AMPD

pytestmark = pytest.mark.filterwarnings("error")
PIXELS, LABELS = map(torch.tensor, load_digits(return_X_y=True))


def autoencoder(model, x, _):
    mean, log_variance = model[0](x)[:, :8].chunk(2, dim=1)
    logits = model[1](mean + (log_variance / 2).exp() * torch.randn_like(mean))
    kl = (mean.square() + log_variance.exp() - 1 - log_variance).mean()
    return {"task": F.binary_cross_entropy_with_logits(logits, x), "other": kl}


def policy(model, x, y):
    logs = model[0](x).log_softmax(1)
    actions = logs.exp().multinomial(1)
    rewards = (actions == y[:, None]).float()
    loss = -((rewards - rewards.mean()) * logs.gather(1, actions)).mean()
    return {"task": loss, "other": (logs.exp() * logs).sum(1).mean()}


def penalty(model, x, y):
    squares = sum(p.square().sum() for p in model[0].parameters())
    return {"task": F.cross_entropy(model[0](x), y), "other": 1e-4 * squares}


def distance(model, x, y):
    weights = torch.cat([p.flatten() for p in model[0].parameters()])
    start = vars(model).setdefault("start", weights.detach())
    return {"task": F.cross_entropy(model[0](x), y), "other": (weights - start).square().sum()}


def trade_off(model, x, y):
    rare = (y < 2) ^ (torch.rand(len(y)) < 0.1)
    logit = model[0](x)[:, 0]
    return {"task": F.softplus(-logit[rare]).mean(), "other": F.softplus(logit[~rare]).mean()}


def finished_beside_noise(model, x, y):
    out = model[0](x)
    return {"task": F.mse_loss(out[:, 0], torch.randn(len(y))), "other": out[:, 1].square().mean()}


def train(losses, lr=1e-2, steps=330, **options):
    network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    model = nn.ModuleList([network, nn.Linear(4, 64)])
    optimizer = AMPD(model.parameters(), lr=lr, **options)
    for rows in torch.randint(len(LABELS), (steps, 64)):
        optimizer.zero_grad()
        optimizer.combine(losses(model, PIXELS[rows].float() / 16, LABELS[rows])).backward()
        optimizer.step()
    return optimizer


@pytest.mark.parametrize("losses", [autoencoder, policy, penalty, distance])
@pytest.mark.long(quick=2)
def test_a_regulariser_as_a_task_is_reported_once_with_the_remedies(losses):
    with pytest.warns(RuntimeWarning, match="'task' is being starved by 'other'.*Fold.*Limit") as w:
        train(losses)
    assert len(w) == 1


@pytest.mark.parametrize(
    ("losses", "options"),
    [
        (trade_off, {}),
        (finished_beside_noise, {}),
        (penalty, {"lr": 0.0}),
        (policy, {"preference": {"task": 1.0, "other": 0.5}}),
    ],
)
@pytest.mark.long(quick=2)
def test_other_runs_are_silent(losses, options):
    assert train(losses, **options).diagnostics.step == 330


def distillation(model, x, y):
    logs = model[0](x).log_softmax(1)
    teacher = vars(model).setdefault("teacher", copy.deepcopy(model[0]).requires_grad_(False))
    kl = F.kl_div(logs, teacher(x).log_softmax(1), log_target=True, reduction="batchmean")
    return {"task": F.nll_loss(logs, y), "other": kl}


@pytest.mark.parametrize("losses", [distillation, distance])
def test_a_loss_that_starts_at_its_minimum_is_reported_in_the_first_steps(losses):
    with pytest.warns(RuntimeWarning, match="'other', which began at its minimum.*max_reweight"):
        train(losses, lr=1e-3, steps=20)


def test_under_a_band_such_a_loss_is_no_fault():
    assert train(distillation, lr=1e-3, max_reweight=3).diagnostics.step == 330
