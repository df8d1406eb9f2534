"""How long the combined gradient is. The tasks' shares say only where it points."""

import math
import statistics
from collections.abc import Collection, Mapping
from typing import Protocol

from torch_ampd._weighting.factors import FADING, TaskFactors, normalised_factors, with_floor
from torch_ampd._weighting.history import History, LossHistory
from torch_ampd._weighting.scales import SETTLED

# A gradient may grow to this many times its early size, as that of the losing task in a conflict
# does, before its peak is taken to show the loss's units.
_GROWTH = 2.0
# Under SGD a factor stays within this ratio of the one that only converts the loss's units.
_LEEWAY = 1.5


class GradientSize(Protocol):
    """A rule from the tasks' shares to the factors on their losses."""

    # Whether a run's only task has the factor 1, so that its gradient need not be measured.
    keeps_a_lone_task: bool
    # Whether the optimizer solves for each step's length, as LBFGS does.
    line_search: bool

    def anchored(self, task: LossHistory) -> bool:
        """Whether a task's next probe must leave its early scale as it is, and lower no peak."""

    def factors(
        self,
        shares: dict[str, float],
        scales: Mapping[str, float],
        unmeasured: Collection[str],
        preference: Mapping[str, float],
        history: History,
        normalize: bool,
    ) -> TaskFactors:
        """`shares` and `scales` are of the measured tasks. The rest have had no gradient here."""


class UnitNorm:
    """A gradient whose norm is at most about 1 throughout the run, whatever the losses' scales."""

    keeps_a_lone_task = line_search = False

    def anchored(self, task: LossHistory) -> bool:
        return False

    def factors(
        self,
        shares: dict[str, float],
        scales: Mapping[str, float],
        unmeasured: Collection[str],
        preference: Mapping[str, float],
        history: History,
        normalize: bool,
    ) -> TaskFactors:
        factors = with_floor(shares, set(history.owners.values()))
        if normalize:
            tasks = {name: history.losses[name] for name in shares}
            factors, length = normalised_factors(factors, tasks, scales), 1.0
        else:
            length = sum(factors[name] * scales[name] for name in shares) or 1.0
        for name in unmeasured:  # It may have a gradient on another optimizer's tensors.
            level = history.losses.get(name, LossHistory()).first_level * normalize
            factors[name] = preference[name] / (sum(preference.values()) or 1.0) / (level or 1.0)
        return TaskFactors(shares, factors, length)


class LikeTheSum:
    """A gradient as long as a plain sum's would be, if its losses had one scale.

    So a learning rate keeps its meaning, the gradient shrinks as the run converges, and a lone
    task has the factor 1.

    With `adaptive`, the optimizer divides by the gradient's size, and the factors stand to each
    other as in `UnitNorm`. Otherwise they stay near those that convert the losses' units: a loss's
    curvature does not fall with its gradient, so a factor that kept growing as the task converged
    would take SGD past its largest stable step. Limits are then measured by the tasks' peaks, so
    that they can still move the parameters once the tasks have come to rest.
    """

    keeps_a_lone_task = True

    def __init__(self, adaptive: bool, line_search: bool) -> None:
        self._adaptive, self.line_search = adaptive, line_search

    def anchored(self, task: LossHistory) -> bool:
        # A loss that jumps at once began with an outlier, unless one step can solve for it.
        outlier = task.jumped and task.scale.samples < SETTLED and not self.line_search
        return not self._adaptive and not outlier

    def factors(
        self,
        shares: dict[str, float],
        scales: Mapping[str, float],
        unmeasured: Collection[str],
        preference: Mapping[str, float],
        history: History,
        normalize: bool,
    ) -> TaskFactors:
        tasks = {name: history.losses[name] for name in shares}
        counted = {name: own for name, own in tasks.items() if preference[name]}
        typical = _geometric_mean({n: preference[n] for n in counted or unmeasured}, preference)
        # The weights of a sum of losses of one scale: 1 for equal preferences.
        factors = {name: preference[name] / typical for name in (*tasks, *unmeasured)}
        if len(tasks) > 1 and counted:
            floored = with_floor(shares, set(history.owners.values()))
            if normalize:
                common = _common_scale(counted)
                unit = normalised_factors(floored, tasks, scales)
                found = _at_plain_length(unit, factors, counted, scales, common)
                if not self._adaptive:
                    found = _near_fixed(found, factors, tasks, scales, common)
                factors |= found
            else:
                total = sum(factors[name] for name in counted)
                factors |= {name: total * share for name, share in floored.items()}
        length = sum(
            factors[name] * own.spread * (own.scale.value if self._adaptive else own.scale.peak)
            for name, own in tasks.items()
        )
        return TaskFactors(shares, factors, length or 1.0)


def _unit(task: LossHistory) -> float:
    """The size of gradient that shows a loss's units. It never falls as the task converges."""
    return max(task.scale.early, task.scale.peak / _GROWTH)


def _common_scale(tasks: Mapping[str, LossHistory]) -> float:
    """The tasks' median unit, so that a few losses in odd units leave the others as they are."""
    return math.exp(statistics.median(math.log(_unit(own)) for own in tasks.values()))


def _near_fixed(
    factors: Mapping[str, float],
    plain: Mapping[str, float],
    tasks: Mapping[str, LossHistory],
    scales: Mapping[str, float],
    common: float,
) -> dict[str, float]:
    """The factors, each within a small ratio of the one that converts its loss's units."""
    fixed = {
        n: plain[n] * common / max(_unit(own), scales[n] / _GROWTH) for n, own in tasks.items()
    }
    return {name: min(max(factors[name], x / _LEEWAY), x * _LEEWAY) for name, x in fixed.items()}


def _at_plain_length(
    factors: Mapping[str, float],
    plain: Mapping[str, float],
    tasks: Mapping[str, LossHistory],
    scales: Mapping[str, float],
    common: float,
) -> dict[str, float]:
    """A multiple of `factors`, whose gradient is as long as the `plain` weights' at one scale.

    That scale is `common`, fallen since the start as the tasks' have. Lengths and falls are means
    over all steps, so a rare or retired task counts for little. One that has faded must not take
    the others' gradient down with it.
    """
    presence = {name: own.presence for name, own in tasks.items()}
    falls = {name: scales[name] / _unit(own) for name, own in tasks.items()}
    least = max(presence[name] * fall for name, fall in falls.items()) / FADING
    fall = _geometric_mean({name: max(fall, least) for name, fall in falls.items()}, presence)
    wanted = common * fall * sum(presence[name] * plain[name] for name in tasks)
    found = sum(presence[name] * factors[name] * scales[name] for name in tasks)
    return {name: factor * (wanted / found if found else 1.0) for name, factor in factors.items()}


def _geometric_mean(values: Mapping[str, float], weights: Mapping[str, float]) -> float:
    """Of the values that have some weight. It is exact where they are all the same."""
    counted = {name: value for name, value in values.items() if weights[name]}
    first = next(iter(counted.values()), 1.0)
    logs = sum(weights[name] * math.log(value / first) for name, value in counted.items())
    return first * math.exp(logs / (sum(weights[name] for name in counted) or 1.0))
