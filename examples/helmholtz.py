"""A physics-informed network, trained with SOAP under a Balancer, with SOAP alone, and with AMPD.

It solves the Helmholtz equation Δu + u = f on [-1, 1]², with u = 0 on the boundary. The answer is
u = sin(πx) sin(4πy), a test problem of Wang, Teng and Perdikaris (arXiv 2001.04536). The equation's
loss starts out far larger than the boundary's, so their plain sum neglects the boundary.

SOAP (Vyas and others, arXiv 2409.11321) is that of pytorch_optimizer.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn
from tqdm import trange

from torch_ampd import AMPD, Balancer

# All three methods get this rate, chosen from 0.003, 0.01, 0.03 and 0.1 on a separate seed.
LR = 0.03
METHODS = ("SOAP on the sum", "AMPD", "SOAP with Balancer")
WAVES = torch.tensor([1.0, 4.0]) * math.pi
WIDTH = 32
POINTS_INSIDE = 256
POINTS_ON_BOUNDARY = 128
GRID = 200  # The error is measured at this many points along each axis.


def solution(points: Tensor) -> Tensor:
    """The exact u `(B,)` at points `(B, 2)`."""
    return (WAVES * points).sin().prod(1)


def network() -> nn.Module:
    layers = [nn.Linear(2, WIDTH), nn.Tanh()]
    for _ in range(2):
        layers += [nn.Linear(WIDTH, WIDTH), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(WIDTH, 1), nn.Flatten(0))


def losses_of(model: nn.Module) -> dict[str, Tensor]:
    """The mean squared residuals of the equation and of the boundary, on new random points."""
    points = (2 * torch.rand(POINTS_INSIDE, 2) - 1).requires_grad_()
    u = model(points)
    (slopes,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    laplacian = sum(
        torch.autograd.grad(slopes[:, i].sum(), points, create_graph=True)[0][:, i] for i in (0, 1)
    )
    source = (1 - WAVES.square().sum()) * solution(points.detach())
    edge = 2 * torch.rand(POINTS_ON_BOUNDARY, 2) - 1
    edge = edge / edge.abs().amax(1, keepdim=True)  # This pushes each point out to the boundary.
    return {
        "equation": (laplacian + u - source).square().mean(),
        "boundary": model(edge).square().mean(),
    }


def train(method: str, lr: float, steps: int, seed: int) -> nn.Module:
    """Train a new network with one of `METHODS`."""
    torch.manual_seed(seed)
    model = network()
    if method == "AMPD":
        optimizer = balancer = AMPD(model.parameters(), lr)
    else:
        optimizer = SOAP(model.parameters(), lr, weight_decay=0.0)
        balancer = Balancer(optimizer) if method == "SOAP with Balancer" else None
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    for _ in trange(steps, desc=method, disable=None):
        losses = losses_of(model)
        loss = balancer.combine(losses) if balancer else sum(losses.values())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()
    return model


@torch.no_grad()
def error_field(model: nn.Module) -> tuple[Tensor, float]:
    """The error on a grid, with x along its rows, and its norm as a share of the solution's."""
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, GRID)] * 2)
    error = model(points) - solution(points)
    return error.view(GRID, GRID).T, (error.norm() / solution(points).norm()).item()


def plot(fields: dict[str, tuple[Tensor, float]], path: Path) -> None:
    """Save a panel for each method's `error_field`."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, len(fields), sharey=True)
    scale = LogNorm(1e-4, 1, clip=True)
    for panel, (method, (error, relative)) in zip(panels, fields.items(), strict=True):
        image = panel.imshow(error.abs().numpy(), norm=scale, origin="lower", extent=(-1, 1, -1, 1))
        panel.set(title=f"{method}: {relative:.1%}", xlabel="x")
    panels[0].set(ylabel="y")
    figure.colorbar(image, ax=panels, label="absolute error", extend="both")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--lr", type=float, default=LR)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/helmholtz.png"))
    args = parser.parse_args()

    fields = {
        method: error_field(train(method, args.lr, args.steps, args.seed)) for method in METHODS
    }
    print("\nThe error's norm, as a share of the solution's:\n")
    for method, (_, relative) in fields.items():
        print(f"{method:<20}{relative:>8.2%}")
    plot(fields, args.out)
    print(f"\nThe error fields are in {args.out}")


if __name__ == "__main__":
    main()
