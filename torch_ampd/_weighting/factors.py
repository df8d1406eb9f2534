"""From what is known of the tasks to the lengths of their gradients in the combined one."""

import math

import numpy as np

from torch_ampd._utils.columns import Vector, clip
from torch_ampd._weighting.task_table import TaskTable, opposition

# A task that is in a smaller share of the steps than this counts as leaving, and not as rare.
_RAREST = 0.02
# A conflict keeps a task's share between these multiples of its own and of an equal one.
_ASSURED, _ALLOWED = 0.9, 1.5
# Dividing by the scale amplifies a task whose gradient has fallen, by at most this factor.
MOST_AMPLIFIED = 4.0
# One whose gradient has fallen by this factor has finished, and is not amplified at all.
_FINISHED = 50.0
# A task is weighted by its noise to minus this power, and by at most this factor either way.
_NOISE_POWER, _MOST_FOR_NOISE = 0.6, 1.5
# A loss has moved once it is this many times its noise from its start, or this share of that.
_MOVED_NOISES, _MOVED_SHARE = 2.0, 0.05
# One that has not keeps this share of its say, after so many values.
_UNMOVED, _PATIENCE = 0.2, 100
# Adam's metric undoes a small weight on a task's own parameters, but not a zero one.
LEAST_SHARE = 1e-4
_ROUNDING = 1e-9  # Of a ratio of two norms, in float64.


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
    """The shares, with the slope of the front given back to the tasks that are `opposed`.

    In a head-on conflict, the task that loses ground gets a steeper gradient. Normalising that
    away would let the smallest tilt run to the end of the front. To stop there takes only that the
    tilt be undone, and no more is allowed: a gradient also grows and falls for other reasons.
    """
    if not opposed.any():
        return shares
    moved = shares * _centred(np.log(tasks.scale / tasks.early), opposed, math.inf)
    low, high = np.minimum(shares, 1 / len(shares)), np.maximum(shares, 1 / len(shares))
    return clip(moved / (moved.sum() or 1.0), _ASSURED * low, _ALLOWED * high)


def _fading(tasks: TaskTable, counted: Vector) -> Vector:
    """Factors below 1 for the tasks that have little left to teach.

    Dividing by the scale amplifies a task by as much as its gradient has fallen, beside the
    `counted` task that has fallen least. One whose labels are memorised would only grow ever surer
    of them. So the amplification stops, and in the end goes back to a plain sum's fixed weight.
    """
    losses = tasks.losses
    # A gradient that fell while the loss moves as before was only steep at the start.
    moving = np.divide(losses.noise, losses.peak_noise, np.ones(len(counted)), where=losses.settled)
    remaining = clip(tasks.scale / tasks.peak, moving, 1)
    remaining = remaining / ((remaining * counted).max() or 1.0)
    return np.minimum(clip(_FINISHED * remaining, 1, MOST_AMPLIFIED) * remaining, 1)


def _for_noise(tasks: TaskTable, opposed: Vector) -> Vector:
    """A task counts for more if steps buy it a gain that can be told from chance.

    That is so if its gradient is steep beside its loss's noise, unless the loss never moves, as
    with random labels. Noise that has only shrunk along with the gradient earns nothing, or a
    nearly finished task would starve the rest. All this holds for tasks with heads of their own.
    Losses on one output, as in a physics-informed network, are terms of a single problem, and
    favouring the easy ones leads to its trivial solution.
    """
    losses = tasks.losses
    if not (judged := losses.settled & (tasks.spread > 1 + _ROUNDING)).any():
        return np.ones(len(judged))
    noise = np.where(judged, losses.noise, 1)
    # A rare task is short of data, and must not lose weight for being noisy.
    strength = judged * (1 - opposed) * losses.presence
    steepness = np.log(np.minimum(tasks.scale / tasks.early, 1) * tasks.scale / noise)
    steep = _centred(_NOISE_POWER * steepness, strength, math.log(_MOST_FOR_NOISE))
    enough = np.minimum(_MOVED_NOISES * noise, _MOVED_SHARE * np.abs(losses.first))
    moved = np.divide(losses.first - losses.level, enough, np.ones(len(noise)), where=enough > 0)
    sureness = strength * np.minimum(losses.count / _PATIENCE, 1)
    return steep * clip(moved**2, _UNMOVED, 1) ** sureness


def _for_rarity(tasks: TaskTable) -> Vector:
    """Turns the scales into root mean squares over all steps, with those that lack the task."""
    return 1 / np.sqrt(np.maximum(presence(tasks), _RAREST))


def _centred(logs: Vector, weights: Vector, most: float) -> Vector:
    """Factors from logarithms: each less their weighted mean, within ± `most`, times its weight."""
    mean = weights @ logs / (weights.sum() or 1.0)
    return np.exp(weights * clip(logs - mean, -most, most))
