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
# The archive keeps this many points for each that is wanted, and at least this many, so that each
# reference finds a start nearby.
_KEPT_PER_POINT = 2
_LEAST_KEPT = 30
# Along a kink a run creeps on for thousands of steps. So on a rugged problem it goes on only while
# it gains this share of the objectives' ranges.
_WORTHWHILE = 1e-3
# At a kink the residual stays near 1. A run that stalls below this one is on smooth ground, and
# goes on whatever it gains.
_SMOOTH = 1e-2
#: On a rugged problem, a run that only has to find a basin gets this many iterations.
RUGGED_ITERATIONS = 40


class Scale(NamedTuple):
    """The front's extent in each objective `(m,)`, and its diameter in x."""

    ranges: Tensor
    diameter: float

    @property
    def factors(self) -> Tensor:
        """The factors `(m,)` that give all the objectives the same range, and slopes near 1."""
        return self.diameter / self.ranges


class Search:
    """One problem, with a count of the evaluations spent on it and the best of their points.

    Attributes:
        archive: The best points so far.
        evaluations: The number of points evaluated so far.
        before_evaluating: Told the number of points in each batch. It may raise to end the search.
        rugged: Whether the problem is known not to be convex, and is being explored.
    """

    def __init__(
        self, oracle: AutogradOracle, problem: Problem, tol: float, max_iter: int, points: int
    ) -> None:
        self.archive = Archive(problem.sides, max(_KEPT_PER_POINT * points, _LEAST_KEPT), tol)
        self.before_evaluating: Callable[[int], None] = lambda count: None
        self._oracle = oracle
        self.problem = problem
        self.tol = tol
        self.max_iter = max_iter
        self.dtype = oracle.dtype
        self.evaluations = 0
        self.rugged = False
        # The largest gradients `(m, n)` and entries `(n,)` at the starts and the ends.
        self._slopes: Tensor | None = None
        self._sizes: Tensor | None = None

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives `(B, m)` at x `(B, n)`, and gradients `(B, m, n)` to judge scales by.

        The gradients are zero in the entries that rest one rounding from a bound. Those of √x are
        huge there, and say nothing of the objective's scale.
        """
        values, G = self._counted(x)
        region = self.problem.region
        m = values.shape[1] - len(self.problem.sides)
        box = self._beside_bounds(x)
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

    def infeasible(self, finish: Finish) -> Tensor:
        """A mask of the points that stopped off the nonlinear rows, whose values may mislead."""
        capped = (finish.status == Status.CAPPED) & (finish.violations > self.tol).any(1)
        return capped | (finish.status == Status.INFEASIBLE)

    def _beside_bounds(self, x: Tensor) -> Tensor:
        """The bounds `(B, 2, n)`, moved inward far enough to take in a point that rests by one."""
        all_singular = x.new_ones(len(x), 2, x.shape[1], dtype=torch.bool)
        return singular_bounds.box(self.problem.region, all_singular, 2 * self.problem.eps)

    def _counted(self, x: Tensor, *, gradients: bool = True) -> tuple[Tensor, Tensor]:
        """The oracle's answer. Every evaluation goes through here, to be counted and archived."""
        self.before_evaluating(len(x))
        self.evaluations += len(x)
        values, G = self._oracle(x, gradients=gradients)
        self.archive.offer(x, values)
        return values, G

    def sample(self, x: Tensor) -> Sample:
        """The values and gradients of the objectives and the nonlinear rows at x `(B, n)`."""
        return Sample(x, *self._counted(x))

    def values(self, x: Tensor) -> Tensor:
        """The objectives `(B, m)` at x `(B, n)`, at the cost of no backward pass."""
        values = self._counted(x.to(self.dtype).double(), gradients=False)[0]
        return values[:, : values.shape[1] - len(self.problem.sides)]

    def released(self, finish: Finish) -> Finish:
        """Put the entries that rest beside a bound onto it, where that makes no value worse."""
        all_singular = finish.x.new_ones(len(finish.x), 2, finish.x.shape[1], dtype=torch.bool)
        x = singular_bounds.released(self.problem.region, finish.x, all_singular, self.problem.eps)
        moved = (x != finish.x).any(1)
        if not moved.any():
            return finish
        values = self._counted(x[moved], gradients=False)[0]
        m = finish.values.shape[1]
        inside = select(finish, moved)
        better = (values[:, :m] <= inside.values).all(1) & values.isfinite().all(1)
        better &= (self.problem.sides.violations(values) <= inside.violations).all(1)
        on_bounds = inside._replace(x=x[moved], values=values[:, :m])
        return put(finish, moved, choose(better, on_bounds, inside))

    def run(self, x0: Tensor, goal: Goal, tol: float, max_iter: int) -> Finish:
        """Pursue `goal` from each row of x0 `(B, n)`.

        The result's status is that of the goal. Its other fields are for the objectives themselves.
        """
        finish = self._run(x0, goal, tol, max_iter)
        return finish if goal.mix is None else self._unmix(finish, goal.mix)

    def certify(self, x0: Tensor, goal: Goal, scale: Scale) -> Finish:
        """Pursue a goal on the objectives times `scale.factors`, to the user's tolerance."""
        assert goal.mix is not None
        mix = goal.mix * scale.factors
        goal = goal._replace(mix=mix)
        # A run aims for `tol` in the objectives' own units too, but needs it only when rescaled.
        needed_tol = self.tol * min(scale.diameter, 1.0)
        wanted_tol = min(needed_tol, self.tol * max(float(scale.factors.min()), _TIGHTEST))
        resolution = _WORTHWHILE * scale.diameter if self.rugged else 0.0
        finish = self._run(x0, goal, wanted_tol, self.max_iter, resolution)
        stalled = finish.status == Status.STALLED
        slow = stalled & (needed_tol < finish.kkt) & (finish.kkt < _SMOOTH)
        if self.rugged and slow.any():
            iterations_left = self.max_iter - int(finish.iterations[slow].max())
            resumed = self._run(finish.x[slow], goal.of(slow), wanted_tol, iterations_left)
            finish = put(finish, slow, resumed)
        enough = (finish.kkt <= needed_tol) & (finish.status != Status.UNBOUNDED)
        finish = finish._replace(status=finish.status.masked_fill(enough, Status.CONVERGED))
        return self._unmix(finish, mix)

    def _run(
        self, x0: Tensor, goal: Goal, tol: float, max_iter: int, resolution: float = 0.0
    ) -> Finish:
        pursuit = Pursuit(self._counted, self.problem, tol, max_iter, resolution=resolution)
        return run(pursuit, x0, goal, slopes=self._slopes)

    def _unmix(self, finish: Finish, mix: Tensor) -> Finish:
        """Restate a result for `mix @ f` in terms of the objectives f, at one more evaluation."""
        here = self.sample(finish.x)
        weights = combine(finish.weights, mix)
        total = weights.sum(1, keepdim=True)
        weights, xi, nu = weights / total, finish.multipliers / total, finish.nu / total
        kkt = full_residual(self.problem, here, torch.cat([weights, nu], 1), xi).kkt
        return finish._replace(
            values=here.values[:, : mix.shape[2]],
            weights=weights,
            multipliers=xi,
            nu=nu,
            kkt=kkt.nan_to_num(torch.inf, torch.inf),
            evaluations=finish.evaluations + 1,
        )
