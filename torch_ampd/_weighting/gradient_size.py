"""How long the combined gradient is. The tasks' shares say only where it points."""

import math
from typing import NamedTuple

import numpy as np

from torch_ampd._utils.columns import Vector, clip
from torch_ampd._weighting.factors import MOST_AMPLIFIED, presence
from torch_ampd._weighting.history import GradientHistory
from torch_ampd._weighting.scales import SETTLED, geometric_mean
from torch_ampd._weighting.task_table import TaskTable

# A loss's units are read from its early scale, or from its peak over this number if that is more.
# The losing task in a conflict may see its gradient grow this much with no change of units.
_GROWTH = 2.0
# Under SGD a factor stays within this ratio of the one that only converts the loss's units. A much
# larger factor could make the step unstable.
_LEEWAY = 1.5


class GradientSize(NamedTuple):
    """What the optimizer needs of the combined gradient's length.

    Attributes:
        unit_norm: Whether the norm is to be at most about 1 throughout the run, as for `AMPD`. If
            not, the gradient is as long as a plain sum's would be if the losses had one scale. Then
            a learning rate keeps its meaning, the gradient shrinks as the run converges, and a lone
            task has the factor 1.
        adaptive: Whether the optimizer divides by the gradient's size, as Adam does.
        line_search: Whether the optimizer solves for each step's length, as LBFGS does.
    """

    unit_norm: bool
    adaptive: bool = True
    line_search: bool = False

    def anchored(self, task: GradientHistory) -> bool:
        """Whether a task's next probe must keep its early scale, and may not lower its peak.

        Under SGD those two give the loss's units, which must not fall as the task converges.
        """
        # A jump among the first probes shows that the first was an outlier, which must not be kept.
        # Under a line search it does not, since one step may really solve the task.
        outlier = task.jumped and task.scale.samples < SETTLED and not self.line_search
        return not self.adaptive and not outlier

    def length(self, factors: Vector, tasks: TaskTable) -> float:
        """The norm of the tasks' combined gradient. A limit's gradient is scaled to match it.

        Under SGD it is taken at the scales' peaks, so that a limit can still move parameters at
        which the tasks' gradients have vanished.
        """
        scales = tasks.scale if self.adaptive else tasks.peak
        return float(np.abs(factors) @ (tasks.spread * scales)) or 1.0

    def like_the_sum(self, factors: Vector, plain: Vector, tasks: TaskTable) -> Vector:
        """The `factors`, rescaled to give as long a gradient as a plain sum of like losses would.

        `plain` holds that sum's weights `(tasks,)`. Under SGD each factor also stays near the one
        that only converts its loss's units. A loss's curvature does not fall with its gradient, so
        a factor that kept growing as the task converged would make the step unstable.
        """
        # The size of gradient that shows a loss's units must not fall as the task converges.
        units = np.maximum(tasks.early, tasks.peak / _GROWTH)
        # The common scale is a median, so that a few losses in odd units leave the others alone.
        common = math.exp(_median(np.log(units[plain > 0])))
        # Weighting by presence gives means over all steps, in which a rare task counts for little.
        weights = presence(tasks) * (plain > 0)
        falls = tasks.divisor / units
        # The falls have a floor, so that a faded task does not shrink the others' gradient.
        fall = geometric_mean(np.maximum(falls, (weights * falls).max() / MOST_AMPLIFIED), weights)
        wanted_length = common * fall * (weights @ plain)
        length = weights @ np.abs(factors * tasks.divisor)
        factors = factors * (wanted_length / length if length else 1.0)
        if self.adaptive:
            return factors
        converting = plain * common / np.maximum(units, tasks.divisor / _GROWTH)
        return clip(factors, converting / _LEEWAY, converting * _LEEWAY)


def within_band(factors: Vector, ratio: float) -> Vector:
    """The factors over their median, clipped so that none is over `ratio` times another."""
    positive = factors[factors > 0]
    median = math.exp(_median(np.log(positive))) if len(positive) else 1.0
    return clip(factors / median, 1 / math.sqrt(ratio), math.sqrt(ratio))


def _median(values: Vector) -> float:
    """`np.median`, at a tenth of its cost on short vectors."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
