"""The best guess at each task's gradient now, from its probes and from its losses since then."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torch_ampd._utils.columns import Indices, Vector, clip
from torch_ampd._weighting.history import History, LossNews
from torch_ampd._weighting.loss_statistics import LossStatistics
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import SPIKE, geometric_mean

# Conflicts below the first are chance, and those above the second are head-on.
CHANCE, _HEAD_ON = 0.15, 0.5


class TaskTable(NamedTuple):
    """Has an entry for each task whose gradient's size is known."""

    places: Indices  # In the roster.
    losses: LossStatistics
    scale: Vector  # The gradient's norm on the shared blocks.
    early: Vector
    peak: Vector
    divisor: Vector  # The scale, or more in a step whose own probe found an outlier.
    spread: Vector  # The next three are as in a `GradientHistory`.
    conflict: Vector
    correction: Vector


def opposition(conflicts: Vector) -> Vector:
    """From 0 for a task that conflicts by chance alone, to 1 for one that is opposed head-on."""
    return clip((conflicts - CHANCE) / (_HEAD_ON - CHANCE), 0, 1)


def drifts(noise_at_probes: Vector, conflicts: Vector, losses: LossStatistics) -> Vector:
    """The factor by which each gradient is likely to have changed since its last probe.

    Probes are rare, and miss both a burst and a steady fall. The losses come in every step. Near a
    minimum a gradient's square goes as its loss, and so does the loss's noise. A task that
    others oppose comes to rest far from its minimum, so there that says nothing.
    """
    known = (noise_at_probes > 0) & losses.settled
    ratios = np.divide(losses.noise, noise_at_probes, np.ones(len(known)), where=known)
    drift = clip(np.sqrt(ratios), 1 / SPIKE, SPIKE)
    # What the tasks have in common may be the learning rate's doing.
    drift = np.where(known, drift / geometric_mean(drift, known * losses.presence), 1)
    return drift ** (1 - opposition(conflicts))


def loss_news(history: History, roster: Roster, losses: LossStatistics) -> dict[str, LossNews]:
    """For each task that has been probed before."""
    names = [name for name in history.gradients if name in roster.place]
    losses = losses.select(roster.places(names))
    tasks = [history.gradients[name] for name in names]
    noise, conflict = np.array([[t.loss_noise for t in tasks], [t.conflict for t in tasks]])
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
    """The table of the probed tasks. The two mappings hold what is so for one step alone."""
    known = ((name, task) for name, task in history.gradients.items() if name in roster.place)
    tasks = {name: task for name, task in known if task.scale.samples}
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
    losses = losses.select(places := roster.places(tasks))
    scale = scale * drifts(noise, conflict, losses)
    divisor = np.maximum(scale, outlier)
    return TaskTable(places, losses, scale, early, peak, divisor, spread, conflict, correction)


def of_crowd(sample: TaskTable, losses: LossStatistics) -> TaskTable:
    """The table of all the tasks that have come, where only a `sample` of them is probed.

    A gradient is taken to stand to its loss's noise as those of the sample do.
    """
    sizes = _sizes(losses)
    if not (sampled := sizes[0, sample.places] > 0).any():
        return sample
    steepness = np.median(sample.scale[sampled] / sizes[0, sample.places[sampled]])
    places = np.flatnonzero(sizes[0])
    (scale, peak), ones = steepness * sizes[:, places], np.ones(len(places))
    spread = np.median(sample.spread) * ones
    return TaskTable(
        places, losses.select(places), scale, peak, peak, scale, spread, 0 * ones, ones
    )


def _sizes(losses: LossStatistics) -> Vector:
    """Numbers `(2, tasks)` that go as the gradients and their peaks, by the rule of `drifts`.

    A task's first values stand in for its noise until that is known.
    """
    prior = np.abs(losses.first) / np.maximum(losses.count, 1)
    noise, peak = losses.noise + prior, losses.peak_noise + prior
    return np.array([np.sqrt(noise * peak), peak])
