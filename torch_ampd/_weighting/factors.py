"""From the tasks' shares to the factors on their losses, where the gradients are normalised.

A factor is a share over a scale, with four adjustments: `_restored`, `_fading`, `_for_noise` and
`_for_rarity`. Every vector has an entry for each task of a `TaskTable`.
"""

import math

import numpy as np

from torch_ampd._utils.columns import Vector, clip
from torch_ampd._weighting.task_table import TaskTable, opposition

# A task that comes in a smaller share of the steps than this is taken to be leaving the run. Were
# it taken to be rare, its factor would grow without bound.
_RAREST = 0.02
# Restoring keeps a share above `_ASSURED` times the smaller of itself and an equal share, and below
# `_ALLOWED` times the larger. That leaves room to undo a preference, and little more.
_ASSURED, _ALLOWED = 0.9, 1.5
# Dividing by the scale amplifies a task whose gradient has fallen. It may do so by at most this
# factor, or a memorised task would keep its full say.
MOST_AMPLIFIED = 4.0
# A task whose gradient has fallen this many times further than another's has finished, and is not
# amplified at all.
_FINISHED = 50.0
# A task's weight goes as its steepness over its noise, to this power.
_NOISE_POWER = 0.6
# Noise changes a weight by at most this factor either way, since it is only a hint of a task's use.
_MOST_FOR_NOISE = 1.5
# A loss has moved once it is `_MOVED_NOISES` times its noise from its first level. A very noisy
# loss may never be, so a change by `_MOVED_SHARE` of that level counts too.
_MOVED_NOISES, _MOVED_SHARE = 2.0, 0.05
# A loss that has not moved keeps this share of its weight, so that it still can move.
_UNMOVED = 0.2
# That discount sets in over this many values of the loss, since no loss has moved at the start.
_PATIENCE = 100
# The least share of a task that has parameters of its own. Adam's metric makes up for a small
# weight on those parameters, but not for a weight of zero.
LEAST_SHARE = 1e-4
# A ratio of two norms that is this near to 1 differs from it only by float64's rounding.
_ROUNDING = 1e-9


def normalised_factors(shares: Vector, tasks: TaskTable, adaptive: bool) -> Vector:
    """The factor on each loss. Together they give a gradient whose norm is at most about 1.

    Only an `adaptive` optimizer makes up for a small factor on a task's own parameters. Under SGD
    such a task would just learn more slowly, so there none fades or pays for its noise.
    """
    opposed = opposition(tasks.conflict)
    in_use = np.minimum(presence(tasks) / _RAREST, 1)
    lengths = _restored(np.abs(shares), tasks, opposed)
    if adaptive:
        fading = _fading(tasks, in_use * (np.abs(shares) > LEAST_SHARE)) ** (1 - opposed)
        lengths = lengths * fading * _for_noise(tasks, opposed)
    lengths = lengths * _for_rarity(tasks)
    total = lengths @ (tasks.spread * in_use)
    return np.copysign(lengths, shares) / ((total or 1.0) * tasks.divisor)


def presence(tasks: TaskTable) -> Vector:
    """The share of steps that have each task. One in its first step counts as always there."""
    return np.where(tasks.losses.age > 0, tasks.losses.presence, 1)


def _restored(shares: Vector, tasks: TaskTable, opposed: Vector) -> Vector:
    """The shares, with the normalisation partly undone for the tasks that are `opposed`.

    In a head-on conflict, the task that loses ground gets a steeper gradient, and that is what
    stops it from losing more. Normalising the growth away would let the slightest preference run to
    the end of the Pareto front. So a share follows its scale's growth since early in the run. It
    does so only far enough to undo the preference, since gradients also change for other reasons.
    """
    if not opposed.any():
        return shares
    restored = shares * _centred(np.log(tasks.scale / tasks.early), opposed, math.inf)
    low = np.minimum(shares, 1 / len(shares))
    high = np.maximum(shares, 1 / len(shares))
    return clip(restored / (restored.sum() or 1.0), _ASSURED * low, _ALLOWED * high)


def _fading(tasks: TaskTable, counted: Vector) -> Vector:
    """Multipliers below 1 for the tasks that have little left to teach.

    Dividing by the scale amplifies a task by as much as its gradient has fallen from its peak. A
    task whose labels are memorised would then only grow ever surer of them. So the amplification is
    capped, and in the end the task has a fixed weight, as in a plain sum.

    Each fall is taken relative to the task that has fallen least. `counted`, from 0 to 1, says how
    far each task counts in that comparison.
    """
    losses = tasks.losses
    # If the loss changes from batch to batch as much as ever, the task has not finished: its
    # gradient was only steep at the start.
    remaining_noise = np.divide(
        losses.noise, losses.peak_noise, np.ones(len(counted)), where=losses.settled
    )
    remaining = clip(tasks.scale / tasks.peak, remaining_noise, 1)
    remaining = remaining / ((remaining * counted).max() or 1.0)
    return np.minimum(clip(_FINISHED * remaining, 1, MOST_AMPLIFIED) * remaining, 1)


def _for_noise(tasks: TaskTable, opposed: Vector) -> Vector:
    """Multipliers that favour the tasks whose progress can be told from chance.

    A task gains if its gradient is steep beside its loss's noise, and loses if its loss never
    moves, as with random labels. Noise that has only shrunk along with the gradient earns nothing,
    or a nearly finished task would starve the rest.

    Only tasks with heads of their own are judged. Losses on one output, as in a physics-informed
    network, are terms of a single problem, and favouring the easy ones leads to its trivial
    solution.
    """
    losses = tasks.losses
    judged = losses.settled & (tasks.spread > 1 + _ROUNDING)
    if not judged.any():
        return np.ones(len(judged))
    noise = np.where(judged, losses.noise, 1)
    # A rare task is short of data, and must not lose weight for being noisy.
    strength = judged * (1 - opposed) * losses.presence
    steepness = np.log(np.minimum(tasks.scale / tasks.early, 1) * tasks.scale / noise)
    for_steepness = _centred(_NOISE_POWER * steepness, strength, math.log(_MOST_FOR_NOISE))
    clear_change = np.minimum(_MOVED_NOISES * noise, _MOVED_SHARE * np.abs(losses.first))
    fall = losses.first - losses.level
    moved = np.divide(fall, clear_change, np.ones(len(noise)), where=clear_change > 0)
    sureness = strength * np.minimum(losses.count / _PATIENCE, 1)
    return for_steepness * clip(moved**2, _UNMOVED, 1) ** sureness


def _for_rarity(tasks: TaskTable) -> Vector:
    """Multipliers above 1 for the tasks that only some steps have.

    They turn each scale into a root mean square over all steps, those without the task included.
    """
    return 1 / np.sqrt(np.maximum(presence(tasks), _RAREST))


def _centred(logs: Vector, weights: Vector, most: float) -> Vector:
    """Multipliers exp(weight · (log − mean)), for the weighted mean of the `logs`.

    Each difference from the mean is clipped to ± `most`. A weight of 0 gives the multiplier 1.
    """
    mean = weights @ logs / (weights.sum() or 1.0)
    return np.exp(weights * clip(logs - mean, -most, most))
