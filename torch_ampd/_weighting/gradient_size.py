"""How long the combined gradient is. The tasks' shares say only where it points."""

import math
from typing import NamedTuple

import numpy as np

from torch_ampd._utils.columns import Vector, clip
from torch_ampd._weighting.factors import MOST_AMPLIFIED, presence
from torch_ampd._weighting.history import GradientHistory
from torch_ampd._weighting.scales import SETTLED, geometric_mean
from torch_ampd._weighting.task_table import TaskTable

# A gradient may grow to this many times its early size, as that of the losing task in a conflict
# does, before its peak is taken to show the loss's units.
_GROWTH = 2.0
# Under SGD a factor stays within this ratio of the one that only converts the loss's units.
_LEEWAY = 1.5


class GradientSize(NamedTuple):
    """What the optimizer needs of the gradient.

    Attributes:
        unit_norm: Whether its norm is to be at most about 1 throughout the run. If not, it is as
            long as a plain sum's would be if the losses had one scale. So a learning rate keeps its
            meaning, the gradient shrinks as the run converges, and a lone task has the factor 1.
        adaptive: Whether the optimizer divides by the gradient's size.
        line_search: Whether it solves for each step's length, as LBFGS does.
    """

    unit_norm: bool
    adaptive: bool = True
    line_search: bool = False

    def anchored(self, task: GradientHistory) -> bool:
        """Whether a task's next probe must leave its early scale as it is, and lower no peak."""
        # A loss that jumps at once began with an outlier, unless one step can solve for it.
        outlier = task.jumped and task.scale.samples < SETTLED and not self.line_search
        return not self.adaptive and not outlier

    def length(self, factors: Vector, tasks: TaskTable) -> float:
        """The norm of the tasks' gradient, by which the limits' are measured.

        Under SGD it goes by the peaks, so that a limit can still move parameters that are at rest.
        """
        scales = tasks.scale if self.adaptive else tasks.peak
        return float(np.abs(factors) @ (tasks.spread * scales)) or 1.0

    def like_the_sum(self, factors: Vector, plain: Vector, tasks: TaskTable) -> Vector:
        """A multiple of the `factors`, as long as the `plain` weights on losses of one scale.

        Under SGD they also stay near those that convert the losses' units. A loss's curvature does
        not fall with its gradient, so a factor that kept growing as the task converged would take
        the step past its largest stable length.
        """
        # The size of gradient that shows a loss's units. It never falls as the task converges.
        units = np.maximum(tasks.early, tasks.peak / _GROWTH)
        # Their median, so that a few losses in odd units leave the others as they are.
        common = math.exp(_median(np.log(units[plain > 0])))
        # These are means over all steps, so a rare or retired task counts for little. One that has
        # faded must not take the others' gradient down with it.
        weights, falls = presence(tasks) * (plain > 0), tasks.divisor / units
        fall = geometric_mean(np.maximum(falls, (weights * falls).max() / MOST_AMPLIFIED), weights)
        wanted, found = common * fall * (weights @ plain), weights @ np.abs(factors * tasks.divisor)
        factors = factors * (wanted / found if found else 1.0)
        if self.adaptive:
            return factors
        fixed = plain * common / np.maximum(units, tasks.divisor / _GROWTH)
        return clip(factors, fixed / _LEEWAY, fixed * _LEEWAY)


def within_band(factors: Vector, ratio: float) -> Vector:
    """The factors over their median, with none over `ratio` times another."""
    positive = factors[factors > 0]
    median = math.exp(_median(np.log(positive))) if len(positive) else 1.0
    return clip(factors / median, 1 / math.sqrt(ratio), math.sqrt(ratio))


def _median(values: Vector) -> float:
    """`np.median`, at a tenth of its cost on short vectors."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
