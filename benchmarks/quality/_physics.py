"""Physics-informed networks.

Burgers' equation is u_t + u u_x = ν u_xx on [-1, 1] × [0, 1], and Helmholtz's is Δu + u = f on
[-1, 1]².
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk, mlp
from benchmarks.quality._tasks import Losses, Split, Workload

VISCOSITY = 0.1
OFFSET = 1.2  # The nearer to 1, the steeper the front at x = 0.
WIDTH = 24
# The problem of Liu, Chu and Thuerey's pinn_burgers.ipynb, in tum-pbs/ConFIG.
SHOCK_VISCOSITY, SHOCK_WIDTH, SHOCK_DEPTH, ON_EDGES = 0.01 / math.pi, 50, 5, 50
QUADRATURE_NODES = 200


def solution(points: Tensor) -> Tensor:
    """Return u at rows (x, t): the Cole-Hopf transform of one decaying mode. It is 0 at x = ±1."""
    x, t = points.unbind(1)
    mode = torch.exp(-VISCOSITY * math.pi**2 * t)
    height = -2 * VISCOSITY * math.pi * mode * torch.sin(math.pi * x)
    return height / (OFFSET - mode * torch.cos(math.pi * x))


def shock_solution(points: Tensor) -> Tensor:
    """Return u for the start −sin πx: the Cole-Hopf integral, by Gauss-Hermite quadrature."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite.hermgauss(QUADRATURE_NODES))
    x, t = points.double().unsqueeze(2).unbind(1)
    angles = math.pi * (x - (4 * SHOCK_VISCOSITY * t).sqrt() * nodes)
    shares = (weights.log() - angles.cos() / (2 * math.pi * SHOCK_VISCOSITY)).softmax(1)
    return -(shares * angles.sin()).sum(1).to(points.dtype)


def residual(u: Tensor, points: Tensor, viscosity: float) -> Tensor:
    """Return u_t + u u_x − ν u_xx, for values ``u`` computed from rows (x, t)."""
    u_x, u_t = torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)
    u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
    return u_t + u * u_x - viscosity * u_xx


def _misses(
    model: SharedTrunk, points: Tensor, on_edges: int, viscosity: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the residual, u on the sides, u at the start, and u. The first rows give the edges."""
    x, t = points[:on_edges].unbind(1)
    sides = torch.stack([torch.ones_like(x).copysign(x), t], dim=1)
    start = torch.stack([x, torch.zeros_like(t)], dim=1)
    at_sides, at_start = model.trunk(torch.cat([sides, start])).chunk(2)
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        u = model.trunk(points)
        return residual(u, points, viscosity), at_sides, at_start, u


class Burgers(Workload):
    """Three losses on one output, so the trunk is the whole network and there are no heads."""

    exact = staticmethod(solution)

    @property
    def metrics(self) -> list[str]:
        return ["solution (relative L2 error %)"]

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        """Return the residual, boundary and initial losses, and u at the batch's points."""
        inside, at_sides, at_start, u = _misses(model, batch.inputs, len(batch.inputs), VISCOSITY)
        start = batch.inputs * torch.tensor([1, 0])
        return [miss.square().mean() for miss in (inside, at_sides, at_start - solution(start))], u

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        exact = self.exact(split.inputs)
        return [100 * float((model.trunk(split.inputs) - exact).norm() / exact.norm())]


def _network() -> nn.Sequential:
    hidden = [nn.Tanh() if isinstance(layer, nn.ReLU) else layer for layer in mlp(2, WIDTH)]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, 1), nn.Flatten(0))


def _random_points(count: int) -> Tensor:
    points = torch.rand(count, 2, generator=torch.Generator().manual_seed(0))
    points[:, 0] = 2 * points[:, 0] - 1
    return points


def burgers() -> Workload:
    parts = _random_points(30_000).split([20_000, 5000, 5000])
    train, validation, test = (Split(part, []) for part in parts)
    return Burgers(train, validation, test, [], _network, features=1)


class Shock(Workload):
    """Two losses: the equation's, and the sum of the boundary's and the start's."""

    @property
    def metrics(self) -> list[str]:
        return ["solution (MSE)"]

    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        inside, at_sides, at_start, u = _misses(model, batch.inputs, ON_EDGES, SHOCK_VISCOSITY)
        off_start = at_start + torch.sin(math.pi * batch.inputs[:ON_EDGES, 0])
        return [inside.square().mean(), at_sides.square().mean() + off_start.square().mean()], u

    def errors(self, model: SharedTrunk, split: Split) -> list[float]:
        return [float((model.trunk(split.inputs) - shock_solution(split.inputs)).square().mean())]


def _deep_network() -> nn.Sequential:
    sizes = [2, *[SHOCK_WIDTH] * SHOCK_DEPTH, 1]
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [linear := nn.Linear(inputs, outputs), nn.Tanh()]
        nn.init.xavier_normal_(linear.weight)
        nn.init.constant_(linear.bias, 0.001)
    return nn.Sequential(*layers[:-1], nn.Flatten(0))


def shock() -> Workload:
    """The test points are the published grid."""
    train, validation = _random_points(1_025_000).split([1_000_000, 25_000])
    grid = torch.cartesian_prod(torch.linspace(-255, 255, 256) / 256, torch.linspace(0, 1, 100))
    return Shock(Split(train, []), Split(validation, []), Split(grid, []), [], _deep_network, 1)


class Helmholtz(Burgers):
    """Two losses, the equation's and the boundary's, whose gradients differ a thousandfold."""

    @staticmethod
    def exact(points: Tensor) -> Tensor:
        return torch.sin(math.pi * points[:, 0]) * torch.sin(2 * math.pi * points[:, 1])

    @torch.enable_grad()
    def losses(self, model: SharedTrunk, batch: Split) -> tuple[Losses, Tensor]:
        """The first half of the points, moved to the nearest side, give the boundary."""
        u = model.trunk(points := batch.inputs.detach().requires_grad_())
        slopes = torch.autograd.grad(u.sum(), points, create_graph=True)[0]
        laplacian = sum(
            torch.autograd.grad(slopes[:, axis].sum(), points, create_graph=True)[0][:, axis]
            for axis in range(2)
        )
        inside = laplacian + u - (1 - 5 * math.pi**2) * self.exact(batch.inputs)
        half = batch.inputs[: len(points) // 2]
        on_sides = model.trunk(half / half.abs().amax(1, keepdim=True))
        return [inside.square().mean(), on_sides.square().mean()], u


def _three_layers() -> nn.Sequential:
    hidden = [layer for inputs in (2, 32, 32) for layer in (nn.Linear(inputs, 32), nn.Tanh())]
    return nn.Sequential(*hidden, nn.Linear(32, 1), nn.Flatten(0))


def helmholtz() -> Workload:
    points = 2 * torch.rand(205_000, 2, generator=torch.Generator().manual_seed(0)) - 1
    train, validation, test = (Split(part, []) for part in points.split([200_000, 1000, 4000]))
    return Helmholtz(train, validation, test, [], _three_layers, features=1)
