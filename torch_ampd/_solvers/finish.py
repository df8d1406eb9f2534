"""The result of a member that has stopped: its best point, and the last word on why."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method import adaptive, line_search, singular_bounds
from torch_ampd._method.problem import Sample
from torch_ampd._method.state import State
from torch_ampd._solvers import best_point, kinks, stopping
from torch_ampd._solvers.best_point import Best
from torch_ampd._solvers.goal import Goal, Pursuit
from torch_ampd._solvers.stopping import Status, Watch
from torch_ampd._utils.batch import choose, put, select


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


class Members(NamedTuple):
    """All that a run knows of some members."""

    places: Tensor  # In the whole batch.
    state: State
    seen: Watch
    best: Best


def finish(
    pursuit: Pursuit, goal: Goal, members: Members, status: Tensor, iteration: int
) -> Finish:
    """It may take a few more evaluations, within the budget."""
    (_, state, _, best), problem = members, pursuit.problem
    short = (status != Status.CONVERGED) & best.found
    if short.any():
        state = _at_best(pursuit, goal, members, short)
        status = status.masked_fill(short & (status == Status.INFEASIBLE), Status.OUTSIDE)
    if pursuit.final:
        state, status = _with_kinks(pursuit, goal, state, status)
    if pursuit.final and state.singular.any():
        state = _on_singular_bounds(pursuit, goal, state)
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


def _at_best(pursuit: Pursuit, goal: Goal, members: Members, short: Tensor) -> State:
    """The state at the best feasible point, for those that fell `short` and are not there."""
    (_, state, seen, best), problem = members, pursuit.problem
    here, outside = state.here, short & stopping.unmet(seen, state, problem)
    if outside.any():
        chord = best_point.toward(problem, best.sample, here)
        state, found = _evaluated(pursuit, goal, state, chord, outside)
        allowed = stopping.allowance(seen, problem)
        new = best_point.candidate(problem, found, allowed, goal.reference)
        best = best_point.better(best, new, outside)
    worse = best_point.beats(best, state, problem, goal.reference)
    if not (moved := outside | (short & worse)).any():
        return state
    own = adaptive.steepest(
        problem, select(best.sample, moved), state.merit.L[moved], goal.of(moved).reference
    )
    fields = "here", "residual", "weights", "multipliers"
    return state._replace(
        **{name: put(getattr(state, name), moved, getattr(own, name)) for name in fields}
    )


def _with_kinks(pursuit: Pursuit, goal: Goal, state: State, status: Tensor) -> tuple[State, Tensor]:
    status, evaluations = status.clone(), state.evaluations.clone()
    for i in (status == Status.STALLED).nonzero():
        oracle, left = goal.of(i).oracle(pursuit.oracle), pursuit.budget - int(evaluations[i])
        here, travel = select(state.here, i), state.metric.travel[i]
        solved, spent = kinks.is_solution(oracle, pursuit.problem, here, travel, left)
        status[i], evaluations[i] = (
            Status.KINK if solved else Status.STALLED,
            evaluations[i] + spent,
        )
    return state._replace(evaluations=evaluations), status


def _on_singular_bounds(pursuit: Pursuit, goal: Goal, state: State) -> State:
    """Entries that were held just inside go onto their bounds, unless that is worse.

    A root is finite there, and far lower than a rounding away. The residual is that from inside.
    """
    problem, here = pursuit.problem, state.here
    x = singular_bounds.released(problem.region, here.point, state.singular, problem.eps)
    state, found = _evaluated(pursuit, goal, state, x, (x != here.point).any(1))
    before, after = (
        line_search.levels(s.values, problem.sides, goal.reference) for s in (here, found)
    )
    m = state.merit.L.shape[1]
    better = (after <= before).all(1) & (after[:, :m] < before[:, :m]).any(1)
    return state._replace(here=choose(better & after.isfinite().all(1), found, here))


def _evaluated(
    pursuit: Pursuit, goal: Goal, state: State, x: Tensor, wanted: Tensor
) -> tuple[State, Sample]:
    """The state with its new count, and the sample at x, or NaN where that is not `wanted`."""
    wanted = wanted & (state.evaluations < pursuit.budget)
    values, gradients = (torch.full_like(part, torch.nan) for part in state.here[1:])
    x = x.to(pursuit.problem.dtype).double()
    if wanted.any():
        values[wanted], gradients[wanted] = goal.of(wanted).oracle(pursuit.oracle)(x[wanted])
    return state._replace(evaluations=state.evaluations + wanted), Sample(x, values, gradients)
