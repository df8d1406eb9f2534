"""The best feasible point that each member has seen, for a run that ends short of a solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method import line_search
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.state import State
from torch_ampd._utils.batch import choose, dot


class Best(NamedTuple):
    sample: Sample
    levels: Tensor  # (B, m): what is minimised, or infinity if no point has been feasible.

    @property
    def found(self) -> Tensor:
        return self.levels[:, 0] < torch.inf


def candidate(problem: Problem, sample: Sample, allowed: Tensor, reference: Tensor | None) -> Best:
    """An evaluated point, which counts if it misses no nonlinear row by more than is `allowed`."""
    levels = line_search.levels(sample.values, problem.sides, reference)
    m = levels.shape[1] - len(problem.sides)
    usable = sample.finite & (levels[:, m:] <= allowed).all(1)
    return Best(sample, levels[:, :m].where(usable[:, None], torch.inf))


def better(old: Best, new: Best, accepted: Tensor) -> Best:
    """Where neither dominates the other, the new one counts if the line search `accepted` it."""
    lower = new.levels < old.levels
    return choose(lower.any(1) & (accepted | (new.levels <= old.levels).all(1)), new, old)


def beats(best: Best, state: State, problem: Problem, reference: Tensor | None) -> Tensor:
    """Whether the best point dominates the state's, by more than rounding and violations explain.

    The multipliers price a violation. At a cusp, one within the tolerance buys a large fall.
    """
    m, here, violations = best.levels.shape[1], state.here, problem.sides.violations
    levels = line_search.levels(here.values, problem.sides, reference)[:, :m]
    further = (violations(best.sample.values) - violations(here.values)).clamp(min=0)
    bought = dot(state.weights[:, m:].abs(), further).nan_to_num(0.0)[:, None]
    noise = line_search.rounding(problem, here, here)[:, :m]
    return (best.levels <= levels).all(1) & (best.levels < levels - noise - bought).any(1)


def toward(problem: Problem, inside: Sample, outside: Sample) -> Tensor:
    """The last point of the chord from `inside` that meets the nonlinear rows, if they are convex.

    A run that ends just outside a kinked row is nearly right, though it may never have been inside.
    """
    k = len(problem.sides)
    room, misses = (-inside.values[:, -k:]).clamp(min=0), problem.sides.violations(outside.values)
    share = (room / (room + misses)).where(misses > 0, 1).amin(1, keepdim=True)
    return inside.point.lerp(outside.point, share)
