"""The result of a member that has stopped: its best point, and its final status."""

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
    """Where each member stopped. `values`, `weights` and `kkt` are those of its goal."""

    x: Tensor  # (B, n)
    values: Tensor  # (B, m)
    weights: Tensor  # (B, m): λ.
    multipliers: Tensor  # (B, rows): ξ, on the user's linear rows.
    nu: Tensor  # (B, k): ν, on the nonlinear rows.
    violations: Tensor  # (B, k): by how much each nonlinear row is missed.
    kkt: Tensor  # (B,)
    iterations: Tensor  # (B,)
    evaluations: Tensor  # (B,)
    status: Tensor  # (B,): a `Status`.


class Members(NamedTuple):
    """All that a run knows of some members."""

    indices: Tensor  # Their positions in the whole batch.
    state: State
    watch: Watch
    best: Best


def finish(
    pursuit: Pursuit, goal: Goal, members: Members, status: Tensor, iteration: int
) -> Finish:
    """The results of `members` that stopped at `iteration`, for the reasons in `status` `(B,)`.

    This may take a few more evaluations, within the budget.
    """
    state = members.state
    problem = pursuit.problem
    unconverged = (status != Status.CONVERGED) & members.best.exists
    if unconverged.any():
        state = _at_best(pursuit, goal, members, unconverged)
        status = status.masked_fill(unconverged & (status == Status.INFEASIBLE), Status.OUTSIDE)
    if pursuit.final:
        state, status = _with_kinks(pursuit, goal, state, status)
    if pursuit.final and state.singular.any():
        state = _on_singular_bounds(pursuit, goal, state)
    m = state.merit.L.shape[1]
    return Finish(
        x=state.here.point,
        values=state.here.values[:, :m],
        weights=state.weights[:, :m],
        multipliers=state.multipliers,
        nu=state.weights[:, m:],
        violations=problem.sides.violations(state.here.values),
        kkt=state.kkt,
        iterations=torch.full_like(status, iteration),
        evaluations=state.evaluations,
        status=status,
    )


def _at_best(pursuit: Pursuit, goal: Goal, members: Members, unconverged: Tensor) -> State:
    """The state with each `unconverged` member at its best feasible point, if that is better."""
    _, state, watch, best = members
    problem = pursuit.problem
    here = state.here
    outside = unconverged & stopping.unmet(watch, state, problem)
    if outside.any():
        chord = best_point.toward(problem, best.sample, here)
        state, on_chord = _evaluated(pursuit, goal, state, chord, outside)
        allowed = stopping.allowance(watch, problem)
        candidate = best_point.candidate(problem, on_chord, allowed, goal.reference)
        best = best_point.better(best, candidate, outside)
    worse = best_point.beats(best, state, problem, goal.reference)
    moved = outside | (unconverged & worse)
    if not moved.any():
        return state
    at_best = adaptive.steepest(
        problem, select(best.sample, moved), state.merit.L[moved], goal.of(moved).reference
    )
    fields = "here", "residual", "weights", "multipliers"
    return state._replace(
        **{name: put(getattr(state, name), moved, getattr(at_best, name)) for name in fields}
    )


def _with_kinks(pursuit: Pursuit, goal: Goal, state: State, status: Tensor) -> tuple[State, Tensor]:
    """Give the status `KINK` to each stalled member that sits at a kink which is a solution."""
    status, evaluations = status.clone(), state.evaluations.clone()
    for i in (status == Status.STALLED).nonzero():
        oracle = goal.of(i).oracle(pursuit.oracle)
        budget_left = pursuit.budget - int(evaluations[i])
        here = select(state.here, i)
        travel = state.metric.travel[i]
        solved, spent = kinks.is_solution(oracle, pursuit.problem, here, travel, budget_left)
        status[i] = Status.KINK if solved else Status.STALLED
        evaluations[i] += spent
    return state._replace(evaluations=evaluations), status


def _on_singular_bounds(pursuit: Pursuit, goal: Goal, state: State) -> State:
    """Put entries that were kept just inside their bounds onto them, where that is better.

    √x is finite at 0, and far lower there than one rounding away. Its gradient is not finite, so
    the residual stays that of the point inside.
    """
    problem = pursuit.problem
    here = state.here
    x = singular_bounds.released(problem.region, here.point, state.singular, problem.eps)
    state, on_bounds = _evaluated(pursuit, goal, state, x, (x != here.point).any(1))
    before = line_search.levels(here.values, problem.sides, goal.reference)
    after = line_search.levels(on_bounds.values, problem.sides, goal.reference)
    m = state.merit.L.shape[1]
    better = (after <= before).all(1) & (after[:, :m] < before[:, :m]).any(1)
    return state._replace(here=choose(better & after.isfinite().all(1), on_bounds, here))


def _evaluated(
    pursuit: Pursuit, goal: Goal, state: State, x: Tensor, wanted: Tensor
) -> tuple[State, Sample]:
    """Evaluate x `(B, n)` for the `wanted` members that have budget left.

    Returns the state with its new counts, and the sample, which is NaN for the other members.
    """
    wanted = wanted & (state.evaluations < pursuit.budget)
    values, gradients = (torch.full_like(part, torch.nan) for part in state.here[1:])
    x = x.to(pursuit.problem.dtype).double()
    if wanted.any():
        values[wanted], gradients[wanted] = goal.of(wanted).oracle(pursuit.oracle)(x[wanted])
    return state._replace(evaluations=state.evaluations + wanted), Sample(x, values, gradients)
