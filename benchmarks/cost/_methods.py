"""The methods whose cost is measured."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks._multitask import (
    SharedTrunk,
    Update,
    ampd_update,
    autogram_update,
    autojac_update,
    fused_adam,
    scalar_update,
)
from benchmarks.cost._models import Cell
from torch_ampd import AMPD

# vmap has no rule for fused attention. Unfused attention avoids that, but is no faster for TorchJD.
warnings.filterwarnings("ignore", "There is a performance drop")

LR = 1e-4
# AMPD computes task gradients on each of its first steps, whatever refresh_every is.
REFRESHING_START = 20
DEFAULT_REFRESH: int = inspect.signature(AMPD).parameters["refresh_every"].default

ADAM, FUSED_ADAM, PASSES = "Adam", "fused Adam", "m passes"
TORCHJD, AUTOJAC, AUTOGRAM = "TorchJD defaults", "TorchJD autojac, tuned", "TorchJD autogram"


class Method(NamedTuple):
    """Ways to build a method, of which the best counts, and the period of its cost in steps."""

    variants: dict[str, Callable[[SharedTrunk], Update]]
    cycle: int = 1

    @property
    def warm_up(self) -> int:
        return REFRESHING_START if self.cycle > 1 else 2

    def start(self, variant: str, cell: Cell) -> Callable[[], None]:
        """Return a function that takes a whole step, forward pass included."""
        update = self.variants[variant](cell.model)
        return lambda: update(*cell.forward())


def ampd_name(refresh_every: int) -> str:
    return f"AMPD k={refresh_every}" + (" (default)" if refresh_every == DEFAULT_REFRESH else "")


def _ampd(model: SharedTrunk, refresh_every: int) -> Update:
    return ampd_update(AMPD(model.parameters(), LR, refresh_every=refresh_every))


def _backward_passes(model: SharedTrunk) -> Update:
    reached = [[*model.trunk.parameters(), *head.parameters()] for head in model.heads]

    def update(losses: list[Tensor], _features: Tensor) -> None:
        for loss, parameters in zip(losses, reached, strict=True):
            torch.autograd.grad(loss, parameters, retain_graph=True)

    return update


def _autojac(model: SharedTrunk, chunk: int | None, gramian: bool) -> Update:
    return autojac_update(model, fused_adam(model, LR), "UPGrad", chunk=chunk, gramian=gramian)


def _torchjd_defaults(model: SharedTrunk) -> Update:
    adam = torch.optim.Adam(model.parameters(), LR)
    return autojac_update(model, adam, "UPGrad", gramian=False)


METHODS = {
    ADAM: Method({"": lambda model: scalar_update(torch.optim.Adam(model.parameters(), LR))}),
    FUSED_ADAM: Method({"": lambda model: scalar_update(fused_adam(model, LR))}),
    PASSES: Method({"": _backward_passes}),
    **{
        ampd_name(k): Method({"": partial(_ampd, refresh_every=k)}, cycle=k)
        for k in sorted({1, 20, DEFAULT_REFRESH})
    },
    TORCHJD: Method({"": _torchjd_defaults}),
    AUTOJAC: Method(
        {
            f"parallel_chunk_size={chunk}, optimize_gramian_computation={gramian}": partial(
                _autojac, chunk=chunk, gramian=gramian
            )
            for chunk, gramian in [(None, True), (1, True), (None, False)]
        }
    ),
    AUTOGRAM: Method({"": lambda model: autogram_update(model, fused_adam(model, LR))}),
}
