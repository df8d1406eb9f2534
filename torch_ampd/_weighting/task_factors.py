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
    """The tasks' part of a batch's gradient. The vectors are over the roster."""

    roster: Roster
    shares: Vector  # The weights of the normalised gradients. NaN for a task with none so far.
    factors: Vector  # On the losses.
    length: float  # About the norm of the gradient that those give.
    table: TaskTable | None = None  # What they were made from.


def fixed_factors(roster: Roster, history: History, size: GradientSize) -> TaskFactors:
    """The user's own weights. The history has their sum's gradient, if a limit needs its length."""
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
    """Adapt the factors of the `tasks` whose gradients are known.

    The rest keep a plain weight, since they may have a gradient on another optimizer's tensors.
    In a crowd they wait for their first value. `evidence` multiplies each task's factor.
    """
    places, preference = tasks.places, roster.preference[tasks.places]
    shares = np.full(len(roster), np.nan)
    shares[places] = _shares(preference * tasks.correction)
    factors = _plain_factors(roster, preference, history, settings, size)
    if not len(places):
        return TaskFactors(roster, shares, factors, 1.0)

    evidence = np.ones(len(places)) if evidence is None else evidence[places]
    plain = factors[places]
    if settings.max_reweight is not None:
        found = _shares(tasks.correction)
        found = normalised_factors(found, tasks, size.adaptive) if settings.normalize else found
        # The band is set before the evidence, so that a verdict on one task moves no other.
        lowest = settings.max_reweight**-0.5
        found = plain * np.maximum(within_band(found, settings.max_reweight) * evidence, lowest)
        length = size.length(found, tasks)
    else:
        found = _with_floor(shares[places], roster, tasks, history)
        found, length = _adapted(found, plain, tasks, settings.normalize, size)
        found = found * evidence
    factors = factors * (not crowded)
    factors[places] = found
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
    """The weights of a plain sum, given the preference for the `measured` tasks."""
    preference = roster.preference
    if settings.max_reweight is not None:
        return preference
    if not size.unit_norm:  # They are 1 for equal preferences.
        counted = measured if measured.any() else preference
        return preference / geometric_mean(counted, counted)
    factors = _shares(preference)
    for name, task in history.gradients.items():
        if task.first_level and settings.normalize and name in roster.place:
            factors[roster.place[name]] /= task.first_level
    return factors


def _shares(weights: Vector) -> Vector:
    """The weights, with sizes that sum to 1."""
    total = np.abs(weights).sum()
    return weights / total if total else np.ones_like(weights) / max(len(weights), 1)


def _with_floor(shares: Vector, roster: Roster, tasks: TaskTable, history: History) -> Vector:
    """Shares that leave no task with parameters of its own at zero, or below it."""
    if shares.min() >= LEAST_SHARE:
        return shares
    owners = set(history.owners.values())
    has_head = [roster.names[place] in owners for place in tasks.places]
    return np.where(has_head, np.maximum(shares, LEAST_SHARE), shares)
