"""The best guess at each task's gradient now, from its probes and from its losses since then."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torch_ampd._utils.columns import Indices, Vector, clip
from torch_ampd._weighting.history import History, LossNews
from torch_ampd._weighting.loss_statistics import LossStatistics
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import SPIKE, geometric_mean

# Unrelated gradients reach conflicts up to this by chance, so those count for nothing.
CHANCE = 0.15
# A conflict above this counts as head-on. The batches' noise keeps even such a conflict below 1.
_HEAD_ON = 0.5


class TaskTable(NamedTuple):
    """What the factors are made from, for each task whose gradient's size is known."""

    places: Indices  # The tasks' positions in the roster.
    losses: LossStatistics
    scale: Vector  # The gradient's norm on the shared blocks.
    early: Vector  # The scale early in the run.
    peak: Vector  # The largest scale so far.
    divisor: Vector  # The scale, or more in a step whose probe found an outlier.
    spread: Vector  # The gradient's whole norm, as a multiple of the scale.
    conflict: Vector  # Minus a cosine with other tasks: 1 is head-on.
    correction: Vector  # The QP's weight, as a multiple of an equal weight.


def opposition(conflicts: Vector) -> Vector:
    """From 0 for a task that conflicts by chance alone, to 1 for one that is opposed head-on."""
    return clip((conflicts - CHANCE) / (_HEAD_ON - CHANCE), 0, 1)


def drifts(noise_at_probes: Vector, conflicts: Vector, losses: LossStatistics) -> Vector:
    """The factor by which each gradient is likely to have changed since its last probe.

    Probes are rare, and miss both a burst and a steady fall, but the losses come in every step.
    Near a minimum, a gradient's square and the loss's noise are both proportional to the loss. So
    the drift is the root of the noise now over `noise_at_probes`. A task that others oppose comes
    to rest far from its minimum, where that rule fails, so it does not drift.
    """
    comparable = (noise_at_probes > 0) & losses.settled
    ratios = np.divide(losses.noise, noise_at_probes, np.ones(len(comparable)), where=comparable)
    drift = clip(np.sqrt(ratios), 1 / SPIKE, SPIKE)
    # A drift that all the tasks share may be the learning rate's doing, and is left out.
    drift = np.where(comparable, drift / geometric_mean(drift, comparable * losses.presence), 1)
    return drift ** (1 - opposition(conflicts))


def loss_news(history: History, roster: Roster, losses: LossStatistics) -> dict[str, LossNews]:
    """By name, the loss's noise and the gradient's drift of each task that has been probed."""
    names = [name for name in history.gradients if name in roster.place]
    losses = losses.select(roster.places(names))
    tasks = [history.gradients[name] for name in names]
    noise, conflict = np.array(
        [[task.loss_noise for task in tasks], [task.conflict for task in tasks]]
    )
    drift = drifts(noise, conflict, losses)
    news = map(LossNews, (losses.noise * losses.settled).tolist(), drift.tolist())
    return dict(zip(names, news, strict=True))


def of_probed(
    history: History,
    roster: Roster,
    losses: LossStatistics,
    outliers: Mapping[str, float],
    corrections: Mapping[str, float],
) -> TaskTable:
    """The table of the tasks whose probes have found a gradient.

    The two mappings, by name, come from this step's probes and count for this step alone.
    `outliers` holds the least divisors, and `corrections` replaces the running means.
    """
    listed = ((name, task) for name, task in history.gradients.items() if name in roster.place)
    tasks = {name: task for name, task in listed if task.scale.samples}
    rows = [
        (
            task.scale.value,
            task.scale.early,
            task.scale.peak,
            outliers.get(name, 0.0),
            task.loss_noise,
            task.spread,
            task.conflict,
            corrections.get(name, task.correction),
        )
        for name, task in tasks.items()
    ]
    scale, early, peak, outlier, noise, spread, conflict, correction = np.reshape(rows, (-1, 8)).T
    places = roster.places(tasks)
    losses = losses.select(places)
    scale = scale * drifts(noise, conflict, losses)
    divisor = np.maximum(scale, outlier)
    return TaskTable(places, losses, scale, early, peak, divisor, spread, conflict, correction)


def of_crowd(sample: TaskTable, losses: LossStatistics) -> TaskTable:
    """The table of all the tasks that have come, where only a `sample` of them is probed.

    Each gradient is estimated from its loss's noise, by the median ratio in the sample.
    """
    sizes = _sizes(losses)
    sampled = sizes[0, sample.places] > 0
    if not sampled.any():
        return sample
    steepness = np.median(sample.scale[sampled] / sizes[0, sample.places[sampled]])
    places = np.flatnonzero(sizes[0])
    scale, peak = steepness * sizes[:, places]
    ones = np.ones(len(places))
    spread = np.median(sample.spread) * ones
    return TaskTable(
        places,
        losses.select(places),
        scale,
        early=peak,
        peak=peak,
        divisor=scale,
        spread=spread,
        conflict=0 * ones,
        correction=ones,
    )


def _sizes(losses: LossStatistics) -> Vector:
    """Numbers `(2, tasks)` proportional to the scales and their peaks, by the rule of `drifts`.

    The size of a task's first values stands in for its noise until that is known.
    """
    prior = np.abs(losses.first) / np.maximum(losses.count, 1)
    noise = losses.noise + prior
    peak = losses.peak_noise + prior
    return np.array([np.sqrt(noise * peak), peak])
