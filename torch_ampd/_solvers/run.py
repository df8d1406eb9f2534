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

# A run that stops above its best point by this share of its whole fall goes on from that point.
_RELAPSE = 1e-3


def run(
    pursuit: Pursuit,
    x0: Tensor,
    goal: Goal,
    *,
    L: float | None = None,
    slopes: Tensor | None = None,
) -> Finish:
    """Iterate from each row of x0 `(B, n)` until its residual is small enough, or cannot become so.

    Args:
        L: A first estimate of the curvature.
        slopes: The sizes `(m, n)` that the objectives' gradients are known to reach. Without them,
            a start beside a solution is taken for a problem in small units, and refined.
    """
    problem = pursuit.problem
    oracle = goal.oracle(pursuit.oracle)
    # Small operations cost a quarter less in inference mode. The oracle leaves it to differentiate.
    with torch.inference_mode():
        state = adaptive.start(oracle, problem, x0, L=L, reference=goal.reference)
        slopes = None if slopes is None or goal.mix is None else goal.mix @ slopes
        levels = _levels(state, problem, goal)
        watch = stopping.start_watch(state, problem, levels, pursuit.tol, slopes)
        allowed = stopping.allowance(watch, problem)
        best = best_point.candidate(problem, state.here, allowed, goal.reference)
        best = best._replace(levels=best.levels.where(state.finite[:, None], torch.inf))
        members = Members(torch.arange(len(x0), device=x0.device), state, watch, best)
        indices, finishes = zip(*_iterate(pursuit, goal, members), strict=True)
    return select(join(*finishes), torch.cat(indices).argsort())


def _iterate(pursuit: Pursuit, goal: Goal, members: Members) -> Iterator[tuple[Tensor, Finish]]:
    """Whenever members stop, yield their indices in the whole batch and their results."""
    # The levels may rightly rise to meet a nonlinear row, or on a ridge of the largest f_j − r_j.
    descends = goal.reference is None and not len(pursuit.problem.sides)
    for iteration in range(pursuit.max_iter + 1):
        status = stopping.status(members.watch, members.state, pursuit.problem, iteration)
        converged = status == Status.CONVERGED
        if converged.any() and descends:
            members, status = _off_plateaus(pursuit.problem, goal, members, status, converged)
        if pursuit.listener and pursuit.listener(members.indices, members.state):
            status = status.where(status != Status.RUNNING, Status.CALLED_OFF)
        elif iteration == pursuit.max_iter:
            status = status.where(status != Status.RUNNING, Status.CAPPED)
        spent = (status == Status.RUNNING) & (members.state.evaluations >= pursuit.budget)
        status = status.masked_fill(spent, Status.SPENT)
        stop = status != Status.RUNNING
        if stop.any():
            stopped = select(members, stop)
            yield stopped.indices, finish(pursuit, goal.of(stop), stopped, status[stop], iteration)
            if stop.all():
                return
            members, goal = select(members, ~stop), goal.of(~stop)
        members = _advance(pursuit, goal, members)


def _off_plateaus(
    problem: Problem, goal: Goal, members: Members, status: Tensor, converged: Tensor
) -> tuple[Members, Tensor]:
    """Send members that have `converged` well above their best point back there, to go on.

    The line search lets values rise for a while, and a rise may end on level ground.
    """
    _, state, watch, best = members
    levels = _levels(state, problem, goal)
    well_above = (levels - best.levels > _RELAPSE * (watch.first_levels - best.levels)).any(1)
    going_back = converged & well_above
    if not going_back.any():
        return members, status
    going_back &= best_point.beats(best, state, problem, None)
    at_best = state._replace(here=choose(going_back, best.sample, state.here))
    state = choose(going_back, adaptive.restart(at_best, problem, None), state)
    watch = watch._replace(idle=watch.idle * ~going_back)
    status = status.masked_fill(going_back, Status.RUNNING)
    return members._replace(state=state, watch=watch), status


def _advance(pursuit: Pursuit, goal: Goal, members: Members) -> Members:
    """Take one iteration. Even a trial that the line search rejects may be the best point."""
    problem = pursuit.problem
    oracle = goal.oracle(pursuit.oracle)
    trials = []

    def recording_oracle(x: Tensor) -> tuple[Tensor, Tensor]:
        trial = Sample(x, *oracle(x))
        trials.append(trial)
        return trial.values, trial.gradients

    state = adaptive.advance(members.state, recording_oracle, problem, reference=goal.reference)
    levels = _levels(state, problem, goal)
    watch = stopping.observe(members.watch, state, problem, levels, pursuit.resolution)
    allowed = stopping.allowance(watch, problem)
    candidate = best_point.candidate(problem, trials[0], allowed, goal.reference)
    best = best_point.better(members.best, candidate, state.rejections == 0)
    return Members(members.indices, state, watch, best)


def _levels(state: State, problem: Problem, goal: Goal) -> Tensor:
    """The values `(B, m)` that should fall: each objective, or the largest f_j − r_j."""
    levels = line_search.levels(state.here.values, problem.sides, goal.reference)
    return levels[:, : state.merit.L.shape[1]]
