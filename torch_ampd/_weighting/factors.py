"""From the tasks' running statistics to a factor on each loss. These functions keep no state."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from torch_ampd._weighting.history import LossHistory
from torch_ampd._weighting.scales import SETTLED

Tasks = Mapping[str, LossHistory]

# A task that is in a share p of the steps is weighted by p to minus this power, up to a limit.
_RARITY_POWER, _RAREST = 0.5, 0.02
# Conflicts below the first are chance, and those above the second are head-on.
CHANCE, _HEAD_ON = 0.15, 0.5
# A conflict keeps a task's share between these multiples of its own and of an equal one.
_ASSURED, _ALLOWED = 0.9, 1.5
# A task fades once its gradient has fallen this many times further than another's, and by this
# power of the rest of its fall.
FADING, _FADING_POWER = 10.0, 4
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
    shares: Mapping[str, float], tasks: Tasks, divisors: Mapping[str, float]
) -> dict[str, float]:
    """The factor on each loss. Together they give a gradient whose norm is at most about 1."""
    opposed = {
        name: min((own.conflict - CHANCE) / (_HEAD_ON - CHANCE), 1.0)
        for name, own in tasks.items()
        if own.conflict > CHANCE
    }
    lengths = _restored(shares, tasks, opposed)
    for term in (_fading(shares, tasks, opposed), _for_noise(tasks, opposed), _for_rarity(tasks)):
        for name, factor in term.items():
            lengths[name] *= factor
    total = sum(lengths[name] * own.spread * _in_use(own) for name, own in tasks.items())
    return {name: length / (total or 1.0) / divisors[name] for name, length in lengths.items()}


def with_floor(shares: Mapping[str, float], owners: Collection[str | None]) -> dict[str, float]:
    """Shares that leave no task with parameters of its own at zero."""
    return {n: max(share, _LEAST_SHARE) if n in owners else share for n, share in shares.items()}


def _restored(
    shares: Mapping[str, float], tasks: Tasks, opposed: Mapping[str, float]
) -> dict[str, float]:
    """The shares, with the slope of the front given back to the tasks that are `opposed`.

    In a head-on conflict, the task that loses ground gets a steeper gradient. Normalising that
    away would let the smallest tilt run to the end of the front. To stop there takes only that the
    tilt be undone, and no more is allowed: a gradient also grows and falls for other reasons.
    """
    if not opposed:
        return dict(shares)
    growth = {name: math.log(tasks[name].scale.value / tasks[name].scale.early) for name in opposed}
    restoring = _centred(growth, opposed, math.inf)
    moved = {name: share * restoring.get(name, 1.0) for name, share in shares.items()}
    total, equal = sum(moved.values()) or 1.0, 1 / len(shares)
    ends = {name: sorted((share, equal)) for name, share in shares.items()}
    return {
        name: min(max(moved[name] / total, _ASSURED * low), _ALLOWED * high)
        for name, (low, high) in ends.items()
    }


def _fading(
    shares: Mapping[str, float], tasks: Tasks, opposed: Mapping[str, float]
) -> dict[str, float]:
    """Factors below 1 for the tasks that have nothing left to teach.

    Dividing by the scale amplifies a task by as much as its gradient has fallen, beside the task
    that has fallen least. One whose labels are memorised would only grow ever surer of them. So
    the amplification turns at `FADING`, and goes back to 1: the fixed weight of a plain sum.
    """
    remaining = {name: own.remaining for name, own in tasks.items()}
    wanted = [name for name in tasks if shares[name] > _LEAST_SHARE]
    most = max((remaining[name] * _in_use(tasks[name]) for name in wanted), default=0.0)
    return {
        name: max(left / most, (FADING * left / most) ** _FADING_POWER)
        ** (1 - opposed.get(name, 0.0))
        for name, left in remaining.items()
        if FADING * left < most
    }


def _for_noise(tasks: Tasks, opposed: Mapping[str, float]) -> dict[str, float]:
    """A task counts for more if its gradient is steep beside its loss's noise.

    A step then buys a gain that can be told from chance. Noise that has only shrunk along with the
    gradient earns nothing, or a nearly finished task would starve the rest. This holds for tasks
    with heads of their own. Losses on one output, as in a physics-informed network, are terms of a
    single problem, and favouring the easy ones leads to its trivial solution.
    """
    log_signal_to_noise = {
        name: _NOISE_POWER * math.log(min(own.scale.value / own.scale.early, 1.0) / own.noise)
        for name, own in tasks.items()
        if own.changes >= SETTLED and own.has_head
    }
    # A rare task is short of data, and must not lose weight for being noisy.
    strength = {n: (1 - opposed.get(n, 0.0)) * tasks[n].presence for n in log_signal_to_noise}
    return _centred(log_signal_to_noise, strength, _MOST_FOR_NOISE)


def _for_rarity(tasks: Tasks) -> dict[str, float]:
    rare = {name: own.presence for name, own in tasks.items() if own.presence < 1}
    return {name: max(presence, _RAREST) ** -_RARITY_POWER for name, presence in rare.items()}


def _in_use(task: LossHistory) -> float:
    """1, unless the task has been gone for so long that it counts for less and less."""
    return 1.0 if task.presence > _RAREST else task.presence / _RAREST


def _centred(
    logs: Mapping[str, float], weights: Mapping[str, float], most: float
) -> dict[str, float]:
    """Factors from logarithms: each less their weighted mean, within ± `most`, times its weight."""
    mean = sum(weights[name] * x for name, x in logs.items()) / (sum(weights.values()) or 1.0)
    return {n: math.exp(weights[n] * min(max(x - mean, -most), most)) for n, x in logs.items()}
