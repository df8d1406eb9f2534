"""The methods whose cost is measured, each as a function that takes a whole step."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks._multitask import autogram_update, autojac_update, fused_adam
from benchmarks.cost._models import Cell
from torch_ampd import AMPD, Balancer

# vmap has no rule for fused attention. Unfused attention avoids that, but is no faster for TorchJD.
warnings.filterwarnings("ignore", "There is a performance drop")

LR = 1e-4

ADAM, OURS, BALANCER, FAMO = "fused Adam", "AMPD", "Balancer", "FAMO"
EAGER, AUTOJAC, AUTOGRAM = "AMPD, refresh_every=1", "TorchJD autojac", "TorchJD autogram"

Step = Callable[[], None]


def _ampd(cell: Cell, **options: Any) -> Step:
    optimizer = AMPD(cell.model.parameters(), LR, constraints=cell.constraints(), **options)
    return _balanced(cell, optimizer, optimizer.combine)


def _balancer(cell: Cell) -> Step:
    optimizer = fused_adam(cell.model, LR)
    return _balanced(cell, optimizer, Balancer(optimizer, constraints=cell.constraints()).combine)


def _balanced(
    cell: Cell, optimizer: torch.optim.Optimizer, combine: Callable[[Any], torch.Tensor]
) -> Step:
    def step() -> None:
        optimizer.zero_grad()
        combine(cell.forward()[0]).backward()
        optimizer.step()

    return step


def _adam(cell: Cell) -> Step:
    optimizer, project = fused_adam(cell.model, LR), cell.projection()

    def step() -> None:
        optimizer.zero_grad()
        torch.stack(cell.forward()[0]).sum().backward()
        optimizer.step()
        project()

    return step


def _famo(cell: Cell) -> Step:
    """FAMO learns its weights from a second forward pass on the batch, after the step."""
    from torchjd import scalarization

    optimizer, project = fused_adam(cell.model, LR), cell.projection()
    famo = scalarization.FAMO(len(cell.model.heads))

    def step() -> None:
        optimizer.zero_grad()
        famo(torch.stack(cell.forward()[0])).backward()
        optimizer.step()
        project()
        with torch.no_grad():
            losses = torch.stack(cell.forward(same_batch=True)[0])
        famo.update(losses)

    return step


def _autojac(cell: Cell, chunk: int | None, gramian: bool) -> Step:
    optimizer = fused_adam(cell.model, LR)
    update = autojac_update(cell.model, optimizer, "UPGrad", chunk=chunk, gramian=gramian)
    return lambda: update(*cell.forward())


def _autogram(cell: Cell) -> Step:
    update = autogram_update(cell.model, fused_adam(cell.model, LR))
    return lambda: update(*cell.forward())


# The ways to build each method, of which the best counts. TorchJD's take no constraints.
METHODS: dict[str, list[Callable[[Cell], Step]]] = {
    ADAM: [_adam],
    OURS: [_ampd],
    BALANCER: [_balancer],
    FAMO: [_famo],
    EAGER: [partial(_ampd, refresh_every=1)],
    AUTOJAC: [
        partial(_autojac, chunk=chunk, gramian=gramian)
        for chunk, gramian in [(None, True), (1, True), (None, False)]
    ],
    AUTOGRAM: [_autogram],
}
