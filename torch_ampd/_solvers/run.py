"""Run the adaptive iteration on a batch, dropping each member when it has a reason to stop."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_ampd._method import adaptive, line_search
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._method.state import State
from torch_ampd._solvers import best_point, stopping
from torch_ampd._solvers.finish import Finish, Members, finish
from torch_ampd._solvers.goal import Goal, Pursuit
from torch_ampd._solvers.stopping import Status
from torch_ampd._utils.batch import choose, join, select

# A run has lost ground if it has given back this share of its fall.
_RELAPSE = 1e-3


def run(
    pursuit: Pursuit,
    x0: Tensor,
    goal: Goal,
    *,
    L: float | None = None,
    slopes: Tensor | None = None,
) -> Finish:
    """Iterate from each row of x0 `(B, n)` until its residual is small enough, or it cannot be.

    `slopes` `(m, n)` are the sizes that the objectives' gradients are known to reach. Without them,
    a start beside a solution is taken for a problem in small units, and refined.
    """
    problem, oracle = pursuit.problem, goal.oracle(pursuit.oracle)
    # Small operations cost a quarter less in this mode, which the oracle leaves.
    with torch.inference_mode():
        state = adaptive.start(oracle, problem, x0, L=L, reference=goal.reference)
        slopes = None if slopes is None or goal.mix is None else goal.mix @ slopes
        seen = stopping.watch(state, problem, _levels(state, problem, goal), pursuit.tol, slopes)
        allowed = stopping.allowance(seen, problem)
        best = best_point.candidate(problem, state.here, allowed, goal.reference)
        best = best._replace(levels=best.levels.where(state.finite[:, None], torch.inf))
        members = Members(torch.arange(len(x0), device=x0.device), state, seen, best)
        places, finishes = zip(*_iterate(pursuit, goal, members), strict=True)
    return select(join(*finishes), torch.cat(places).argsort())


def _iterate(pursuit: Pursuit, goal: Goal, members: Members) -> Iterator[tuple[Tensor, Finish]]:
    """The places of the members that stop, and their results, as they do."""
    # Rows, or a ridge of the largest f_j − r_j, may be a good reason for the levels to rise.
    descends = goal.reference is None and not len(pursuit.problem.sides)
    for iteration in range(pursuit.max_iter + 1):
        status = stopping.status(members.seen, members.state, pursuit.problem, iteration)
        if (done := status == Status.CONVERGED).any() and descends:
            members, status = _off_plateaus(pursuit.problem, goal, members, status, done)
        if pursuit.listener and pursuit.listener(members.places, members.state):
            status = status.where(status != Status.RUNNING, Status.CALLED_OFF)
        elif iteration == pursuit.max_iter:
            status = status.where(status != Status.RUNNING, Status.CAPPED)
        spent = (status == Status.RUNNING) & (members.state.evaluations >= pursuit.budget)
        status = status.masked_fill(spent, Status.SPENT)
        if (stop := status != Status.RUNNING).any():
            own = select(members, stop)
            yield own.places, finish(pursuit, goal.of(stop), own, status[stop], iteration)
            if stop.all():
                return
            members, goal = select(members, ~stop), goal.of(~stop)
        members = _advance(pursuit, goal, members)


def _off_plateaus(
    problem: Problem, goal: Goal, members: Members, status: Tensor, done: Tensor
) -> tuple[Members, Tensor]:
    """Those that are `done` well above their best point go on from there.

    The line search lets values rise for a while, and a rise may end on level ground.
    """
    _, state, seen, best = members
    levels = _levels(state, problem, goal)
    well_above = (levels - best.levels > _RELAPSE * (seen.first_levels - best.levels)).any(1)
    if not (back := done & well_above).any():
        return members, status
    back &= best_point.beats(best, state, problem, None)
    there = state._replace(here=choose(back, best.sample, state.here))
    state = choose(back, adaptive.restart(there, problem, None), state)
    seen = seen._replace(idle=seen.idle * ~back)
    return members._replace(state=state, seen=seen), status.masked_fill(back, Status.RUNNING)


def _advance(pursuit: Pursuit, goal: Goal, members: Members) -> Members:
    problem, oracle, trials = pursuit.problem, goal.oracle(pursuit.oracle), []

    def noted(x: Tensor) -> tuple[Tensor, Tensor]:
        trials.append(trial := Sample(x, *oracle(x)))
        return trial.values, trial.gradients

    state = adaptive.advance(members.state, noted, problem, reference=goal.reference)
    levels = _levels(state, problem, goal)
    seen = stopping.observe(members.seen, state, problem, levels, pursuit.resolution)
    new = best_point.candidate(
        problem, trials[0], stopping.allowance(seen, problem), goal.reference
    )
    best = best_point.better(members.best, new, state.rejections == 0)
    return Members(members.places, state, seen, best)


def _levels(state: State, problem: Problem, goal: Goal) -> Tensor:
    levels = line_search.levels(state.here.values, problem.sides, goal.reference)
    return levels[:, : state.merit.L.shape[1]]
