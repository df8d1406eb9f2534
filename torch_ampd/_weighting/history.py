"""What the probes have shown of each task's gradient: its size, its direction and its reach."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import Measurement
from torch_ampd._measuring.sketch import cosines, narrowed
from torch_ampd._weighting.scales import SETTLED, RunningScale

# The owner of a block that several tasks reach. No task's name is `None`.
SHARED = None
# The decay of the running means, for each step; and the least, for each measurement.
_DECAY, _LEAST_DECAY = 0.95, 0.5
# The width of the sketch that is kept between steps. A cosine's error is about 0.04.
_KEPT_WIDTH = 512
# After this many probes that found no gradient, a loss waits for the next refresh.
PATIENCE = 2
# A head whose gradient is this many times the trunk's must not mute the other tasks.
_MOST_SPREAD = 100.0
# A loss within this many of its usual changes of 0 is near a minimum, and has bursts of gradient.
_NEAR_ZERO = 3.0


class LossNews(NamedTuple):
    """What a task's losses say at the time of a probe."""

    noise: float = 0.0  # Or 0 if that is not yet known.
    drift: float = 1.0  # The factor by which the gradient is likely to have changed.


@dataclass
class GradientHistory:
    """Running statistics of one task's gradient. The fields' names are a checkpoint's keys."""

    scale: RunningScale = field(default_factory=RunningScale)  # On the shared blocks, if any.
    spread: float = 1.0  # Its whole norm, as a multiple of that.
    correction: float = 1.0  # The QP's weight, as a multiple of an equal share.
    conflict: float = 0.0  # How directly other tasks oppose it, from 0 to 1.
    direction: Tensor | None = None  # A sketch of the latest gradient, of unit length.
    first_norm: float = 0.0
    began_at: int = 0  # The step of the first probe that found a gradient.
    measured_at: int = -1  # The step of the latest.
    loss_noise: float = 0.0  # The loss's noise at that step, or 0 if that was not yet known.
    first_level: float = 0.0  # The size of the loss's first value that came with no gradient.
    jumped: bool = False  # Whether the loss has jumped since the scale was last confirmed.
    idle_value: float | None = 0.0  # A value of the loss at which there is no gradient.
    empty_probes: int = 0

    def active(self, value: float) -> bool:
        """Whether a batch with this loss is likely to have a gradient."""
        return not math.isnan(value) and value != self.idle_value

    def expected_norm(self) -> float:
        """A guess at the gradient's whole norm, or 0 if there is no telling."""
        return self.scale.value * self.spread or self.first_level

    def rate(self, clock: int) -> float:
        """The weight of a measurement at this step in the running means."""
        return 1 - max(_DECAY ** max(clock - self.measured_at, 1), _LEAST_DECAY)

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"scale": self.scale.saved()}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "GradientHistory":
        """Older formats have other keys too, and lack some of these."""
        known = {own.name: saved[own.name] for own in fields(GradientHistory) if own.name in saved}
        known["scale"] = RunningScale.loaded(saved["scale"])
        return GradientHistory(**known)


