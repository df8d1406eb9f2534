"""What is asked about a loss's gradient, and the few numbers that are kept of it.

A *probe* takes one gradient and reduces it to a `Measurement`. Blocks are known by their `index`.
"""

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

# A sketch that waits for later steps is narrowed to this width, since checkpoints must hold it.
# A cosine's error is then about 0.03.
_WAITING_WIDTH = 1024


class Request(NamedTuple):
    """What to probe: the gradient of `(mix * entry.loss).sum()`.

    Attributes:
        entry: A task's loss, or a limit's values.
        value: The value of what is differentiated.
        expected: The gradient's norm as earlier probes predict it, or 0 if there is no telling.
        private: The blocks that only this loss reaches. They are left out of the sketch, and so of
            the QP. `None` asks for the norms alone.
        mix: A factor for each of the entry's values, or one for all.
    """

    entry: Entry
    value: float
    expected: float
    private: Container[int] | None
    mix: Tensor | float = 1.0

    @property
    def has_size(self) -> bool:
        """Whether the value is finite and not zero, which suggests that the gradient is too."""
        return math.isfinite(self.value) and self.value != 0

    @property
    def likely_norm(self) -> float:
        """The best guess at the gradient's norm: `expected`, else the value's size, else 1."""
        return self.expected or (abs(self.value) if self.has_size else 1.0)


class Measurement(NamedTuple):
    """What is kept of a loss's gradient g.

    Attributes:
        value: The value of the loss.
        connected: Whether its graph leads to any of the parameters.
        norms: The norm of g on each block where g is not zero.
        push: The inner product of g with the step's momentum term, on the shared blocks.
        sketch: The sketch `(width,)` of g on the shared blocks, in float64 on the CPU.
    """

    value: float
    connected: bool
    norms: dict[int, float]
    push: float
    sketch: Tensor

    @property
    def norm(self) -> float:
        """The norm of the whole gradient."""
        return math.hypot(*self.norms.values())


class Profile(NamedTuple):
    """What is kept of a limit's gradient, or of a mix of its groups' gradients.

    Attributes:
        norms: As in `Measurement`.
        sketch: A narrowed sketch, in float32.
        mix: A checksum of the groups' signs. Equal checksums mean that the same mix was probed.
    """

    norms: dict[int, float]
    sketch: Tensor
    mix: int

    @staticmethod
    def of(measurement: Measurement, mix: int) -> "Profile":
        return Profile(measurement.norms, narrowed(measurement.sketch, _WAITING_WIDTH).float(), mix)

    def saved(self) -> list[Any]:
        return [list(self.norms.items()), self.sketch, self.mix]

    @staticmethod
    def loaded(saved: list[Any]) -> "Profile":
        norms, sketch, mix = saved
        return Profile(dict(norms), sketch, mix)


class BlockMetric(NamedTuple):
    """How far a block moves for a given gradient.

    Attributes:
        size: The number of its entries.
        speed: Its learning rate, as a share of the largest.
        mean_square: Its mean second moment, or `None` if the step does not divide by one.
    """

    size: int
    speed: float
    mean_square: float | None


@dataclass
class Probes:
    """The measurements for the coming step. They count only once that step has been taken.

    Attributes:
        refresh: Whether the step is to measure every loss.
        tasks: The measurement of each task that was probed.
        metric: The metric of the step, by block.
        limits: For each limit that was probed, the norm of each group's gradient.
        not_finite: The names of the losses whose value or gradient was not finite.
        normals: For each limit, a sketch of the direction in which it pushes, or an empty vector
            if it is slack.
        profiles: For each limit, what is kept of its gradient.
        side_passes: How many side passes these measurements took.
    """

    refresh: bool = False
    tasks: dict[str, Measurement] = field(default_factory=dict)
    metric: dict[int, BlockMetric] = field(default_factory=dict)
    limits: dict[str, npt.NDArray[np.float64]] = field(default_factory=dict)
    not_finite: list[str] = field(default_factory=list)
    normals: dict[str, Tensor] = field(default_factory=dict)
    profiles: dict[str, Profile] = field(default_factory=dict)
    side_passes: int = 0

    @property
    def count(self) -> int:
        """The number of losses that have been measured."""
        return len(self.tasks) + len(self.limits)

    def merged(self, later: "Probes") -> "Probes":
        """Both sets of probes. A `later` one wins, unless it found a task's gradient to be zero."""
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
        """The same probes with narrowed sketches, to be kept for a later step."""
        tasks = {
            name: task._replace(sketch=narrowed(task.sketch, _WAITING_WIDTH))
            for name, task in self.tasks.items()
        }
        normals = {name: narrowed(normal, _WAITING_WIDTH) for name, normal in self.normals.items()}
        return Probes(self.refresh, tasks, self.metric, self.limits, [], normals, self.profiles)

    def saved(self) -> dict[str, Any]:
        # The checkpoint's format has a list of (key, push) pairs, which `loaded` adds up.
        tasks = [
            [name, g.value, g.connected, list(g.norms.items()), [(0, g.push)], g.sketch]
            for name, g in self.tasks.items()
        ]
        return {
            "refresh": self.refresh,
            "tasks": tasks,
            "metric": [[index, *metric] for index, metric in self.metric.items()],
            "limits": [[name, torch.from_numpy(norms)] for name, norms in self.limits.items()],
            "normals": [list(pair) for pair in self.normals.items()],
            "profiles": [[name, profile.saved()] for name, profile in self.profiles.items()],
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "Probes":
        tasks = {
            name: Measurement(value, connected, dict(norms), sum(dict(pushes).values()), sketch)
            for name, value, connected, norms, pushes, sketch in saved["tasks"]
        }
        metric = {index: BlockMetric(*fields) for index, *fields in saved["metric"]}
        limits = {name: norms.numpy() for name, norms in saved["limits"]}
        normals = dict(saved.get("normals", ()))
        profiles = {name: Profile.loaded(fields) for name, fields in saved.get("profiles", ())}
        return Probes(saved["refresh"], tasks, metric, limits, [], normals, profiles)
