"""From the tasks' running statistics to a factor on each loss. These functions keep no state."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from torch_ampd._weighting.history import LossHistory
from torch_ampd._weighting.scales import SETTLED

# A task that is in a share p of the steps is weighted by p to minus this power, up to a limit.
_RARITY_POWER, _RAREST = 0.5, 0.02
# Conflicts below the first are chance, and those above the second are head-on.
CHANCE, _HEAD_ON = 0.15, 0.5
# How far a conflict may move a task's weight, either way.
_MOST_RESTORING = math.log(30)
# A task is weighted by its noise to minus this power, and by at most this factor either way.
_NOISE_POWER, _MOST_FOR_NOISE = 0.6, math.log(1.5)
# Adam's metric undoes a small weight on a task's own parameters, but not a zero one.
_LEAST_SHARE = 1e-4


class TaskFactors(NamedTuple):
    """The tasks' part of a batch's gradient."""

    shares: dict[str, float]  # The weights of the normalised gradients, which sum to 1.
    factors: dict[str, float]  # On the losses.
    length: float  # About the norm of the gradient that those give.


def task_shares(
    preference: Mapping[str, float], corrections: Mapping[str, float]
) -> dict[str, float]:
    """The weights of the normalised gradients, which sum to 1."""
    shares = {name: preference[name] * correction for name, correction in corrections.items()}
    total = sum(shares.values())
    return {name: share / total if total else 1 / len(shares) for name, share in shares.items()}


def normalised_factors(
    shares: Mapping[str, float], tasks: Mapping[str, LossHistory], divisors: Mapping[str, float]
) -> dict[str, float]:
    """The factor on each loss. Together they give a gradient whose norm is at most about 1."""
    adjustments = _adjustments(tasks)
    lengths = {
        name: shares[name] * adjustments[name] * max(own.presence, _RAREST) ** -_RARITY_POWER
        for name, own in tasks.items()
    }
    # A task that is no longer in use fades from the total.
    total = sum(
        lengths[name] * own.spread * min(1, own.presence / _RAREST) for name, own in tasks.items()
    )
    return {name: length / (total or 1.0) / divisors[name] for name, length in lengths.items()}


def with_floor(shares: Mapping[str, float], owners: Collection[str | None]) -> dict[str, float]:
    """Shares that leave no task with parameters of its own at zero."""
    return {n: max(share, _LEAST_SHARE) if n in owners else share for n, share in shares.items()}


def _adjustments(tasks: Mapping[str, LossHistory]) -> dict[str, float]:
    """A factor on each normalised gradient, which depends on how directly the task is opposed.

    In a head-on conflict, the task that loses ground gets a steeper gradient. Normalising that
    away would let the smallest tilt run to the end of the front, so the growth is given back.

    Without one, a task counts for more if its gradient is steep beside its loss's noise, since a
    step then buys a gain that can be told from chance. Noise that has only shrunk along with the
    gradient earns nothing, or a nearly finished task would starve the rest. This holds for tasks
    with heads of their own. Losses on one output, as in a physics-informed network, are terms of a
    single problem, and favouring the easy ones leads to its trivial solution.
    """
    opposed = {
        name: min(max((own.conflict - CHANCE) / (_HEAD_ON - CHANCE), 0.0), 1.0)
        for name, own in tasks.items()
    }
    growth = {name: math.log(own.scale.value / own.scale.early) for name, own in tasks.items()}
    log_signal_to_noise = {
        name: _NOISE_POWER * (min(growth[name], 0.0) - math.log(own.noise))
        for name, own in tasks.items()
        if own.changes >= SETTLED and own.has_head
    }
    restoring = _centred(growth, opposed, _MOST_RESTORING)
    # A rare task is short of data, and must not lose weight for being noisy.
    strength = {name: (1 - opposed[name]) * tasks[name].presence for name in log_signal_to_noise}
    for_noise = _centred(log_signal_to_noise, strength, _MOST_FOR_NOISE)
    return {name: math.exp(restoring[name] + for_noise.get(name, 0.0)) for name in tasks}


def _centred(logs: dict[str, float], weights: dict[str, float], most: float) -> dict[str, float]:
    """Each logarithm less their weighted mean, cut off at ± `most`, times its weight."""
    mean = sum(weights[name] * x for name, x in logs.items()) / (sum(weights.values()) or 1.0)
    return {name: weights[name] * min(max(x - mean, -most), most) for name, x in logs.items()}
