"""The length of each group's gradient, without a backward pass for each group.

A sum of gradients with random signs is on average as long as the root of the sum of their squares.
So one backward pass measures a whole *band*: groups whose values move by like amounts.
"""

import math
from typing import Any

import numpy as np

from torch_ampd._limits.series import RATE
from torch_ampd._utils.columns import Mask, Vector
from torch_ampd._weighting.history import PATIENCE
from torch_ampd._weighting.scales import JUMP, RunningScale

# The movements in one band differ by up to this ratio, which a multiplier soon makes up for.
_BAND_RATIO = 10.0
# Each band costs a backward pass in a refresh.
_MOST_BANDS = 8


def bands(movement: Vector) -> tuple[list[Mask], Vector]:
    """Sort the groups into bands by `movement` `(groups,)`, which is how much their values move.

    Returns a mask for each band, and a guess at each gradient's length beside the others in its
    band. Movement is only a hint of that length, so the guess is its square root. A group that has
    not moved counts as typical.
    """
    moving = movement > 0
    if moving.sum() < 2:
        return [np.ones_like(moving)], np.ones_like(movement)
    logs = np.log(np.where(moving, movement, np.median(movement[moving])))
    logs -= logs.min()
    width = max(math.log(_BAND_RATIO), logs.max() / (_MOST_BANDS - 0.5))
    index, within = np.divmod(logs, width)
    return [index == band for band in np.unique(index)], np.exp(within / 2)


def random_mix(members: Mask, seed: int) -> Vector:
    """Coefficients with random signs that mix the `members`, and are 0 for the other groups.

    The mix's gradient is about as long as one member's.
    """
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], len(members))
    return signs * signs[0] * members / math.sqrt(members.sum())


class GroupScales:
    """A running scale for each group. An object never changes: `observe` returns a new one.

    Attributes:
        values: The scales `(groups,)`, which are 0 for a group with no gradient so far.
        blind: Which groups have been probed, and have never had a gradient.
        probed_at: The step of the latest probe, or −1 before the first.
    """

    def __init__(self, scales: list[RunningScale], probed_at: int = -1, misses: int = 0) -> None:
        self._scales = scales
        self.probed_at = probed_at
        # The latest probes in a row that found no gradient for an unsure scale.
        self._misses = misses
        self.values = np.array([scale.value for scale in scales])
        self.blind = (self.values == 0) & (probed_at >= 0)
        self._unsure = any(scale.unsure for scale in set(scales))

    @staticmethod
    def empty(groups: int) -> "GroupScales":
        return GroupScales([RunningScale()] * groups)

    @property
    def doubtful(self) -> bool:
        """Whether another probe is needed soon."""
        return self._unsure and self._misses < PATIENCE

    def fall(self) -> Vector:
        """Each scale as a share of its peak."""
        return np.array([scale.value / (scale.peak or 1.0) for scale in self._scales])

    def observe(self, norms: Vector, clock: int) -> "GroupScales":
        """The scales after a probe, whose norms are 0 where it found no gradient."""
        pairs = list(zip(self._scales, norms.tolist(), strict=True))
        # The groups of a band are often alike, so each distinct pair is updated only once.
        new = {
            (scale, norm): _observed(scale, norm) if norm else scale for scale, norm in set(pairs)
        }
        missed = self._unsure and not any(norm and scale.unsure for scale, norm in new)
        return GroupScales([new[pair] for pair in pairs], clock, (self._misses + 1) * missed)

    def pooled(self) -> "GroupScales":
        """The largest scale alone."""
        return GroupScales([self._scales[int(self.values.argmax())]], self.probed_at)

    def saved(self) -> dict[str, Any]:
        groups = [scale.saved() for scale in self._scales]
        return {"groups": groups, "probed_at": self.probed_at, "misses": self._misses}

    @staticmethod
    def loaded(saved: dict[str, Any]) -> "GroupScales":
        scales = [RunningScale.loaded(scale) for scale in saved["groups"]]
        return GroupScales(scales, saved["probed_at"], saved["misses"])


def _observed(scale: RunningScale, norm: float) -> RunningScale:
    """One group's scale after a probe that found this `norm`."""
    # A mean of squares is slow to follow a gradient that keeps falling, so then it moves faster.
    behind = max((*scale.recent[1:], norm)) < (1 - RATE) * scale.value
    # A scale's floor is a share of its peak. A limit never finishes as a task does, so its peak is
    # lowered to let the scale go on falling.
    scale = scale._replace(peak=min(scale.peak, JUMP * scale.value), bursty=False)
    # A group that changes bands may change its units, as a loss that has jumped does.
    return scale.observe(norm, 1 - RATE if behind else RATE, jumped=True)
