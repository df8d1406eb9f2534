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
# So is one whose value is negative, and this many times as large as at its start.
_PLUNGE = 1e100
# The slope of −log x vanishes as it runs away. So a small residual is not enough for a point that
# is this many times longer than its start, and whose next step is still this share of its length.
_FAR = 1e3
_STRIDE = 1e-2
# The relative residual must reach this many times `tol`. It is the worst of n entries, where the
# KKT residual of a problem in units near 1 is what should decide.
_RELATIVE = 10.0
# A run has stalled after this many idle iterations, plus this share of all its iterations:
# on an ill-conditioned problem the residual falls in long waves.
_PATIENCE = 20
_PATIENCE_SHARE = 0.25
# The first of these for a point within `tol`, whose relative residual may be all rounding.
_POLISH_PATIENCE = 4
# Progress is a residual below its best by one of these factors, in the order of `best_residuals`;
# an entry that has moved this many times as far as before; or a value below its best. A violation
# may fall slowly while its price rises.
_RESIDUAL_PROGRESS = 0.5, 0.99, 0.5
_TRAVEL_PROGRESS = 4.0
# The value must fall by this many units of rounding, and by this share of its size or of its whole
# fall. Along a kink it creeps down for ever.
_VALUE_PROGRESS = 64
_CREEP = 1e-6


class Status(IntEnum):
    """Why a member stopped."""

    RUNNING = 0
    CONVERGED = 1
    CAPPED = 2
    STALLED = 3
    UNBOUNDED = 4
    NOT_FINITE = 5
    BAD_START = 6
    BLEW_UP = 7
    INFEASIBLE = 8
    OUTSIDE = 9
    KINK = 10
    SPENT = 11
    CALLED_OFF = 12


class Watch(NamedTuple):
    """What the stopping rules remember of each member that is still running."""

    tol: Tensor
    length: Tensor  # One plus that of its start.
    slopes: Tensor  # (B, n): the largest that the forces on each entry have been.
    row_sizes: Tensor  # (B, k): the largest that the terms of each nonlinear row have been.
    travel: Tensor  # (B, n): how far each entry had moved when that last counted as progress.
    relative: Tensor  # The relative residual.
    best_residuals: Tensor  # (B, 3): of the KKT residual, its feasibility and `relative`.
    first_levels: Tensor  # (B, m)
    best_levels: Tensor  # (B, m)
    idle: Tensor
    blocked: Tensor  # Whether it met a non-finite value since its last progress.


def watch(
    state: State, problem: Problem, levels: Tensor, tol: Tensor | float, slopes: Tensor | None
) -> Watch:
    """Begin to watch. `levels` `(B, m)` are the values that should fall.

    `slopes` `(B, m, n)` are the sizes that the objectives' gradients are known to reach elsewhere.
    """
    x, length = state.here.point, 1 + state.here.point.norm(dim=1)
    unknown, zero = torch.full_like(length, torch.inf), torch.zeros_like(x)
    tols, best, idle = tol * torch.ones_like(length), unknown[:, None].expand(-1, 3), length.long()
    known = (
        zero
        if slopes is None
        else combine(state.step.certificate[:, : levels.shape[1]] / state.merit.L, slopes)
    )
    blank = Watch(
        tols,
        length,
        known,
        0 * state.merit.penalties,
        zero,
        unknown,
        best,
        levels,
        levels,
        idle * 0,
        ~state.finite,
    )
    return observe(blank, state, problem, levels)


def observe(
    old: Watch, state: State, problem: Problem, levels: Tensor, resolution: float = 0.0
) -> Watch:
    """Take note of an iteration. A fall of the levels under `resolution` is no progress."""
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


def _lost(state: State, problem: Problem) -> Tensor:
    """Whether the fall that the next trial promises is lost in rounding, for some objective."""
    G = state.here.gradients[:, : state.merit.L.shape[1]]
    fall = -dot(G, (state.share[:, None] * state.step.move)[:, None])
    return (fall <= _rounding(state, problem)).any(1)


