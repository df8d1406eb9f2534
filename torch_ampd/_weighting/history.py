"""What is remembered of each loss: its gradient's size and direction, and when it is there."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import Measurement
from torch_ampd._measuring.sketch import cosines, narrowed
from torch_ampd._weighting.scales import JUMP, SETTLED, SPIKE, RunningScale

# The owner of a block that several tasks reach. No task's name is `None`.
SHARED = None
# The decay of the running means, for each step; and the least, for each measurement.
_DECAY, _LEAST_DECAY = 0.95, 0.5
_PRESENCE_RATE, _NOISE_RATE = 0.01, 0.03
# The width of the sketch that is kept between steps. A cosine's error is about 0.04.
_KEPT_WIDTH = 512
# After this many probes that found no gradient, a loss waits for the next refresh.
PATIENCE = 2
# A scale that has had too few probes to settle counts as settled after this many steps.
_YOUTH = 2 * SETTLED
# A loss within this many of its usual changes of 0 is near a minimum, and has bursts of gradient.
_NEAR_ZERO = 3.0
_MOST_SPREAD = 100.0
_ROUNDING = 1e-9  # Of a ratio of two norms, in float64.


@dataclass
class LossHistory:
    """Running statistics of one task's loss."""

    scale: RunningScale = field(default_factory=RunningScale)  # On the shared blocks, if any.
    spread: float = 1.0  # Its gradient's whole norm, as a multiple of that.
    correction: float = 1.0  # The QP's weight, as a multiple of an equal share.
    conflict: float = 0.0  # How directly other tasks oppose it, from 0 to 1.
    direction: Tensor | None = None  # A sketch of its latest gradient, of unit length.
    presence: float = 1.0  # The share of steps that have it.
    age: int = 0  # The steps since it first had a gradient.
    measured_at: int = -1
    latest: float = 0.0  # Its latest value.
    noise: float = 0.0  # The mean change of its value from one batch to the next, over its scale.
    changes: int = 0  # How many changes that mean has seen.
    noise_at_peak: float = 0.0  # What it was when the scale last peaked.
    first_level: float = 0.0  # The size of its first value that came with no gradient.
    jumped: bool = False  # Whether that has jumped since the scale was last confirmed.
    idle_value: float | None = 0.0  # A value at which it has no gradient.
    empty_probes: int = 0

    def active(self, value: float) -> bool:
        """Whether a batch with this value is likely to have a gradient."""
        return not math.isnan(value) and value != self.idle_value

    @property
    def has_head(self) -> bool:
        """Whether it has parameters of its own beside the shared ones."""
        return self.spread > 1 + _ROUNDING

    @property
    def remaining(self) -> float:
        """What is left of its gradient's peak, or of its loss's changes since then if that is more.

        A gradient that fell while the loss moves as before was only steep at the start.
        """
        if not self.noise_at_peak:
            return 1.0
        left = self.scale.value / self.scale.peak
        return min(left * max(self.noise / self.noise_at_peak, 1.0), 1.0)

    @property
    def _in_doubt(self) -> bool:
        """Whether the scale may be wrong. A young one will do if the next probes are far off."""
        return self.scale.surprised if self.age > _YOUTH else self.scale.unsure

    def expected_norm(self) -> float:
        """A guess at its gradient's whole norm, or 0 if there is no telling."""
        return self.scale.value * self.spread or self.first_level

    def wants_probe(self, last_refresh: int, recheck: bool, samples: int) -> bool:
        """Whether to probe it between refreshes, if the batch has it.

        If the budget allows a `recheck`, it catches up with another task that has had `samples`.
        """
        doubtful = self.scale.samples < min(samples, SETTLED) or self.scale.surprised or self.jumped
        stale = self.measured_at < last_refresh or (recheck and doubtful)
        return stale and self.empty_probes < PATIENCE

    def rate(self, clock: int) -> float:
        """The weight of a measurement at this step in the running means."""
        return 1 - max(_DECAY ** max(clock - self.measured_at, 1), _LEAST_DECAY)

    def record(self, value: float, clock: int) -> None:
        """Count the step at `clock`, in which it had this value, or NaN."""
        active = self.active(value)
        if self.scale.samples:
            self.age += 1
            self.presence += max(1 / self.age, _PRESENCE_RATE) * (active - self.presence)
        if not active or not value:
            return
        if self.latest and not 1 / JUMP < abs(value / self.latest) < JUMP:
            self.jumped = True
        elif self.latest not in (0, value) and self.scale.samples and not self._in_doubt:
            change, self.changes = abs(value - self.latest) / self.scale.value, self.changes + 1
            if self.changes > SETTLED and change > SPIKE * self.noise:
                if self.measured_at < clock:
                    self.scale = self.scale.after_burst(change / self.noise)
                change = SPIKE * self.noise
            self.noise += max(1 / self.changes, _NOISE_RATE) * (change - self.noise)
            young = self.changes <= _YOUTH and SPIKE * self.scale.value > self.scale.peak
            if young or self.scale.value >= self.scale.peak or not self.noise_at_peak:
                self.noise_at_peak = self.noise
        self.latest = value

    def saved(self) -> dict[str, Any]:
        return {"scale": self.scale.saved()} | {k: getattr(self, v) for k, v in _KEYS.items()}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "LossHistory":
        fields = {name: saved[key] for key, name in _KEYS.items() if key in saved}
        return LossHistory(RunningScale.loaded(saved["scale"]), **fields)


