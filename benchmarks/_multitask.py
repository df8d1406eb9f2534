"""A shared trunk with one head a task, and each library's way of taking a step on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_ampd import AMPD

# Takes the task losses and the trunk's output they came from, and updates the model.
Update = Callable[[list[Tensor], Tensor], None]


class SharedTrunk(nn.Module):
    def __init__(self, trunk: nn.Sequential, heads: Iterable[nn.Module]) -> None:
        super().__init__()
        self.trunk = trunk
        self.heads = nn.ModuleList(heads)

    def forward(self, inputs: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return each head's output, and the shared features."""
        features = self.trunk(inputs)
        return [head(features) for head in self.heads], features


def mlp(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())


def fused_adam(model: nn.Module, lr: float) -> torch.optim.Adam:
    """Return torch's fastest Adam, which is not its default on a CPU."""
    return torch.optim.Adam(model.parameters(), lr=lr, fused=True)


def ampd_update(optimizer: AMPD) -> Update:
    def update(losses: list[Tensor], _features: Tensor) -> None:
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()

    return update


def scalar_update(
    optimizer: torch.optim.Optimizer, combine: Callable[[Tensor], Tensor] = torch.sum
) -> Update:
    """Step on one number made from the vector of losses."""

    def update(losses: list[Tensor], _features: Tensor) -> None:
        optimizer.zero_grad()
        combine(torch.stack(losses)).backward()
        optimizer.step()

    return update


def autojac_update(
    model: SharedTrunk,
    optimizer: torch.optim.Optimizer,
    aggregator: str,
    *,
    chunk: int | None = None,
    gramian: bool = True,
) -> Update:
    """Step with TorchJD's Jacobian engine. Naming the parameters spares it a graph search."""
    from torchjd import aggregation, autojac

    aggregate: Any = getattr(aggregation, aggregator)()
    shared = list(model.trunk.parameters())
    heads = [list(head.parameters()) for head in model.heads]

    def update(losses: list[Tensor], features: Tensor) -> None:
        optimizer.zero_grad()
        autojac.mtl_backward(
            losses, features, tasks_params=heads, shared_params=shared, parallel_chunk_size=chunk
        )
        autojac.jac_to_grad(shared, aggregate, optimize_gramian_computation=gramian)
        optimizer.step()

    return update


def autogram_update(model: SharedTrunk, optimizer: torch.optim.Optimizer) -> Update:
    """Step with UPGrad on TorchJD's Gramian engine, which hooks the trunk alone.

    The losses are batch means, so there is no batch dimension. Giving the engine one would make
    it weigh every sample of every task, a different and larger problem.
    """
    from torchjd.aggregation import UPGradWeighting
    from torchjd.autogram import Engine

    engine = Engine(model.trunk, batch_dim=None)
    weighting = UPGradWeighting()
    return scalar_update(
        optimizer, lambda losses: weighting(engine.compute_gramian(losses)) @ losses
    )