def _relative_residual(old: Watch, state: State, problem: Problem) -> tuple[Tensor, Tensor]:
    """The updated `slopes`, and a residual that is the same in any units.

    It is the largest of: each entry of the Lagrangian's gradient over its `slopes`, unless a bound
    holds it; the multipliers times the slacks, over the slopes times the entries' sizes; and each
    nonlinear row's violation over its `row_sizes`.
    """
    (x, values, G), region, m = state.here, problem.region, state.merit.L.shape[1]
    # In the units of the divided objectives, which change little from one point to the next.
    unit = 1 / dot(state.weights[:, :m], state.merit.L)[:, None]
    weights, xi = unit * state.weights, unit * state.multipliers
    force = region.adjoint(xi)
    slopes = old.slopes.maximum(combine(weights.abs(), G.abs()) + force.abs())
    gradient, travel = combine(weights, G) + force, state.metric.travel
    room = torch.where(gradient > 0, x - region.lower, region.upper - x)
    beside = state.singular.any(1) & (state.step.move == 0)
    held = (room / travel).sqrt().nan_to_num(0.0, torch.inf).masked_fill(beside, 0)
    entries = (gradient.abs() / slopes).minimum(held)
    size = x.abs() + travel
    gap = dot(weights[:, m:].abs(), values[:, m:].abs())
    if not region.affine:
        gap = gap + (xi * region.residual(x)).abs().where(region.inequality & (xi > 0), 0).sum(1)
    misses = problem.sides.violations(values) / old.row_sizes
    parts = torch.cat([entries, (gap / dot(slopes, size))[:, None], misses], 1)
    return slopes, parts.nan_to_num(0.0).amax(1)


def _row_terms(state: State, problem: Problem, margin: Tensor | float = 0.0) -> Tensor:
    """The size `(B, k)` of the terms of each nonlinear row, at entries that are `margin` larger."""
    G, size = state.here.gradients[:, state.merit.L.shape[1] :], state.here.point.abs() + margin
    return problem.sides.side.abs() + dot(G.abs(), size[:, None])


def allowance(seen: Watch, problem: Problem) -> Tensor:
    """By how much `(B, k)` any point may miss each nonlinear row, and still count as feasible."""
    allowed = _RELATIVE * seen.tol[:, None] * seen.row_sizes.clamp(max=1 / _RELATIVE)
    return allowed.maximum(_VALUE_PROGRESS * problem.eps * problem.sides.side.abs())


def unmet(seen: Watch, state: State, problem: Problem) -> Tensor:
    """Whether a nonlinear row is missed, in its own scale and by far more than rounding."""
    allowed = allowance(seen, problem).maximum(problem.eps**0.5 * _row_terms(state, problem))
    return (problem.sides.violations(state.here.values) > allowed).any(1)


def status(seen: Watch, state: State, problem: Problem, iteration: int) -> Tensor:
    """The last reason in the list that applies."""
    idle = seen.idle - _PATIENCE_SHARE * iteration
    stalled, length = idle > _PATIENCE, state.here.point.norm(dim=1)
    fleeing = (length > _FAR * seen.length) & (state.step.move.norm(dim=1) > _STRIDE * length)
    settled = (seen.relative <= _RELATIVE * seen.tol) | (
        (seen.idle > _POLISH_PATIENCE) & _lost(state, problem)
    )
    missed = unmet(seen, state, problem)
    runaway = length > _RUNAWAY * seen.length
    runaway |= (seen.best_levels < -_PLUNGE * (1 + seen.first_levels.abs())).all(1)
    reasons = [
        (stalled, Status.STALLED),
        (stalled & seen.blocked, Status.NOT_FINITE),
        (stalled & missed, Status.INFEASIBLE),
        ((state.kkt <= seen.tol) & ~missed & (stalled | (settled & ~fleeing)), Status.CONVERGED),
        (runaway, Status.UNBOUNDED),
        (~state.finite & (iteration == 0), Status.BAD_START),
    ]
    found = torch.full_like(seen.idle, Status.RUNNING)
    for applies, reason in reasons:
        found = found.masked_fill(applies, reason)
    return found
