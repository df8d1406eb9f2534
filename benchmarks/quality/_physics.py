"""A physics-informed network for Burgers' equation, u_t + u u_x = ν u_xx, on [-1, 1] × [0, 1]."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk, mlp
from benchmarks.quality._tasks import Losses, Split, Workload

VISCOSITY = 0.1
OFFSET = 1.2  # The nearer to 1, the steeper the front at x = 0.
WIDTH = 24


def solution(points: Tensor) -> Tensor:
    """Return u at rows (x, t): the Cole-Hopf transform of one decaying mode. It is 0 at x = ±1."""
    x, t = points.unbind(1)
    mode = torch.exp(-VISCOSITY * math.pi**2 * t)
    height = -2 * VISCOSITY * math.pi * mode * torch.sin(math.pi * x)
    return height / (OFFSET - mode * torch.cos(math.pi * x))


def residual(u: Tensor, points: Tensor) -> Tensor:
    """Return u_t + u u_x − ν u_xx, for values ``u`` computed from rows (x, t)."""
    u_x, u_t = torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)
    u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
    return u_t + u * u_x - VISCOSITY * u_xx


class Burgers(Workload):
    """Three losses on one output, so the trunk is the whole network and there are no heads."""

    @property
    def metrics(self) -> list[str]:
        return ["solution (relative L2 error %)"]

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        """Return the residual, boundary and initial losses, and u at the batch's points."""
        x, t = batch.inputs.unbind(1)
        sides = torch.stack([torch.ones_like(x).copysign(x), t], dim=1)
        start = torch.stack([x, torch.zeros_like(t)], dim=1)
        at_sides, at_start = model.trunk(torch.cat([sides, start])).chunk(2)
        with torch.enable_grad():
            points = batch.inputs.detach().requires_grad_()
            u = model.trunk(points)
            inside = residual(u, points)
        return [miss.square().mean() for miss in (inside, at_sides, at_start - solution(start))], u

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        exact = solution(split.inputs)
        return [100 * float((model.trunk(split.inputs) - exact).norm() / exact.norm())]


def _network() -> nn.Sequential:
    hidden = [nn.Tanh() if isinstance(layer, nn.ReLU) else layer for layer in mlp(2, WIDTH)]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, 1), nn.Flatten(0))


def burgers() -> Workload:
    generator = torch.Generator().manual_seed(0)
    points = torch.rand(30_000, 2, generator=generator)
    points[:, 0] = 2 * points[:, 0] - 1
    train, validation, test = (Split(part, []) for part in points.split([20_000, 5000, 5000]))
    return Burgers(train, validation, test, [], _network, features=1)
