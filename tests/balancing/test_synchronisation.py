"""An ordinary step reads numbers from its tensors once, which on a GPU is one wait."""

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from torch_ampd import AMPD, Balancer, Bounds, FixedSum, LinearEquality

READS = {"item", "tolist", "numpy", "nonzero", "equal", "__bool__", "__int__", "__float__"}
CONSTRAINTS = {
    "none": lambda _: [],
    "sums": lambda w: [FixedSum(w, 0.0, 1)],
    "bounds": lambda w: [Bounds(w, -0.2, 0.2)],
    "array bounds": lambda w: [Bounds(w, -torch.rand(6), torch.rand(6))],
    "simplex": lambda w: [FixedSum(w, 1.0, 1), Bounds(w, 0.0)],
    "rows": lambda w: [LinearEquality(w, torch.randn(2, 36), 0.0)],
}


class Reads(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.names += {getattr(func, "__name__", None)} & READS
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("layers", [1, 8])
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_an_ordinary_step_synchronises_once(kind, layers):
    model, x = nn.Sequential(*(nn.Linear(6, 6) for _ in range(layers))), torch.randn(32, 6)
    constraints = [c for layer in model for c in CONSTRAINTS[kind](layer.weight)]
    optimizer = AMPD(model.parameters(), constraints=constraints, refresh_every=100)
    if kind == "simplex":  # As on a GPU. A CPU looks at the sums, to stop early.
        for block in optimizer._layout().blocks:
            if block.has_rows:
                block.projector.iterates = False
    counts = []
    for _ in range(24):
        with Reads() as reads:
            optimizer.zero_grad()
            optimizer.combine((model(x) - x).square().mean(0)[:3]).backward()
            optimizer.step()
        counts.append(reads.names)
    assert len(counts[19]) > 1  # The last refresh.
    assert counts[20:] == [["tolist"]] * 4


@pytest.mark.parametrize("kind", ["none", "sums", "bounds", "rows"])
def test_a_balancer_synchronises_once_too(kind):
    model, x = nn.Sequential(*(nn.Linear(6, 6) for _ in range(3))), torch.randn(32, 6)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    constraints = [c for layer in model for c in CONSTRAINTS[kind](layer.weight)]
    balancer, counts = Balancer(optimizer, constraints=constraints, refresh_every=100), []
    for _ in range(24):
        with Reads() as reads:
            optimizer.zero_grad()
            for part in x.chunk(2):
                balancer.combine((model(part) - part).square().mean(0)[:3]).backward()
            optimizer.step()
        counts.append(reads.names)
    assert counts[20:] == [["tolist"]] * 4
