"""The networks whose steps are measured, each with one random batch. Cost ignores the data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk, mlp
from benchmarks.cost._constraints import KINDS, Project
from torch_ampd._constraints.protocol import Constraint

CLASSES, ENCODER = 10, "sentence-transformers/all-MiniLM-L6-v2"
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


class _Encoder(nn.Module):
    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER, add_pooling_layer=False).train()

    def forward(self, tokens: Tensor) -> Tensor:
        return self.encoder(tokens).last_hidden_state


def _minilm() -> Trunk:
    trunk = nn.Sequential(_Encoder(), _MeanOverTokens()).to(torch.get_default_device())
    return trunk, 384, torch.randint(1000, 30_000, (8, 16))


TRUNKS: dict[str, Callable[[], Trunk]] = {
    "mlp": partial(_mlp, 1024),
    "cnn": _cnn,
    "transformer": _transformer,
    "mlp-x10": partial(_mlp, 3240),
    "minilm": _minilm,
    "tiny": partial(_mlp, 16),
}


class Case(NamedTuple):
    """A key of `TRUNKS`, the number of heads, and a key of `KINDS`."""

    model: str
    tasks: int
    kind: str = "none"

    @property
    def label(self) -> str:
        return f"{KINDS[self.kind].label}, m = {self.tasks}"


class Cell:
    """The network of a case, with classification heads. Equal cases give equal weights."""

    def __init__(self, case: Case) -> None:
        torch.manual_seed(0)
        trunk, features, self._inputs = TRUNKS[case.model]()
        self.model = SharedTrunk(trunk, [nn.Linear(features, CLASSES) for _ in range(case.tasks)])
        self._kind = KINDS[case.kind]
        self._weights = [p for p in trunk.parameters() if p.ndim > 1][self._kind.layers]
        self._labels = torch.empty(case.tasks, len(self._inputs), dtype=torch.int64)

    def constraints(self) -> list[Constraint]:
        return [c for weight in self._weights for c in self._kind.stated(weight)]

    def projection(self) -> Project:
        """Return the same constraints, written by hand. The weights start on them."""
        projections = [self._kind.by_hand(weight) for weight in self._weights]

        @torch.no_grad()
        def project() -> None:
            for projection in projections:
                projection()

        project()
        return project

    def forward(self, *, same_batch: bool = False) -> tuple[list[Tensor], Tensor]:
        """Return the losses and the shared features.

        Labels are drawn afresh: a memorised batch would give denormal gradients, which are slow.
        """
        outputs, features = self.model(self._inputs)
        if not same_batch:
            self._labels = torch.randint(CLASSES, self._labels.shape)
        return list(map(F.cross_entropy, outputs, self._labels)), features
