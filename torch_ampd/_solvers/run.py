"""Run the adaptive iteration on a batch, dropping each member when it has a reason to stop."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._core.batch import join, select
from torch_ampd._method import adaptive, line_search
from torch_ampd._method.problem import Oracle, Problem
from torch_ampd._method.state import State
from torch_ampd._solvers import stopping
from torch_ampd._solvers.stopping import Status, Watch


class Goal(NamedTuple):
    """What each member minimises: the functions `mix @ f`, from the m objectives f.

    `mix` is `(B, p, m)`. With a `reference` `(B, p)`, the goal is their largest excess over it.
    """

    mix: Tensor | None = None
    reference: Tensor | None = None

    def of(self, members: Tensor) -> "Goal":
        return Goal(*(None if field is None else field[members] for field in self))

    def oracle(self, objectives: Oracle) -> Oracle:
        mix = self.mix
        if mix is None:
            return objectives

        def mixed(x: Tensor) -> tuple[Tensor, Tensor]:
            (values, G), m = objectives(x), mix.shape[2]
            values = torch.cat([(mix @ values[:, :m, None])[:, :, 0], values[:, m:]], 1)
            return values, torch.cat([mix @ G[:, :m], G[:, m:]], 1)

        return mixed


class Finish(NamedTuple):
    """Where each member stopped. `values`, `weights` and `kkt` are those of its goal.

    `multipliers` are those of the linear rows. `nu` and `violations` are for `Problem.sides`.
    """

    x: Tensor
    values: Tensor
    weights: Tensor
    multipliers: Tensor
    nu: Tensor
    violations: Tensor
    kkt: Tensor
    iterations: Tensor
    evaluations: Tensor
    status: Tensor


def run(
    oracle: Oracle,
    problem: Problem,
    x0: Tensor,
    goal: Goal,
    *,
    tol: Tensor | float,
    max_iter: int,
    L: float | None = None,
    slopes: Tensor | None = None,
) -> Finish:
    """Iterate from each row of x0 `(B, n)` until its residual is at most `tol`, or it cannot be.

    `slopes` `(m, n)` are the sizes that the objectives' gradients are known to reach. Without them,
    a start beside a solution is taken for a problem in small units, and refined.
    """
    # Small operations cost a quarter less in this mode, which the oracle leaves.
    with torch.inference_mode():
        state = adaptive.start(goal.oracle(oracle), problem, x0, L=L, reference=goal.reference)
        slopes = None if slopes is None or goal.mix is None else goal.mix @ slopes
        seen = stopping.watch(state, problem, _levels(state, problem, goal), tol, slopes)
        members, finishes = zip(
            *_iterate(oracle, problem, goal, state, seen, max_iter), strict=True
        )
    return select(join(*finishes), torch.cat(members).argsort())


def _iterate(
    oracle: Oracle, problem: Problem, goal: Goal, state: State, seen: Watch, max_iter: int
) -> Iterator[tuple[Tensor, Finish]]:
    """The positions of the members that stop, and their results, as they do."""
    members = torch.arange(len(seen.idle), device=seen.idle.device)
    for iteration in range(max_iter + 1):
        status = stopping.status(seen, state, problem, iteration, max_iter)
        stop = status != Status.RUNNING
        if stop.any():
            yield members[stop], select(_finish(state, problem, iteration, status), stop)
            if stop.all():
                return
            members, goal = members[~stop], goal.of(~stop)
            state, seen = select(state, ~stop), select(seen, ~stop)
        state = adaptive.advance(state, goal.oracle(oracle), problem, reference=goal.reference)
        seen = stopping.observe(seen, state, problem, _levels(state, problem, goal))


def _levels(state: State, problem: Problem, goal: Goal) -> Tensor:
    levels = line_search.levels(state.here.values, problem.sides, goal.reference)
    return levels[:, : state.merit.L.shape[1]]


def _finish(state: State, problem: Problem, iteration: int, status: Tensor) -> Finish:
    m = state.merit.L.shape[1]
    return Finish(
        state.here.point,
        state.here.values[:, :m],
        state.weights[:, :m],
        state.multipliers,
        state.weights[:, m:],
        problem.sides.violations(state.here.values),
        state.kkt,
        torch.full_like(status, iteration),
        state.evaluations,
        status,
    )
