"""What is asked about a loss's gradient, and the few numbers that are kept of it."""

import math
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torch_ampd._measuring.sketch import narrowed
from torch_ampd._parameters.ranks import Entry

# The width of a sketch that waits for those of later steps. A cosine's error is about 0.03.
_WAITING_WIDTH = 1024


class Request(NamedTuple):
    """What to probe: the gradient of `(mix * entry).sum()`."""

    entry: Entry
    value: float
    expected: float  # The gradient's likely norm, or 0 if there is no telling.
    # The blocks that only this loss reaches, which the QP leaves out. `None` asks for norms alone.
    private: Container[int] | None
    mix: Tensor | float = 1.0

    @property
    def has_size(self) -> bool:
        """Whether the value says that there should be a gradient too."""
        return math.isfinite(self.value) and self.value != 0

    @property
    def likely_norm(self) -> float:
        return self.expected or (abs(self.value) if self.has_size else 1.0)


class Measurement(NamedTuple):
    """What is kept of a gradient g."""

    value: float  # Of the loss.
    connected: bool  # Whether its graph leads to any of the parameters.
    norms: dict[int, float]  # By block index, where g is not zero.
    push: float  # The product of g with the momentum term p of the step.
    sketch: Tensor

    @property
    def norm(self) -> float:
        return math.hypot(*self.norms.values())


class Profile(NamedTuple):
    """What is kept of a limit's gradient, or of a mix of its groups' gradients."""

    norms: dict[int, float]  # By block index.
    sketch: Tensor
    mix: int  # A checksum of the groups' signs. Equal ones mean that the same thing was probed.

    @staticmethod
    def of(found: Measurement, mix: int) -> "Profile":
        return Profile(found.norms, narrowed(found.sketch, _WAITING_WIDTH).float(), mix)

    def saved(self) -> list[Any]:
        return [list(self.norms.items()), self.sketch, self.mix]

    @staticmethod
    def loaded(saved: list[Any]) -> "Profile":
        norms, sketch, mix = saved
        return Profile(dict(norms), sketch, mix)


class BlockMetric(NamedTuple):
    """How far a block moves for a given gradient."""

    size: int
    speed: float  # Its learning rate, as a share of the largest.
    mean_square: float | None  # Its second moment, or `None` where P is the identity.


@dataclass
class Probes:
    """The measurements of the coming step. They count only once that step has been taken."""

    refresh: bool = False
    tasks: dict[str, Measurement] = field(default_factory=dict)
    metric: dict[int, BlockMetric] = field(default_factory=dict)
    # By limit, the norm of each group's gradient.
    limits: dict[str, npt.NDArray[np.float64]] = field(default_factory=dict)
    not_finite: list[str] = field(default_factory=list)
    # By limit, a sketch of the direction in which it pushes. It is empty for a slack one.
    normals: dict[str, Tensor] = field(default_factory=dict)
    profiles: dict[str, Profile] = field(default_factory=dict)
    side_passes: int = 0  # How many were run for them.

    @property
    def count(self) -> int:
        """The number of losses that have been measured."""
        return len(self.tasks) + len(self.limits)

    def merged(self, later: "Probes") -> "Probes":
        return Probes(
            self.refresh or later.refresh,
            self.tasks | {n: g for n, g in later.tasks.items() if g.norms or n not in self.tasks},
            later.metric or self.metric,
            self.limits | later.limits,
            self.not_finite + later.not_finite,
            self.normals | later.normals,
            self.profiles | later.profiles,
            self.side_passes + later.side_passes,
        )

    def compact(self) -> "Probes":
        """The same with short sketches, to be kept for a later step."""
        tasks = {
            name: own._replace(sketch=narrowed(own.sketch, _WAITING_WIDTH))
            for name, own in self.tasks.items()
        }
        normals = {name: narrowed(own, _WAITING_WIDTH) for name, own in self.normals.items()}
        return Probes(self.refresh, tasks, self.metric, self.limits, [], normals, self.profiles)

    def saved(self) -> dict[str, Any]:
        tasks = [
            [name, g.value, g.connected, list(g.norms.items()), [(0, g.push)], g.sketch]
            for name, g in self.tasks.items()
        ]
        return {
            "refresh": self.refresh,
            "tasks": tasks,
            "metric": [[index, *own] for index, own in self.metric.items()],
            "limits": [[name, torch.from_numpy(own)] for name, own in self.limits.items()],
            "normals": [list(pair) for pair in self.normals.items()],
            "profiles": [[name, own.saved()] for name, own in self.profiles.items()],
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "Probes":
        tasks = {
            name: Measurement(value, connected, dict(norms), sum(dict(pushes).values()), sketch)
            for name, value, connected, norms, pushes, sketch in saved["tasks"]
        }
        metric = {index: BlockMetric(*own) for index, *own in saved["metric"]}
        limits = {name: norms.numpy() for name, norms in saved["limits"]}
        normals = dict(saved.get("normals", ()))
        profiles = {name: Profile.loaded(own) for name, own in saved.get("profiles", ())}
        return Probes(saved["refresh"], tasks, metric, limits, [], normals, profiles)