@dataclass
class History:
    """The gradients of the tasks that have been probed, and which task reaches each block.

    Attributes:
        normals: For each active limit, a sketch of the direction that it blocks.
    """

    gradients: dict[str, GradientHistory] = field(default_factory=dict)
    owners: dict[int, str | None] = field(default_factory=dict)
    normals: dict[str, Tensor] = field(default_factory=dict)

    def private(self, name: str | None = None) -> set[int]:
        """The blocks that this task, or any one, alone reaches, if there are shared ones too."""
        if SHARED not in self.owners.values():
            return set()
        owned = ((block, owner) for block, owner in self.owners.items() if owner is not SHARED)
        return {block for block, owner in owned if name in (owner, None)}

    def doubtful(self) -> set[str]:
        """The tasks that are worth a probe before the next refresh, if the budget allows."""
        jumped = {name for name, task in self.gradients.items() if task.jumped}
        return self._unsettled | jumped

    @functools.cached_property
    def _unsettled(self) -> set[str]:
        """Those whose last norm was a surprise, or that lag behind another task's first probes."""
        scales = {name: task.scale for name, task in self.gradients.items()}
        enough = min(max((scale.samples for scale in scales.values()), default=0), SETTLED)
        return {name for name, scale in scales.items() if scale.samples < enough or scale.surprised}

    def with_normals(self, sketches: dict[str, Tensor]) -> "History":
        """A new history that has taken in some limits' probes."""
        found = self.normals | {name: _direction(sketch) for name, sketch in sketches.items()}
        active = {name: normal for name, normal in found.items() if normal is not None}
        return History(self.gradients, self.owners, active)

    def active(self, name: str, value: float) -> bool:
        """Whether a task with this loss is likely to have a gradient."""
        return (self.gradients.get(name) or GradientHistory()).active(value)

    def shared_norm(self, found: Measurement) -> float:
        return math.hypot(*(n for b, n in found.norms.items() if self.owners[b] is SHARED))

    def observe(
        self,
        measurements: dict[str, Measurement],
        news: Mapping[str, LossNews],
        clock: int,
        anchored: Callable[[GradientHistory], bool],
    ) -> "History":
        """A new history that has taken in some measurements. This one is unchanged.

        The scale of a task that is `anchored` keeps its early level, and its peak cannot fall.
        """
        new = History(dict(self.gradients), dict(self.owners), self.normals)
        for name, found in measurements.items():
            for block in found.norms:
                new.owners[block] = name if new.owners.get(block, name) == name else SHARED
        rates = {}
        for name, found in measurements.items():
            task = new.gradients[name] = copy.copy(self.gradients.get(name) or GradientHistory())
            if not found.norms:
                _observe_no_gradient(task, found.value)
                continue
            rates[name] = max(task.rate(clock), 1 / (task.scale.samples + 1))
            before = task.scale if task.scale.samples and anchored(task) else None
            _observe_loss(task, found.value, news.get(name, LossNews()))
            _observe_gradient(task, found, new.shared_norm(found), rates[name], clock)
            if before is not None:
                peak = max(before.peak, task.scale.peak)
                task.scale = task.scale._replace(early=before.early, peak=peak)
        new._observe_conflicts(rates)
        return new

    def saved(self) -> dict[str, Any]:
        return {
            "losses": [[name, task.saved()] for name, task in self.gradients.items()],
            "owners": [list(pair) for pair in self.owners.items()],
            "normals": [list(pair) for pair in self.normals.items()],
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "History":
        gradients = {name: GradientHistory.loaded(task) for name, task in saved["losses"]}
        return History(gradients, dict(saved["owners"]), dict(saved.get("normals", ())))

    def directions(self) -> dict[str, Tensor]:
        """Those of the tasks that have had a gradient on the shared blocks."""
        found = ((name, task.direction) for name, task in self.gradients.items())
        return {name: direction for name, direction in found if direction is not None}

    def _observe_conflicts(self, rates: dict[str, float]) -> None:
        """A task's conflict is minus its cosine with one other task, or with all together.

        What a limit blocks is left out: tasks that agree on nothing else are head-on.
        """
        if len(known := self.directions()) < 2:
            return
        pairs = cosines(list(known.values()), list(self.normals.values()))
        with_rest = pairs.sum(1) - 1
        rest = (pairs.sum() - 2 * with_rest - 1).clamp(min=torch.finfo(pairs.dtype).eps).sqrt()
        worst = torch.minimum(pairs.amin(1), with_rest / rest).clamp(min=-1)
        for name, cosine in zip(known, worst.tolist(), strict=True):
            if name in rates:
                task = self.gradients[name]
                task.conflict += rates[name] * (-cosine - task.conflict)


def _direction(sketch: Tensor) -> Tensor | None:
    kept = narrowed(sketch, _KEPT_WIDTH)
    return (kept / kept.norm()).float() if kept.any() else None


def _observe_no_gradient(task: GradientHistory, value: float) -> None:
    if task.active(value):
        task.idle_value, task.empty_probes = value, task.empty_probes + 1
        task.first_level = task.first_level or abs(value)


def _observe_loss(task: GradientHistory, value: float, news: LossNews) -> None:
    bursty = (
        task.scale.bursty if task.scale.surprised else not abs(value) > _NEAR_ZERO * news.noise > 0
    )
    task.scale = task.scale._replace(value=task.scale.value * news.drift, bursty=bursty)
    task.loss_noise = news.noise


def _observe_gradient(
    task: GradientHistory, found: Measurement, shared: float, rate: float, clock: int
) -> None:
    norm, before = shared or found.norm, task.scale
    if not before.samples:
        task.first_norm, task.began_at = found.norm, clock
    task.scale = before.observe(norm, rate, jumped=task.jumped)
    # However few its probes have been, it is no longer early.
    if clock - task.began_at > 2 * SETTLED and not task.jumped:
        task.scale = task.scale._replace(early=before.early)
    task.jumped &= task.scale.unsure
    task.spread *= (min(found.norm / norm, _MOST_SPREAD) / task.spread) ** rate
    task.direction = _direction(found.sketch) if shared else None
    task.measured_at, task.empty_probes = clock, 0
    if found.value == task.idle_value:
        task.idle_value = None
