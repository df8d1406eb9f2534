"""What a step reports about itself."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
from torch import Tensor

from torch_ampd._autograd.group_values import worst_value
from torch_ampd._utils.host import cpu_vector
from torch_ampd._weighting.evidence import HELD, TURNED_DOWN

# Up to these numbers, each pair of tasks and each group of a limit has a curve of its own.
FEW_TASKS, FEW_GROUPS = 5, 10


def _nothing() -> Tensor:
    return cpu_vector([])


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """A record of one step, made from the gradients that the step already had.

    Its tensors are in float64 on the CPU. NaN stands for what was not measured.

    Attributes:
        step: How many steps have been taken, this one included.
        tasks: The task names. Losses given as a list or a tensor are named "0", "1" and so on.
        losses: One value for each task. NaN for a task that sat out.
        weights: The task weights λ, which sum to 1. Zero for a task that sat out.
        feasibility: ‖Ax − b‖ after the step, with any violation of inequalities, bounds
            and limits.
        stationarity: ‖Gᵀλ + Aᵀξ‖ where the gradients were taken, with complementarity.
        alpha: The step size α. Like γ and θ, it is NaN for a `Balancer`.
        gamma: The primal scaling γ.
        theta: The dual scaling θ.
        limits: By name, the values `(groups,)` of each limited entry in this step. NaN for a
            group that was absent.
        multipliers: By name, each limit's multipliers `(groups,)`, in the units of the losses:
            positive at an upper side, negative at a lower one, and zero while it is slack.
        limit_sides: By name, each limit's lower and upper sides `(groups,)`.
        relative_kkt: The KKT residual as a share of its early level, from 1 down to 0. It is
            free of the losses' scales, and the minibatches' noise is averaged out of it.
        gradient_norms: The norm of each task's gradient, when that was last measured. With
            over 64 tasks, `AMPD` and `Balancer` give estimates.
        factors: The number that each task's loss was multiplied by. Zero for one that sat out.
        cosines: The cosines `(tasks, tasks)` between the gradients, when those were last
            measured. `AMPD` and `Balancer` take them on the shared parameters. Empty with over
            512 tasks.
        trunk_share: The norm of `.grad` on the shared parameters, as a share of its whole norm.
            `AMPD` and `Balancer` only.
        trunk_alive: The share of the shared parameters that lie in a tensor whose `.grad` is not
            all zero. `AMPD` and `Balancer` only.
        observed: By name, the values `(groups,)` that `observe` was last given. For a limit with
            over 1,000 groups, the worst alone.
        limit_groups: For a limit with `groups` over 1,000, the indices of the groups in the step's
            last batch. `limits`, `multipliers` and `limit_sides` then hold just those.
        limit_shares: By name, each limit's share of the gradient. The tasks have the rest.
        status: For each task that has been observed, "training", "held" or "turned down".
        lone_pass_reason: Why the gradients were last measured by lone passes. It is empty where
            side passes ran.
        limit_estimates: By name, each limit's smoothed value and its lower and upper side, as
            `report()` has them. Of several groups, the worst. `AMPD` and `Balancer` only.
    """

    step: int
    tasks: tuple[str, ...]
    losses: Tensor
    weights: Tensor
    feasibility: float
    stationarity: float
    alpha: float
    gamma: float
    theta: float
    limits: dict[str, Tensor] = field(default_factory=dict)
    multipliers: dict[str, Tensor] = field(default_factory=dict)
    limit_sides: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    relative_kkt: float = math.nan
    gradient_norms: Tensor = field(default_factory=_nothing)
    factors: Tensor = field(default_factory=_nothing)
    cosines: Tensor = field(default_factory=_nothing)
    trunk_share: float = math.nan
    trunk_alive: float = math.nan
    observed: dict[str, Tensor] = field(default_factory=dict)
    limit_groups: dict[str, Tensor] = field(default_factory=dict)
    limit_shares: dict[str, float] = field(default_factory=dict)
    status: dict[str, str] = field(default_factory=dict)
    lone_pass_reason: str = ""
    limit_estimates: dict[str, tuple[float, float, float]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a field was added gets that field's default."""
        defaults = {
            f.name: f.default_factory() for f in fields(self) if f.default_factory is not MISSING
        }
        self.__dict__.update(defaults | state)

    @property
    def kkt(self) -> float:
        """The KKT residual: the Euclidean norm of its two parts."""
        return math.hypot(self.feasibility, self.stationarity)

    def scalars(self) -> dict[str, float]:
        """The record as plain floats by tag, for `wandb.log`, `mlflow.log_metrics` or `log_dict`.

        These are the numbers that `TensorBoardLogger` writes. What was not measured is left out.
        """
        by_task = {
            "loss": self.losses.tolist(),
            "weights": self.weights.tolist(),
            "share": self._shares(),
            "factors": self.factors.tolist(),
            "gradient_norm": self.gradient_norms.tolist(),
        }
        by_tag = {
            "kkt/relative": self.relative_kkt,
            "trunk/gradient_share": self.trunk_share,
            "trunk/alive": self.trunk_alive,
            "schedule/alpha": self.alpha,
            "schedule/gamma": self.gamma,
            "schedule/theta": self.theta,
        }
        for prefix, values in by_task.items():
            by_tag |= {f"{prefix}/{task}": x for task, x in zip(self.tasks, values, strict=False)}
        by_tag |= {f"share/{name}": share for name, share in self.limit_shares.items()}
        for task, status in self.status.items():
            by_tag[f"held/{task}"] = float(status == HELD)
            by_tag[f"turned_down/{task}"] = float(status == TURNED_DOWN)
        by_tag |= self._conflicts() | self._limits()
        by_tag |= observed_scalars(self.observed, self.limit_sides)
        measured = {tag: x for tag, x in by_tag.items() if not math.isnan(x)}
        # These three are always measured, so a NaN among them is a fault that the user should see.
        return measured | {
            "kkt/residual": self.kkt,
            "kkt/feasibility": self.feasibility,
            "kkt/stationarity": self.stationarity,
        }

    def _shares(self) -> list[float]:
        """Each task's factor times its gradient's norm, as a share of what the limits leave."""
        lengths = (self.factors * self.gradient_norms).abs().tolist()
        total = sum(x for x in lengths if not math.isnan(x))
        left = 1 - sum(self.limit_shares.values())
        return [left * x / total for x in lengths] if total else []

    def _conflicts(self) -> dict[str, float]:
        """How directly each task's worst rival opposes it, and the cosines of a few tasks."""
        if len(self.cosines) < 2:
            return {}
        cosines = self.cosines.numpy()
        by_tag = {}
        measured = ~np.isnan(cosines)
        least = cosines.min(1, initial=0.0, where=measured).tolist()
        for task, cosine, count in zip(self.tasks, least, measured.sum(1).tolist(), strict=True):
            by_tag[f"conflict/{task}"] = abs(cosine) if count > 1 else math.nan
        if len(self.tasks) <= FEW_TASKS:
            for (i, first), (j, second) in itertools.combinations(enumerate(self.tasks), 2):
                by_tag[f"cosine/{first} vs {second}"] = cosines.item(i, j)
        return by_tag

    def _limits(self) -> dict[str, float]:
        """The limits' curves: of the worst group, and of each group where there are few."""
        by_tag: dict[str, float] = {}
        for name, (value, lower, upper) in self.limit_estimates.items():
            curves = {
                f"smoothed/{name}": value,
                f"sides/{name}/lower": lower,
                f"sides/{name}/upper": upper,
            }
            by_tag |= {tag: x for tag, x in curves.items() if math.isfinite(x)}
        for name, values in self.limits.items():
            worst = worst_value(values, *self.limit_sides.get(name, (-math.inf, 0.0)))
            by_tag |= self._curves("limits", name, values, worst)
        for name, values in self.multipliers.items():
            by_tag |= self._curves(
                "multipliers", name, values, values[values.abs().argmax()].item()
            )
        return by_tag

    def _curves(self, prefix: str, name: str, values: Tensor, worst: float) -> dict[str, float]:
        tag = f"{prefix}/{name}"
        return {tag: worst} if name in self.limit_groups else _by_group(tag, values, worst)


