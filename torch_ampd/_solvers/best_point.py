"""The best feasible point that each member has seen, for a run that ends short of a solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method import line_search
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.state import State
from torch_ampd._utils.batch import choose, dot


class Best(NamedTuple):
    """Each member's best feasible point so far."""

    sample: Sample
    levels: Tensor  # (B, m): what is minimised, or infinity if no point has been feasible.

    @property
    def exists(self) -> Tensor:
        """Whether the member has seen a feasible point, `(B,)`."""
        return self.levels[:, 0] < torch.inf


def candidate(problem: Problem, sample: Sample, allowed: Tensor, reference: Tensor | None) -> Best:
    """`sample` as a `Best`, if it misses no nonlinear row by more than `allowed` `(B, k)`."""
    levels = line_search.levels(sample.values, problem.sides, reference)
    m = levels.shape[1] - len(problem.sides)
    usable = sample.finite & (levels[:, m:] <= allowed).all(1)
    return Best(sample, levels[:, :m].where(usable[:, None], torch.inf))


def better(old: Best, new: Best, accepted: Tensor) -> Best:
    """The better point for each member.

    Where neither dominates the other, the new one wins if the line search `accepted` it, `(B,)`.
    """
    lower = new.levels < old.levels
    return choose(lower.any(1) & (accepted | (new.levels <= old.levels).all(1)), new, old)


def beats(best: Best, state: State, problem: Problem, reference: Tensor | None) -> Tensor:
    """Whether the best point dominates the state's by more than rounding and violations explain.

    At a cusp, a violation within the tolerance buys a large fall. The multipliers say how large.
    """
    m = best.levels.shape[1]
    here = state.here
    violations = problem.sides.violations
    levels = line_search.levels(here.values, problem.sides, reference)[:, :m]
    extra_violation = (violations(best.sample.values) - violations(here.values)).clamp(min=0)
    bought_fall = dot(state.weights[:, m:].abs(), extra_violation).nan_to_num(0.0)[:, None]
    noise = line_search.rounding(problem, here, here)[:, :m]
    return (best.levels <= levels).all(1) & (best.levels < levels - noise - bought_fall).any(1)


def toward(problem: Problem, inside: Sample, outside: Sample) -> Tensor:
    """The last point `(B, n)` of the chord from `inside` to `outside` that meets convex rows.

    A run that ends just outside a kinked nonlinear row is nearly right, even if it was never inside
    the row near there.
    """
    k = len(problem.sides)
    room = (-inside.values[:, -k:]).clamp(min=0)
    misses = problem.sides.violations(outside.values)
    share = (room / (room + misses)).where(misses > 0, 1).amin(1, keepdim=True)
    return inside.point.lerp(outside.point, share)
