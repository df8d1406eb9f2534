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
# The running means decay by this much for each step, so a probe after a long gap counts for more.
_DECAY = 0.95
# They keep at least this share at any probe, since one batch's measurement is noisy.
_LEAST_DECAY = 0.5
# The sketch that is kept between steps is short, to save memory. A cosine's error is about 0.04.
_KEPT_WIDTH = 512
# After this many probes that found no gradient, a loss waits for the next refresh, to save passes.
PATIENCE = 2
# A task's spread is capped, so that a head whose gradient dwarfs the trunk's mutes no other task.
_MOST_SPREAD = 100.0
# A loss within this many times its noise of 0 is near a minimum, where gradients come in bursts.
_NEAR_ZERO = 3.0
# A scale is no longer early after this many steps, however few probes it has had in them.
_EARLY_STEPS = 2 * SETTLED


class LossNews(NamedTuple):
    """What a task's losses say at the time of a probe."""

    noise: float = 0.0  # The loss's mean change from batch to batch, or 0 if that is not yet known.
    drift: float = 1.0  # The factor by which the gradient has likely changed since its last probe.


@dataclass
class GradientHistory:
    """Running statistics of one task's gradient. The fields' names are a checkpoint's keys."""

    # The norm on the shared blocks, or the whole norm if the task shares none.
    scale: RunningScale = field(default_factory=RunningScale)
    spread: float = 1.0  # The whole norm, as a multiple of the scale.
    correction: float = 1.0  # The QP's weight, as a multiple of an equal weight.
    conflict: float = 0.0  # Minus a cosine with other tasks: 1 is head-on, and 0 or less is none.
    direction: Tensor | None = None  # A sketch of the latest gradient, of unit length.
    first_norm: float = 0.0  # The whole norm at the first probe that found a gradient.
    began_at: int = 0  # The step of the first probe that found a gradient.
    measured_at: int = -1  # The step of the latest probe that found a gradient.
    loss_noise: float = 0.0  # The loss's noise at `measured_at`, or 0 if it was not yet known.
    first_level: float = 0.0  # The size of the loss's first value that came with no gradient.
    jumped: bool = False  # Whether the loss has jumped since the scale was last confirmed.
    idle_value: float | None = 0.0  # A value of the loss at which there is no gradient.
    empty_probes: int = 0  # The latest probes in a row that found no gradient where one was likely.

    def active(self, value: float) -> bool:
        """Whether a batch with this loss is likely to have a gradient."""
        return not math.isnan(value) and value != self.idle_value

    def expected_norm(self) -> float:
        """A guess at the gradient's whole norm, or 0 if there is no telling."""
        return self.scale.value * self.spread or self.first_level

    def rate(self, clock: int) -> float:
        """The weight, in the running means, of a measurement that is taken at step `clock`."""
        return 1 - max(_DECAY ** max(clock - self.measured_at, 1), _LEAST_DECAY)

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"scale": self.scale.saved()}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "GradientHistory":
        """The inverse of `saved`. Older formats have extra keys, and lack some of today's."""
        values = {key.name: saved[key.name] for key in fields(GradientHistory) if key.name in saved}
        values["scale"] = RunningScale.loaded(saved["scale"])
        return GradientHistory(**values)