def observed_scalars(
    observed: dict[str, Tensor], sides: dict[str, tuple[Tensor, Tensor]]
) -> dict[str, float]:
    """The observed values by tag: of a limit's worst group, and of each where there are few."""
    by_tag: dict[str, float] = {}
    for name, values in observed.items():
        worst = values.item() if len(values) == 1 else worst_value(values, *sides[name])
        by_tag |= _by_group(f"observed/{name}", values, worst)
    return {tag: x for tag, x in by_tag.items() if not math.isnan(x)}


def _by_group(tag: str, values: Tensor, worst: float) -> dict[str, float]:
    each = values.tolist() if 1 < len(values) <= FEW_GROUPS else []
    return {f"{tag}/{group}": value for group, value in enumerate(each)} | {tag: worst}


def spread(names: Iterable[str], values: dict[str, float], missing: float) -> Tensor:
    """One entry for each name, for a diagnostics record."""
    return cpu_vector([values.get(name, missing) for name in names])


def spread_pairs(names: Iterable[str], known: Iterable[str], matrix: Tensor) -> Tensor:
    """A row and a column for each name, from a matrix over the `known` ones. NaN elsewhere."""
    place = {name: i for i, name in enumerate(known)}
    rows = [place.get(name, len(place)) for name in names]
    if rows == list(range(len(place))):
        return matrix
    padded = matrix.new_full((len(place) + 1, len(place) + 1), math.nan)
    padded[:-1, :-1] = matrix
    return padded[rows][:, rows]
