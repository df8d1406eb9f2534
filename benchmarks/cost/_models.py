"""The networks whose steps are measured, each with one random batch. Cost ignores the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk, mlp

CLASSES = 10
Trunk = tuple[nn.Sequential, int, Tensor]  # The layers, their output size, and a batch of inputs.


def _mlp(width: int) -> Trunk:
    return mlp(width, width), width, torch.randn(128, width)


def _cnn() -> Trunk:
    layers: list[nn.Module] = []
    for inputs, outputs in [(3, 16), (16, 32), (32, 64)]:
        layers += [nn.Conv2d(inputs, outputs, 3, stride=2, padding=1), nn.ReLU()]
    trunk = nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * 4 * 4, 128), nn.ReLU())
    return trunk, 128, torch.randn(32, 3, 32, 32)


class _MeanOverTokens(nn.Module):
    def forward(self, tokens: Tensor) -> Tensor:
        return tokens.mean(dim=1)


def _transformer() -> Trunk:
    # No dropout, because TorchJD's autogram engine asks for none in attention layers.
    blocks = [nn.TransformerEncoderLayer(64, 4, 256, 0.0, batch_first=True) for _ in range(2)]
    trunk = nn.Sequential(nn.Embedding(1000, 64), *blocks, _MeanOverTokens())
    return trunk, 64, torch.randint(1000, (16, 16))


TRUNKS: dict[str, Callable[[], Trunk]] = {
    "mlp": partial(_mlp, 1024),
    "cnn": _cnn,
    "transformer": _transformer,
    "mlp-x10": partial(_mlp, 3240),
    "tiny": partial(_mlp, 16),
}


class Cell:
    """A network with ``tasks`` classification heads. Equal arguments give equal weights."""

    def __init__(self, name: str, tasks: int) -> None:
        torch.manual_seed(0)
        trunk, features, self._inputs = TRUNKS[name]()
        self.model = SharedTrunk(trunk, [nn.Linear(features, CLASSES) for _ in range(tasks)])
        self.shared_parameters = sum(p.numel() for p in trunk.parameters())

    def forward(self) -> tuple[list[Tensor], Tensor]:
        """Return the losses and the shared features.

        Labels are drawn afresh: a memorised batch would give denormal gradients, which are slow.
        """
        outputs, features = self.model(self._inputs)
        labels = torch.randint(CLASSES, (len(outputs), len(self._inputs)))
        return list(map(F.cross_entropy, outputs, labels)), features