# A checkpoint's keys, which never change, and the fields that they hold.
_KEYS = {
    "spread": "spread",
    "correction": "correction",
    "conflict": "conflict",
    "direction": "direction",
    "presence": "presence",
    "age": "age",
    "measured_at": "measured_at",
    "latest": "latest",
    "noise": "noise",
    "changes": "changes",
    "noise_at_peak": "noise_at_peak",
    "first_level": "first_level",
    "jumped": "jumped",
    "idle_value": "idle_value",
    "empty_probes": "empty_probes",
}


@dataclass
class History:
    """The statistics of every loss so far, in order, and which task reaches each block.

    Attributes:
        normals: For each active limit, a sketch of the direction that it blocks.
    """

    losses: dict[str, LossHistory] = field(default_factory=dict)
    owners: dict[int, str | None] = field(default_factory=dict)
    normals: dict[str, Tensor] = field(default_factory=dict)

    def private(self, name: str | None = None) -> set[int]:
        """The blocks that this task, or any one, alone reaches, if there are shared ones too."""
        if SHARED not in self.owners.values():
            return set()
        return {b for b, own in self.owners.items() if own is not SHARED and name in (own, None)}

    def with_normals(self, sketches: dict[str, Tensor]) -> "History":
        """A new history that has taken in some limits' probes."""
        found = self.normals | {name: _direction(own) for name, own in sketches.items()}
        return History(self.losses, self.owners, {n: x for n, x in found.items() if x is not None})

    def active(self, name: str, value: float) -> bool:
        """Whether a task with this value is likely to have a gradient."""
        return (self.losses.get(name) or LossHistory()).active(value)

    def shared_norm(self, found: Measurement) -> float:
        return math.hypot(*(n for b, n in found.norms.items() if self.owners[b] is SHARED))

    def observe(
        self,
        measurements: dict[str, Measurement],
        clock: int,
        anchored: Callable[[LossHistory], bool],
    ) -> "History":
        """A new history that has taken in some measurements. This one is unchanged.

        The scale of a task that is `anchored` keeps its early level, and its peak cannot fall.
        """
        new = History(dict(self.losses), dict(self.owners), self.normals)
        for name, found in measurements.items():
            for block in found.norms:
                new.owners[block] = name if new.owners.get(block, name) == name else SHARED
        rates = {}
        for name, found in measurements.items():
            own = new.losses[name] = copy.copy(self.losses.get(name) or LossHistory())
            if not found.norms:
                _observe_no_gradient(own, found.value)
                continue
            rates[name] = max(own.rate(clock), 1 / (own.scale.samples + 1))
            before = own.scale if own.scale.samples and anchored(own) else None
            _observe_gradient(own, found, new.shared_norm(found), rates[name], clock)
            if before is not None:
                peak = max(before.peak, own.scale.peak)
                own.scale = own.scale._replace(early=before.early, peak=peak)
        new._observe_conflicts(rates)
        return new

    def saved(self) -> dict[str, Any]:
        return {
            "losses": [[name, own.saved()] for name, own in self.losses.items()],
            "owners": [list(pair) for pair in self.owners.items()],
            "normals": [list(pair) for pair in self.normals.items()],
        }

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "History":
        losses = {name: LossHistory.loaded(own) for name, own in saved["losses"]}
        return History(losses, dict(saved["owners"]), dict(saved.get("normals", ())))

    def _observe_conflicts(self, rates: dict[str, float]) -> None:
        """A task's conflict is minus its cosine with one other task, or with all together.

        What a limit blocks is left out: tasks that agree on nothing else are head-on.
        """
        known = {n: own.direction for n, own in self.losses.items() if own.direction is not None}
        if len(known) < 2:
            return
        pairs = cosines(list(known.values()), list(self.normals.values()))
        with_rest = pairs.sum(1) - 1
        rest = (pairs.sum() - 2 * with_rest - 1).clamp(min=torch.finfo(pairs.dtype).eps).sqrt()
        worst = torch.minimum(pairs.amin(1), with_rest / rest).clamp(min=-1)
        for name, cosine in zip(known, worst.tolist(), strict=True):
            if name in rates:
                own = self.losses[name]
                own.conflict += rates[name] * (-cosine - own.conflict)


def _direction(sketch: Tensor) -> Tensor | None:
    kept = narrowed(sketch, _KEPT_WIDTH)
    return (kept / kept.norm()).float() if kept.any() else None


def _observe_no_gradient(own: LossHistory, value: float) -> None:
    if own.active(value):
        own.idle_value, own.empty_probes = value, own.empty_probes + 1
        own.first_level = own.first_level or abs(value)


def _observe_gradient(
    own: LossHistory, found: Measurement, shared: float, rate: float, clock: int
) -> None:
    norm = shared or found.norm
    before = own.scale
    if not before.surprised:
        far = abs(found.value) > _NEAR_ZERO * own.noise * before.value > 0
        before = before._replace(bursty=not far)
    own.scale = before.observe(norm, rate, jumped=own.jumped)
    if before.value > SPIKE * own.scale.value and not (own.jumped or before.bursty):
        own.changes = 0  # The noise was relative to the old scale, so its mean starts again.
    if own.age > _YOUTH and not own.jumped:  # However few its probes, it is no longer early.
        own.scale = own.scale._replace(early=before.early)
    own.jumped &= own.scale.unsure
    own.spread *= (min(found.norm / norm, _MOST_SPREAD) / own.spread) ** rate
    own.direction = _direction(found.sketch) if shared else None
    own.measured_at, own.empty_probes = clock, 0
    if found.value == own.idle_value:
        own.idle_value = None
