"""When each member of a batch stops, and why."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.problem import Problem
from torch_ampd._method.state import State
from torch_ampd._utils.batch import dot
from torch_ampd._utils.hull import combine

# A point this many times longer than its start is running away.
_RUNAWAY = 1e13
# A point is also running away if its values are negative, and this many times as large as at first.
_PLUNGE = 1e100
# The slope of −log x vanishes as it runs away. So a small residual is not enough for a point that
# is this many times longer than its start, and whose next step is still this share of its length.
_FAR = 1e3
_STRIDE = 1e-2
# The relative residual must reach this many times `tol`. It is the worst of n entries, where the
# KKT residual of a problem in units near 1 is what should decide.
_RELATIVE = 10.0
# A run has stalled after this many iterations without progress, plus this share of all its
# iterations. On an ill-conditioned problem the residual falls in long waves.
_PATIENCE = 20
_PATIENCE_SHARE = 0.25
# A point within `tol` waits only this many iterations for its relative residual, which may be all
# rounding.
_POLISH_PATIENCE = 4
# It is progress if the KKT residual, the violation or the relative residual falls below its best
# by its factor here. A violation may fall slowly while its price rises.
_RESIDUAL_PROGRESS = 0.5, 0.99, 0.5
# It is progress if an entry has moved this many times as far as when it last counted.
_TRAVEL_PROGRESS = 4.0
# It is progress if a value falls below its best by this many units of rounding.
_VALUE_PROGRESS = 64
# Along a kink a value creeps down for ever, so it must also fall by this share of its size or of
# its whole fall.
_CREEP = 1e-6


class Status(IntEnum):
    """Why a member stopped."""

    RUNNING = 0
    CONVERGED = 1
    CAPPED = 2  # It reached `max_iter`.
    STALLED = 3  # It made no progress for too long.
    UNBOUNDED = 4
    NOT_FINITE = 5  # It stalled among values that are not finite.
    BAD_START = 6  # Its first evaluation was not finite.
    BLEW_UP = 7  # The published algorithm diverged.
    INFEASIBLE = 8  # It stalled off a nonlinear row, and never saw a feasible point.
    OUTSIDE = 9  # It stalled off a nonlinear row, after it had seen a feasible point.
    KINK = 10  # It stalled at a kink that seems to be a solution.
    SPENT = 11  # It used up `max_evaluations`.
    CALLED_OFF = 12  # The callback stopped it.


class Watch(NamedTuple):
    """What the stopping rules remember of each member that is still running."""

    tol: Tensor  # (B,)
    length: Tensor  # (B,): one plus the length of the start.
    slopes: Tensor  # (B, n): the largest that the terms of the Lagrangian's gradient have been.
    row_sizes: Tensor  # (B, k): the largest that the terms of each nonlinear row have been.
    travel: Tensor  # (B, n): how far each entry had moved when that last counted as progress.
    relative: Tensor  # (B,): the relative residual.
    best_residuals: Tensor  # (B, 3): the least KKT residual, violation and relative residual.
    first_levels: Tensor  # (B, m): the values that should fall, at the start.
    best_levels: Tensor  # (B, m): the least that they have been.
    idle: Tensor  # (B,): the iterations since the last progress.
    blocked: Tensor  # (B,): whether a value has been non-finite since the last progress.


def start_watch(
    state: State, problem: Problem, levels: Tensor, tol: Tensor | float, slopes: Tensor | None
) -> Watch:
    """Begin to watch. `levels` `(B, m)` are the values that should fall.

    `slopes` `(B, m, n)` are the sizes that the objectives' gradients are known to reach elsewhere.
    """
    x = state.here.point
    length = 1 + x.norm(dim=1)
    unknown = torch.full_like(length, torch.inf)
    zero = torch.zeros_like(x)
    known_slopes = zero
    if slopes is not None:
        weights = state.step.certificate[:, : levels.shape[1]] / state.merit.L
        known_slopes = combine(weights, slopes)
    blank = Watch(
        tol=tol * torch.ones_like(length),
        length=length,
        slopes=known_slopes,
        row_sizes=0 * state.merit.penalties,
        travel=zero,
        relative=unknown,
        best_residuals=unknown[:, None].expand(-1, 3),
        first_levels=levels,
        best_levels=levels,
        idle=torch.zeros_like(length, dtype=torch.long),
        blocked=~state.finite,
    )
    return observe(blank, state, problem, levels)


def observe(
    old: Watch, state: State, problem: Problem, levels: Tensor, resolution: float = 0.0
) -> Watch:
    """The watch after an iteration that ended in `state`, with `levels` `(B, m)`.

    A fall of the levels by less than `resolution` is not progress.
    """
    row_sizes = old.row_sizes.maximum(_row_terms(state, problem, state.metric.travel))
    slopes, relative = _relative_residual(old._replace(row_sizes=row_sizes), state, problem)
    residuals = torch.stack([state.kkt, state.residual.feasibility, relative], 1)
    smaller = residuals < residuals.new_tensor(_RESIDUAL_PROGRESS) * old.best_residuals
    size = state.here.values[:, : levels.shape[1]].abs()
    fall = (old.first_levels - levels).abs()
    creep = (_CREEP * size.minimum(fall)).maximum(problem.eps * fall.clamp(max=1))
    lower = levels < old.best_levels - creep.clamp(min=resolution) - _rounding(state, problem)
    # While rows are being met the values may have to rise, and then fall from there.
    restored = smaller[:, 1:2] & (len(problem.sides) > 0)
    farther = state.metric.travel > _TRAVEL_PROGRESS * old.travel
    progress = torch.cat([smaller, lower, farther], 1).any(1)
    return old._replace(
        slopes=slopes,
        row_sizes=row_sizes,
        travel=state.metric.travel.where(farther, old.travel),
        relative=relative,
        best_residuals=residuals.where(smaller, old.best_residuals),
        best_levels=levels.where(lower | restored, old.best_levels),
        idle=(old.idle + 1).masked_fill(progress, 0),
        blocked=(old.blocked & ~progress) | ~state.finite,
    )


def _rounding(state: State, problem: Problem) -> Tensor:
    """A change `(B, m)` in each objective that may be rounding alone."""
    return _VALUE_PROGRESS * problem.eps * state.here.terms[:, : state.merit.L.shape[1]]


def _lost_in_rounding(state: State, problem: Problem) -> Tensor:
    """Whether the fall that the next trial promises is lost in rounding, for some objective."""
    G = state.here.gradients[:, : state.merit.L.shape[1]]
    fall = -dot(G, (state.share[:, None] * state.step.move)[:, None])
    return (fall <= _rounding(state, problem)).any(1)


def _relative_residual(watch: Watch, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
    """The updated `slopes` `(B, n)`, and a residual `(B,)` that is the same in any units.

    The residual is the largest of three things: each entry of the Lagrangian's gradient over its
    `slopes`, unless a bound stops that entry; the multipliers times the slacks, over the slopes
    times the entries' sizes; and each nonlinear row's violation over its `row_sizes`.
    """
    x, values, G = state.here
    region = problem.region
    m = state.merit.L.shape[1]
    # The multipliers go back to the objectives divided by L, whose units change little from one
    # point to the next.
    unit = 1 / dot(state.weights[:, :m], state.merit.L)[:, None]
    weights, xi = unit * state.weights, unit * state.multipliers
    force = region.adjoint(xi)
    slopes = watch.slopes.maximum(combine(weights.abs(), G.abs()) + force.abs())
    gradient = combine(weights, G) + force
    travel = state.metric.travel
    room = torch.where(gradient > 0, x - region.lower, region.upper - x)
    beside_singular = state.singular.any(1) & (state.step.move == 0)
    relative_room = (
        (room / travel).sqrt().nan_to_num(0.0, torch.inf).masked_fill(beside_singular, 0)
    )
    stationarity = (gradient.abs() / slopes).minimum(relative_room)
    size = x.abs() + travel
    gap = dot(weights[:, m:].abs(), values[:, m:].abs())
    if not region.affine:
        gap = gap + (xi * region.residual(x)).abs().where(region.inequality & (xi > 0), 0).sum(1)
    misses = problem.sides.violations(values) / watch.row_sizes
    parts = torch.cat([stationarity, (gap / dot(slopes, size))[:, None], misses], 1)
    return slopes, parts.nan_to_num(0.0).amax(1)


def _row_terms(state: State, problem: Problem, margin: Tensor | float = 0.0) -> Tensor:
    """The size `(B, k)` of the terms of each nonlinear row, at entries that are `margin` larger."""
    G = state.here.gradients[:, state.merit.L.shape[1] :]
    size = state.here.point.abs() + margin
    return problem.sides.side.abs() + dot(G.abs(), size[:, None])


def allowance(watch: Watch, problem: Problem) -> Tensor:
    """By how much `(B, k)` any point may miss each nonlinear row, and still count as feasible."""
    allowed = _RELATIVE * watch.tol[:, None] * watch.row_sizes.clamp(max=1 / _RELATIVE)
    return allowed.maximum(_VALUE_PROGRESS * problem.eps * problem.sides.side.abs())


def unmet(watch: Watch, state: State, problem: Problem) -> Tensor:
    """Whether some nonlinear row is missed in its own scale and far beyond rounding, `(B,)`."""
    allowed = allowance(watch, problem).maximum(problem.eps**0.5 * _row_terms(state, problem))
    return (problem.sides.violations(state.here.values) > allowed).any(1)


def status(watch: Watch, state: State, problem: Problem, iteration: int) -> Tensor:
    """Each member's `Status` `(B,)`. Where several reasons apply, the last in the list wins."""
    idle = watch.idle - _PATIENCE_SHARE * iteration
    stalled = idle > _PATIENCE
    length = state.here.point.norm(dim=1)
    fleeing = (length > _FAR * watch.length) & (state.step.move.norm(dim=1) > _STRIDE * length)
    polished = (watch.idle > _POLISH_PATIENCE) & _lost_in_rounding(state, problem)
    settled = (watch.relative <= _RELATIVE * watch.tol) | polished
    missed = unmet(watch, state, problem)
    runaway = length > _RUNAWAY * watch.length
    runaway |= (watch.best_levels < -_PLUNGE * (1 + watch.first_levels.abs())).all(1)
    reasons = [
        (stalled, Status.STALLED),
        (stalled & watch.blocked, Status.NOT_FINITE),
        (stalled & missed, Status.INFEASIBLE),
        ((state.kkt <= watch.tol) & ~missed & (stalled | (settled & ~fleeing)), Status.CONVERGED),
        (runaway, Status.UNBOUNDED),
        (~state.finite & (iteration == 0), Status.BAD_START),
    ]
    statuses = torch.full_like(watch.idle, Status.RUNNING)
    for applies, reason in reasons:
        statuses = statuses.masked_fill(applies, reason)
    return statuses
