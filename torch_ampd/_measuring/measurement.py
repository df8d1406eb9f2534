"""What is asked about a loss's gradient, and the few numbers that are kept of it."""

import math
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt
from torch import Tensor

from torch_ampd._parameters.ranks import Entry


class Request(NamedTuple):
    """What to probe: the gradient of `(mix * entry).sum()`."""

    entry: Entry
    value: float
    expected: float  # The gradient's likely norm, or 0 if there is no telling.
    # The blocks that only this loss reaches, which the QP leaves out. `None` asks for norms alone.
    private: Container[int] | None
    mix: Tensor | float = 1.0


class Measurement(NamedTuple):
    """What is kept of a gradient g. The dicts are by block index, where g is not zero."""

    value: float  # Of the loss.
    connected: bool  # Whether its graph leads to any of the parameters.
    norms: dict[int, float]
    pushes: dict[int, float]  # The product of g with the momentum term p of the step.
    sketch: Tensor

    @property
    def norm(self) -> float:
        return math.hypot(*self.norms.values())


class BlockMetric(NamedTuple):
    """How far a block moves for a given gradient."""

    size: int
    speed: float  # Its learning rate, as a share of the largest.
    mean_square: float | None  # Its second moment, or `None` where P is the identity.


class Prober(Protocol):
    """A way to get at single losses' gradients. The weights and limits need no more than this."""

    def probe(self, requests: dict[str, Request], count: int) -> dict[str, Measurement]:
        """Measure the requests, of `count` losses in all."""

    def metric(self) -> dict[int, BlockMetric]:
        """The metric of the step, by block index."""


@dataclass
class Probes:
    """The measurements of the coming step. They count only once that step has been taken."""

    refresh: bool = False
    tasks: dict[str, Measurement] = field(default_factory=dict)
    metric: dict[int, BlockMetric] = field(default_factory=dict)
    # By limit, the norm of each group's gradient.
    limits: dict[str, npt.NDArray[np.float64]] = field(default_factory=dict)
    not_finite: list[str] = field(default_factory=list)

    def merged(self, later: "Probes") -> "Probes":
        return Probes(
            self.refresh or later.refresh,
            self.tasks | {n: g for n, g in later.tasks.items() if g.norms or n not in self.tasks},
            later.metric or self.metric,
            self.limits | later.limits,
            self.not_finite + later.not_finite,
        )
