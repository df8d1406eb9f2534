"""How long the combined gradient is. The tasks' shares say only where it points."""

from collections.abc import Collection, Mapping
from typing import Protocol

from torch_ampd._weighting.factors import TaskFactors, normalised_factors, with_floor
from torch_ampd._weighting.history import History, LossHistory


class GradientSize(Protocol):
    """A rule from the tasks' shares to the factors on their losses."""

    # Whether a run's only task has the factor 1, so that its gradient need not be measured.
    keeps_a_lone_task: bool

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

    keeps_a_lone_task = False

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
