"""A small two-task model and the loops that the optimizer tests share."""

import io
import os

import torch
from torch import nn

from torch_ampd import AMPD, AMPDQP, FullBatchAMPD, LinearEquality

# "lazy" takes task gradients in few steps, so most of its steps follow the other code path.
# "own backward" is the same through `optimizer.backward`, where the others use `combine`.
KINDS = ["eager", "lazy", "own backward", "full batch", "published"]
MINIBATCH = KINDS[:3]
# For tests of the step itself, which `backward` shares with `combine`.
STEP_KINDS = [kind for kind in KINDS if kind != "own backward"]
# Enough to pass the warm-up and several refreshes.
STEPS = 36
# Where the model and its batches lie. `test_accelerator.py` sets it for the tests of the contract.
DEVICE = os.environ.get("TEST_DEVICE", "cpu")


class Net(nn.Module):
    def __init__(self, dtype=torch.float64, norm=False):
        super().__init__()
        middle = nn.BatchNorm1d(8) if norm else nn.Identity()
        self.trunk = nn.Sequential(nn.Linear(4, 8), middle, nn.Tanh())
        self.heads = nn.ModuleDict({"a": nn.Linear(8, 1), "b": nn.Linear(8, 1)})
        self.to(DEVICE, dtype)

    def forward(self, x):
        features = self.trunk(x)
        targets = {"a": x[:, :1].sin(), "b": x[:, 1:2] * x[:, 2:3]}
        return {k: (head(features) - targets[k]).square().mean() for k, head in self.heads.items()}


def constraint(model, b=(0.5, -0.5)):
    A = torch.randn(2, 32, generator=torch.Generator().manual_seed(1)) / 6
    return LinearEquality(model.trunk[0].weight, A, list(b))


class OwnBackward(AMPD):
    """Tells `differentiate` to call `backward`."""


def differentiate(optimizer, losses, scale=lambda loss: loss):
    if isinstance(optimizer, OwnBackward):
        optimizer.backward(scale(losses))
    else:
        scale(optimizer.combine(losses)).backward()


def optimizer_for(kind, params, **options):
    if kind == "published":
        return AMPDQP(params, **{"L": 20.0, "mu": 0.1} | options)
    if kind == "full batch":
        return FullBatchAMPD(params, **options)
    make = OwnBackward if kind == "own backward" else AMPD
    return make(params, **{"lr": 0.02, "refresh_every": 1 if kind == "eager" else 5} | options)


def build(kind, dtype=torch.float64, norm=False, **options):
    torch.manual_seed(0)
    model = Net(dtype, norm)
    options.setdefault("constraints", [constraint(model)])
    return model, optimizer_for(kind, model.parameters(), **options)


def batch(optimizer, step, dtype=torch.float64):
    """A new batch at each step for `AMPD`, and always the same for the others."""
    seed = step if isinstance(optimizer, AMPD) else 0
    return torch.randn(16, 4, generator=torch.Generator().manual_seed(seed)).to(DEVICE, dtype)


def take_step(optimizer, closure):
    if isinstance(optimizer, AMPD):
        optimizer.zero_grad()
        differentiate(optimizer, closure())
        optimizer.step()
    else:
        optimizer.step(closure)


def train(model, optimizer, steps=range(STEPS), edit=lambda losses, step: losses):
    dtype = next(model.parameters()).dtype
    for i in steps:
        take_step(optimizer, lambda i=i: edit(model(batch(optimizer, i, dtype)), i))
    return flat(model)


def flat(model):
    return torch.cat([p.detach().reshape(-1).clone() for p in model.parameters()]).cpu()


def same(first, second, tolerance=0.0):
    torch.testing.assert_close(first, second, atol=tolerance, rtol=0)


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)
