"""A closure as a function of one flat vector, with the limits as its nonlinear rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd.running_statistics import SavedStatistics, unrecorded
from torch_ampd._constraints.limit import Limit
from torch_ampd._method.problem import Problem, Sample, Sides
from torch_ampd._optim.evaluation import Closure, Evaluation, evaluate
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._parameters.ranks import Ranks
from torch_ampd._utils.host import cpu_vector
from torch_ampd._utils.refusals import is_refusal
from torch_ampd._weighting.preference import Preference, by_task

# Training may be stopped at any step, so its points stay nearer to the limits than `solve`'s.
_PENALTY_MEMORY = 0.9


class LimitReport(NamedTuple):
    """What a step knows of its limits."""

    multipliers: dict[str, Tensor]  # By name, one for each group.
    sides: dict[str, tuple[Tensor, Tensor]]  # By name, each group's lower and upper side.
    force: Tensor  # (n,): the sum of the limits' gradients times their multipliers.
    miss: float  # The largest violation, as a share of the larger of its value and its side.


class ProblemChanged(Exception):
    """The closure no longer describes the problem that the state belongs to."""


class ClosureOracle:
    """An `Oracle` for a batch of one, which moves the parameters and calls a closure.

    It serves one step of an optimizer. Every call must find the same tasks, and the same groups in
    each limit, or it raises `ProblemChanged`.

    Attributes:
        tasks: The tasks present, or `None` to take them from the next call.
        groups: For each limit, which of its groups are present.
        sides: The nonlinear rows of those groups.
        last: The latest evaluation.
        dtype: The least precise dtype among the parameters.
        statistics: The running statistics from before the step, to restore if the step fails.
        preference: If there is one, the oracle answers with the tasks' weighted mean alone.
    """

    last: Evaluation
    sides: Sides

    def __init__(
        self, closure: Closure | None, layout: FlatParameters, ranks: Ranks, limits: Sequence[Limit]
    ) -> None:
        self._closure = closure
        self.layout = layout
        self._ranks = ranks
        self._limits = limits
        self.dtype = max((p.dtype for p in layout.params), key=lambda d: torch.finfo(d).eps)
        self.tasks: list[str] | None = None
        self.groups: list[list[bool]] = []
        self.statistics = SavedStatistics()
        self.preference: Preference = None
        self._calls = 0

    def expect(self, tasks: list[str], groups: list[list[bool]]) -> None:
        """Fix the tasks and the groups, and read the limits' sides as they are now."""
        self.tasks, self.groups = tasks, groups
        sides = [torch.zeros(2, 0, dtype=torch.float64, device="cpu")]
        for limit, present in zip(self._limits, groups, strict=True):
            sides.append(torch.stack(limit.sides(len(present)))[:, present])
        self.sides = Sides(*torch.cat(sides, 1).to(self.layout.device))

    def problem(self, mu: float = 0.0) -> Problem:
        """The problem of the expected tasks and groups. `mu` is a lower bound on the curvature."""
        return Problem(self.layout.region, self.sides, self.dtype, mu, _PENALTY_MEMORY)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.layout.write(x[0])
        return self.evaluate()

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """The values `(1, m + k)` and gradients `(1, m + k, n)` at the parameters as they are."""
        limits = {limit.name: limit for limit in self._limits}
        # Only a step's first forward pass counts in the running statistics.
        with unrecorded() if self._calls else self.statistics:
            evaluation = evaluate(self._closure, self.layout, self._ranks, limits, self.tasks or ())
        self._calls += 1
        self.last = evaluation
        entries = [self._entry(evaluation, limit) for limit in self._limits]
        # As for a task, a NaN with no gradient is a mean over nothing.
        groups = [(~values.isnan() | (G != 0).any(1)).tolist() for values, G in entries]
        if self.tasks is None and evaluation.present:
            self.expect(evaluation.present, groups)
        if self.tasks != evaluation.present or not all(map(_within, groups, self.groups)):
            raise ProblemChanged
        tasks = evaluation.values[None], evaluation.gradients[None]
        weights = self.weights(evaluation.names, evaluation.present)
        if weights is not None:
            mean_loss = weights @ evaluation.values
            mean_gradient = weights @ evaluation.gradients
            tasks = mean_loss[None, None], mean_gradient[None, None]
        if not entries:
            return tasks
        kept = [flag for present in self.groups for flag in present]
        values, G = (torch.cat(parts)[kept][None] for parts in zip(*entries, strict=True))
        return self.sides.append(tasks, (values, G))

    def weights(self, names: list[str], present: list[str]) -> Tensor | None:
        """The preference `(m,)` of the tasks that are `present`, scaled to sum to 1, or `None`."""
        if self.preference is None:
            return None
        named = by_task(self.preference, names, present)
        weights = cpu_vector([named[name] for name in present]).to(self.layout.device)
        if not weights.any():
            raise ValueError(
                f"preference needs a positive entry for one of {present}, got {self.preference}."
            )
        return weights / weights.sum()

    def trial(self, x: Tensor, like: Sample) -> tuple[Tensor, Tensor]:
        """The answer at x, or NaN in the shapes of `like` if the closure refuses that point.

        Among several ranks the error is raised, since the others would wait for this one.
        """
        try:
            return self(x)
        except Exception as error:
            if self._ranks.count > 1 or not is_refusal(error):
                raise
            return like.values * torch.nan, like.gradients * torch.nan

    def not_finite(self) -> list[str]:
        """The tasks that were not finite in the last evaluation, or else such limits."""
        limits = []
        for limit, present in zip(self._limits, self.groups, strict=False):
            values, G = self.last.limits[limit.name]
            if len(present) == len(values) and not (values + G.sum(1))[present].isfinite().all():
                limits.append(limit.name)
        return self.last.not_finite or limits

    def report(self, here: Sample, nu: Tensor) -> LimitReport | None:
        """The limits at `here`, given their rows' multipliers ν `(k,)`. `None` without limits."""
        if not self._limits:
            return None
        multipliers: dict[str, Tensor] = {}
        sides: dict[str, tuple[Tensor, Tensor]] = {}
        parts = self.sides.multipliers(nu).cpu().split([sum(present) for present in self.groups])
        for limit, present, part in zip(self._limits, self.groups, parts, strict=True):
            multipliers.setdefault(limit.name, part.new_zeros(len(present)))[present] += part
            sides[limit.name] = limit.sides(len(present))
        rows = slice(here.values.shape[1] - len(nu), None)
        side = self.sides.side
        sizes = (self.sides.sign * here.values[0, rows] + side).abs().maximum(side.abs())
        # A side of zero gives no scale, so the size of the value's terms stands in.
        sizes = sizes + here.gradients[0, rows].abs() @ here.point[0].abs() * (side == 0)
        misses = (self.sides.violations(here.values)[0] / sizes).nan_to_num(0.0).tolist()
        return LimitReport(multipliers, sides, nu @ here.gradients[0, rows], max(misses, default=0))

    @staticmethod
    def _entry(evaluation: Evaluation, limit: Limit) -> tuple[Tensor, Tensor]:
        if limit.name not in evaluation.limits:
            raise ValueError(
                f"{limit} needs an entry {limit.name!r} in the closure's losses, which has only "
                f"the tasks {evaluation.names}. Return it, or correct the limit's name."
            )
        return evaluation.limits[limit.name]


def _within(now: list[bool], expected: list[bool]) -> bool:
    """Whether every group that is present `now` was `expected`.

    An expected group that has turned NaN is no change of problem: it makes the point not finite.
    """
    if len(now) != len(expected):
        return False
    flags = zip(now, expected, strict=True)
    return all(was_expected or not is_present for is_present, was_expected in flags)