@dataclass
class History:
    """The gradients of the tasks that have been probed, and which task reaches each block.

    Attributes:
        gradients: By task name, the statistics of its gradient.
        owners: By block index, the one task whose gradient reaches the block, or `SHARED`.
        normals: By name, a sketch of the direction that each active limit blocks.
    """

    gradients: dict[str, GradientHistory] = field(default_factory=dict)
    owners: dict[int, str | None] = field(default_factory=dict)
    normals: dict[str, Tensor] = field(default_factory=dict)

    def private(self, name: str | None = None) -> set[int]:
        """The blocks that only the task `name` reaches, or with no name, that only one task does.

        The set is empty if no block is shared, since the tasks are then compared on all blocks.
        """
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
        """The tasks whose last norm was a surprise, or that lag behind another's first probes."""
        scales = {name: task.scale for name, task in self.gradients.items()}
        enough = min(max((scale.samples for scale in scales.values()), default=0), SETTLED)
        return {name for name, scale in scales.items() if scale.samples < enough or scale.surprised}

    def with_normals(self, sketches: dict[str, Tensor]) -> "History":
        """A new history that has taken in limits' sketches. An empty sketch marks a slack limit."""
        normals = self.normals | {name: _direction(sketch) for name, sketch in sketches.items()}
        active = {name: normal for name, normal in normals.items() if normal is not None}
        return History(self.gradients, self.owners, active)

    def active(self, name: str, value: float) -> bool:
        """Whether a task with this loss is likely to have a gradient."""
        return (self.gradients.get(name) or GradientHistory()).active(value)

    def shared_norm(self, measurement: Measurement) -> float:
        """The norm of a measured gradient on the blocks that several tasks reach."""
        return math.hypot(
            *(norm for block, norm in measurement.norms.items() if self.owners[block] is SHARED)
        )

    def observe(
        self,
        measurements: dict[str, Measurement],
        news: Mapping[str, LossNews],
        clock: int,
        anchored: Callable[[GradientHistory], bool],
    ) -> "History":
        """A new history that has taken in the `measurements` of step `clock`.

        This one is unchanged.

        Both mappings are by task name. The scale of a task for which `anchored` is true keeps its
        early level, and its peak cannot fall.
        """
        new = History(dict(self.gradients), dict(self.owners), self.normals)
        for name, measurement in measurements.items():
            for block in measurement.norms:
                new.owners[block] = name if new.owners.get(block, name) == name else SHARED
        rates = {}
        for name, measurement in measurements.items():
            task = new.gradients[name] = copy.copy(self.gradients.get(name) or GradientHistory())
            if not measurement.norms:
                _observe_no_gradient(task, measurement.value)
                continue
            rates[name] = max(task.rate(clock), 1 / (task.scale.samples + 1))
            before = task.scale if task.scale.samples and anchored(task) else None
            _observe_loss(task, measurement.value, news.get(name, LossNews()))
            _observe_gradient(task, measurement, new.shared_norm(measurement), rates[name], clock)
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
        """By name, the latest unit sketch of each task that has a gradient on the shared blocks."""
        latest = ((name, task.direction) for name, task in self.gradients.items())
        return {name: direction for name, direction in latest if direction is not None}

    def _observe_conflicts(self, rates: dict[str, float]) -> None:
        """Update the conflict of each task in `rates`, which holds the new measurements' weights.

        A conflict is minus the task's lowest cosine: with one other task, or with the sum of all
        the others. The directions that limits block are left out first, since tasks that agree on
        nothing else are head-on.
        """
        directions = self.directions()
        if len(directions) < 2:
            return
        pairs = cosines(list(directions.values()), list(self.normals.values()))
        # The directions have unit length, so sums of cosines give each task's inner product with
        # the sum of the others, and the norm of that sum.
        with_others = pairs.sum(1) - 1
        others_square = pairs.sum() - 2 * with_others - 1
        others_norm = others_square.clamp(min=torch.finfo(pairs.dtype).eps).sqrt()
        worst = torch.minimum(pairs.amin(1), with_others / others_norm).clamp(min=-1)
        for name, cosine in zip(directions, worst.tolist(), strict=True):
            if name in rates:
                task = self.gradients[name]
                task.conflict += rates[name] * (-cosine - task.conflict)


def _direction(sketch: Tensor) -> Tensor | None:
    """The sketch, narrowed and of unit length, or `None` if it is zero or empty."""
    kept = narrowed(sketch, _KEPT_WIDTH)
    return (kept / kept.norm()).float() if kept.any() else None


def _observe_no_gradient(task: GradientHistory, value: float) -> None:
    """Remember the loss's value, so that a later batch with the same one is known to be idle."""
    if task.active(value):
        task.idle_value = value
        task.empty_probes += 1
        task.first_level = task.first_level or abs(value)


def _observe_loss(task: GradientHistory, value: float, news: LossNews) -> None:
    """Bring a task's scale up to date with its losses, before a probe's norm is taken in."""
    if task.scale.surprised:  # What counts as a surprise must not change while one is checked.
        bursty = task.scale.bursty
    else:
        clear_of_zero = abs(value) > _NEAR_ZERO * news.noise > 0
        bursty = not clear_of_zero
    task.scale = task.scale._replace(value=task.scale.value * news.drift, bursty=bursty)
    task.loss_noise = news.noise


def _observe_gradient(
    task: GradientHistory, measurement: Measurement, shared_norm: float, rate: float, clock: int
) -> None:
    """Take in a probe that found a gradient. `rate` is its weight in the running means."""
    norm = shared_norm or measurement.norm
    before = task.scale
    if not before.samples:
        task.first_norm, task.began_at = measurement.norm, clock
    task.scale = before.observe(norm, rate, jumped=task.jumped)
    if clock - task.began_at > _EARLY_STEPS and not task.jumped:
        task.scale = task.scale._replace(early=before.early)
    task.jumped &= task.scale.unsure
    task.spread *= (min(measurement.norm / norm, _MOST_SPREAD) / task.spread) ** rate
    task.direction = _direction(measurement.sketch) if shared_norm else None
    task.measured_at = clock
    task.empty_probes = 0
    if measurement.value == task.idle_value:
        task.idle_value = None
