"""Solves on rescaled objectives, reported in the units of the user's."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region.scaling import WIDE_SPAN
from torch_ampd._method import singular_bounds
from torch_ampd._method.kkt import full_residual
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._solvers.finish import Finish
from torch_ampd._solvers.front.archive import Archive
from torch_ampd._solvers.goal import Goal, Pursuit
from torch_ampd._solvers.oracle import AutogradOracle
from torch_ampd._solvers.run import run
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import choose, put, select
from torch_ampd._utils.hull import combine

# For steep objectives the tolerance is tightened so that it holds in their own units too, but
# by no more than this factor, as rounding may not allow more.
_TIGHTEST = 1e-4
# The archive keeps this many points for each that is wanted, and at least this many.
_KEPT, _LEAST_KEPT = 2, 30
# Along a kink a run creeps on for thousands of steps. So on a rugged problem it needs gains of this
# share of the ranges to go on, until its residual is under the second: at a kink that stays near 1.
_WORTHWHILE, _SMOOTH = 1e-3, 1e-2
# There, a run that only has to find a basin gets this many iterations.
RUGGED_ITERATIONS = 40


class Scale(NamedTuple):
    """The front's extent in each objective `(m,)`, and its diameter in x."""

    ranges: Tensor
    diameter: float

    @property
    def factors(self) -> Tensor:
        """Multiplied by these, all objectives have one range, and slopes near 1."""
        return self.diameter / self.ranges


