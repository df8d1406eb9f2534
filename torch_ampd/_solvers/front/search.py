"""Solves on rescaled objectives, reported in the units of the user's."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._core.hull import combine
from torch_ampd._method.kkt import kkt_residual
from torch_ampd._solvers.oracle import AutogradOracle
from torch_ampd._solvers.run import Finish, Goal, Status, run

# For steep objectives the tolerance is tightened so that it holds in their own units too, but
# by no more than this factor, as rounding may not allow more.
_TIGHTEST = 1e-4


class Scale(NamedTuple):
    """The front's extent in each objective `(m,)`, and its diameter in x."""

    ranges: Tensor
    diameter: float

    @property
    def factors(self) -> Tensor:
        """Multiplied by these, all objectives have one range, and slopes near 1."""
        return self.diameter / self.ranges


class Search:
    """One problem, with a count of the evaluations spent on it."""

    def __init__(self, oracle: AutogradOracle, region: Region, tol: float, max_iter: int) -> None:
        self._oracle, self.region, self.tol, self.max_iter = oracle, region, tol, max_iter
        self.dtype, self.evaluations = oracle.dtype, 0

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.evaluations += len(x)
        return self._oracle(x)

    def run(self, x0: Tensor, goal: Goal, tol: float, max_iter: int) -> Finish:
        """Pursue `goal`. The status is the goal's; all else is for the objectives themselves."""
        end = run(
            self.evaluate, self.region, x0, goal, tol=tol, max_iter=max_iter, dtype=self.dtype
        )
        return end if goal.mix is None else self._unmix(end, goal.mix)

    def certify(self, x0: Tensor, goal: Goal, scale: Scale) -> Finish:
        """Pursue a goal on the objectives times `scale.factors`, to the user's tolerance."""
        assert goal.mix is not None
        mix = goal.mix * scale.factors
        goal = goal._replace(mix=mix)
        needed = self.tol * min(scale.diameter, 1.0)
        wanted = min(needed, self.tol * max(float(scale.factors.min()), _TIGHTEST))
        end = run(
            self.evaluate,
            self.region,
            x0,
            goal,
            tol=wanted,
            max_iter=self.max_iter,
            dtype=self.dtype,
        )
        enough = (end.kkt <= needed) & (end.status != Status.UNBOUNDED)
        end = end._replace(status=end.status.masked_fill(enough, Status.CONVERGED))
        return self._unmix(end, mix)

    def _unmix(self, end: Finish, mix: Tensor) -> Finish:
        values, G = self.evaluate(end.x)
        weights = combine(end.weights, mix)
        total = weights.sum(1, keepdim=True)
        weights, xi = weights / total, end.multipliers / total
        kkt = kkt_residual(self.region, end.x, G, xi, weights).kkt.nan_to_num(torch.inf, torch.inf)
        return end._replace(
            values=values, weights=weights, multipliers=xi, kkt=kkt, evaluations=end.evaluations + 1
        )
