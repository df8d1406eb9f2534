"""The factor on each task's loss, put together from its parts. These functions keep no state."""

from typing import NamedTuple

import numpy as np

from torch_ampd._utils.columns import Vector
from torch_ampd._weighting.factors import LEAST_SHARE, normalised_factors
from torch_ampd._weighting.gradient_size import GradientSize, within_band
from torch_ampd._weighting.history import History
from torch_ampd._weighting.roster import Roster
from torch_ampd._weighting.scales import geometric_mean
from torch_ampd._weighting.task_settings import Settings
from torch_ampd._weighting.task_table import TaskTable


class TaskFactors(NamedTuple):
    """The tasks' part of a batch's gradient.

    The vectors have an entry for each task of the roster.
    """

    roster: Roster
    shares: Vector  # The normalised gradients' weights. NaN for a task with no gradient so far.
    factors: Vector  # What each loss is multiplied by.
    length: float  # About the norm of the combined gradient.
    table: TaskTable | None = None  # The statistics that the factors were made from.


def fixed_factors(roster: Roster, history: History, size: GradientSize) -> TaskFactors:
    """The factors under `max_reweight=1`, which are the preference itself.

    The history then holds just the gradient of the tasks' sum, and only if a limit needs its
    length.
    """
    lengths = [
        total.scale.value if size.adaptive else total.scale.peak
        for total in history.gradients.values()
    ]
    return TaskFactors(roster, _shares(roster.preference), roster.preference, sum(lengths) or 1.0)


def task_factors(
    roster: Roster,
    tasks: TaskTable,
    history: History,
    evidence: Vector | None,
    settings: Settings,
    size: GradientSize,
    crowded: bool,
) -> TaskFactors:
    """The factors of all the roster's tasks, adapted for those in the table `tasks`.

    The others keep a plain weight, since they may have a gradient on another optimizer's tensors.
    If the run is `crowded`, they have none until their first value. `evidence` `(roster,)`
    multiplies each task's factor.
    """
    places = tasks.places
    preference = roster.preference[places]
    shares = np.full(len(roster), np.nan)
    shares[places] = _shares(preference * tasks.correction)
    factors = _plain_factors(roster, preference, history, settings, size)
    if not len(places):
        return TaskFactors(roster, shares, factors, 1.0)

    evidence = np.ones(len(places)) if evidence is None else evidence[places]
    plain = factors[places]
    if settings.max_reweight is not None:
        adapted = _shares(tasks.correction)
        if settings.normalize:
            adapted = normalised_factors(adapted, tasks, size.adaptive)
        # The band is set before the evidence, so that a verdict on one task moves no other.
        lowest = settings.max_reweight**-0.5
        adapted = plain * np.maximum(within_band(adapted, settings.max_reweight) * evidence, lowest)
        length = size.length(adapted, tasks)
    else:
        floored = _with_floor(shares[places], roster, tasks, history)
        adapted, length = _adapted(floored, plain, tasks, settings.normalize, size)
        adapted = adapted * evidence
    factors = factors * (not crowded)
    factors[places] = adapted
    return TaskFactors(roster, shares, factors, length, tasks)


def _adapted(
    shares: Vector, plain: Vector, tasks: TaskTable, normalize: bool, size: GradientSize
) -> tuple[Vector, float]:
    """The factors of tasks with these shares, and the length of the gradient that they give."""
    if size.unit_norm and normalize:
        return normalised_factors(shares, tasks, size.adaptive), 1.0
    if size.unit_norm:
        return shares, float(np.abs(shares) @ tasks.divisor) or 1.0
    if len(shares) == 1 or not plain.any():
        factors = plain
    elif normalize:
        factors = size.like_the_sum(normalised_factors(shares, tasks, size.adaptive), plain, tasks)
    else:
        factors = plain.sum() * shares
    return factors, size.length(factors, tasks)


def _plain_factors(
    roster: Roster, measured: Vector, history: History, settings: Settings, size: GradientSize
) -> Vector:
    """The roster's weights in a plain sum. `measured` is the preference of the table's tasks."""
    preference = roster.preference
    if settings.max_reweight is not None:
        return preference
    if not size.unit_norm:  # Equal preferences must give weights of 1, as in the user's own sum.
        counted = measured if measured.any() else preference
        return preference / geometric_mean(counted, counted)
    factors = _shares(preference)
    # Until a task's gradient is known, the size of its loss stands in for its scale.
    for name, task in history.gradients.items():
        if task.first_level and settings.normalize and name in roster.place:
            factors[roster.place[name]] /= task.first_level
    return factors


def _shares(weights: Vector) -> Vector:
    """The weights, scaled so that their absolute values sum to 1. All zeros give equal shares."""
    total = np.abs(weights).sum()
    return weights / total if total else np.ones_like(weights) / max(len(weights), 1)


def _with_floor(shares: Vector, roster: Roster, tasks: TaskTable, history: History) -> Vector:
    """The shares, raised to `LEAST_SHARE` for each task that has parameters of its own."""
    if shares.min() >= LEAST_SHARE:
        return shares
    owners = set(history.owners.values())
    has_head = [roster.names[place] in owners for place in tasks.places]
    return np.where(has_head, np.maximum(shares, LEAST_SHARE), shares)