class Search:
    """One problem, with a count of the evaluations spent on it and the best of their points.

    Attributes:
        before_evaluating: Told the number of points in each batch. It may raise to end the search.
        rugged: Whether the problem is known not to be convex, and is being explored.
    """

    def __init__(
        self, oracle: AutogradOracle, problem: Problem, tol: float, max_iter: int, points: int
    ) -> None:
        self.archive = Archive(problem.sides, max(_KEPT * points, _LEAST_KEPT), tol)
        self.before_evaluating: Callable[[int], None] = lambda count: None
        self._oracle, self.problem, self.tol, self.max_iter = oracle, problem, tol, max_iter
        self.dtype, self.evaluations, self.rugged = oracle.dtype, 0, False
        # The largest gradients `(m, n)` and entries `(n,)` at the starts and the ends.
        self._slopes: Tensor | None = None
        self._sizes: Tensor | None = None

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives at x, and their gradients without the entries that rest on a bound.

        Beside a root those are huge, and say nothing of the objective's scale.
        """
        (values, G), region = self._counted(x), self.problem.region
        m, box = values.shape[1] - len(self.problem.sides), self._beside_bounds(x)
        resting = ((x <= box[:, 0]) & (x > region.lower)) | ((x >= box[:, 1]) & (x < region.upper))
        G = G[:, :m].masked_fill(resting[:, None], 0)
        self._note_sizes(G.abs().nan_to_num(0.0, 0.0).amax(0), x.abs().amax(0))
        return values[:, :m], G

    def _note_sizes(self, slopes: Tensor, sizes: Tensor) -> None:
        """The entries' sizes become their units if that makes the slopes far more even."""
        self._slopes = slopes if self._slopes is None else slopes.maximum(self._slopes)
        self._sizes = sizes if self._sizes is None else sizes.maximum(self._sizes)
        shares = (self._slopes / self._slopes.amax(1, keepdim=True)).nan_to_num(0.0).amax(0)
        before, after = (s.max() / s.min() for s in (shares, shares * self._sizes))
        if after * WIDE_SPAN < before:
            self.problem = dataclasses.replace(self.problem, known_units=self._sizes)

    def infeasible(self, found: Finish) -> Tensor:
        """Which points stopped short of the nonlinear rows. Their values may be too good."""
        capped = (found.status == Status.CAPPED) & (found.violations > self.tol).any(1)
        return capped | (found.status == Status.INFEASIBLE)

    def _beside_bounds(self, x: Tensor) -> Tensor:
        every = x.new_ones(len(x), 2, x.shape[1], dtype=torch.bool)
        return singular_bounds.box(self.problem.region, every, 2 * self.problem.eps)

    def _counted(self, x: Tensor, *, gradients: bool = True) -> tuple[Tensor, Tensor]:
        self.before_evaluating(len(x))
        self.evaluations += len(x)
        values, G = self._oracle(x, gradients=gradients)
        self.archive.offer(x, values)
        return values, G

    def sample(self, x: Tensor) -> Sample:
        return Sample(x, *self._counted(x))

    def values(self, x: Tensor) -> Tensor:
        """The objectives alone, at no backward pass."""
        values = self._counted(x.to(self.dtype).double(), gradients=False)[0]
        return values[:, : values.shape[1] - len(self.problem.sides)]

    def released(self, found: Finish) -> Finish:
        """With the entries that rest beside a bound put onto it, where no objective is higher."""
        every = found.x.new_ones(len(found.x), 2, found.x.shape[1], dtype=torch.bool)
        x = singular_bounds.released(self.problem.region, found.x, every, self.problem.eps)
        if not (moved := (x != found.x).any(1)).any():
            return found
        values, m = self._counted(x[moved], gradients=False)[0], found.values.shape[1]
        own = select(found, moved)
        better = (values[:, :m] <= own.values).all(1) & values.isfinite().all(1)
        better &= (self.problem.sides.violations(values) <= own.violations).all(1)
        return put(
            found, moved, choose(better, own._replace(x=x[moved], values=values[:, :m]), own)
        )

    def run(self, x0: Tensor, goal: Goal, tol: float, max_iter: int) -> Finish:
        """Pursue `goal`. The status is the goal's; all else is for the objectives themselves."""
        end = self._run(x0, goal, tol, max_iter)
        return end if goal.mix is None else self._unmix(end, goal.mix)

    def certify(self, x0: Tensor, goal: Goal, scale: Scale) -> Finish:
        """Pursue a goal on the objectives times `scale.factors`, to the user's tolerance."""
        assert goal.mix is not None
        mix = goal.mix * scale.factors
        goal = goal._replace(mix=mix)
        needed = self.tol * min(scale.diameter, 1.0)
        wanted = min(needed, self.tol * max(float(scale.factors.min()), _TIGHTEST))
        end = self._run(x0, goal, wanted, self.max_iter, self.rugged * _WORTHWHILE * scale.diameter)
        slow = (end.status == Status.STALLED) & (needed < end.kkt) & (end.kkt < _SMOOTH)
        if self.rugged and slow.any():
            left = self.max_iter - int(end.iterations[slow].max())
            end = put(end, slow, self._run(end.x[slow], goal.of(slow), wanted, left))
        enough = (end.kkt <= needed) & (end.status != Status.UNBOUNDED)
        end = end._replace(status=end.status.masked_fill(enough, Status.CONVERGED))
        return self._unmix(end, mix)

    def _run(
        self, x0: Tensor, goal: Goal, tol: float, max_iter: int, resolution: float = 0.0
    ) -> Finish:
        pursuit = Pursuit(self._counted, self.problem, tol, max_iter, resolution=resolution)
        return run(pursuit, x0, goal, slopes=self._slopes)

    def _unmix(self, end: Finish, mix: Tensor) -> Finish:
        here, weights = self.sample(end.x), combine(end.weights, mix)
        total = weights.sum(1, keepdim=True)
        weights, xi, nu = weights / total, end.multipliers / total, end.nu / total
        kkt = full_residual(self.problem, here, torch.cat([weights, nu], 1), xi).kkt
        return end._replace(
            values=here.values[:, : mix.shape[2]],
            weights=weights,
            multipliers=xi,
            nu=nu,
            kkt=kkt.nan_to_num(torch.inf, torch.inf),
            evaluations=end.evaluations + 1,
        )
