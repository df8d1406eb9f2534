"""Run the adaptive iteration on a batch, dropping each member when it has a reason to stop."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._core.batch import join, select
from torch_ampd._method import adaptive
from torch_ampd._method.adaptive import Oracle, State

# A point this many times longer than its start is running away.
_RUNAWAY = 1e13
# The slope of −log x vanishes as it runs away. So a small residual is not enough for a point that
# is this many times longer than its start, and whose next step is still this share of its length.
_FAR = 1e3
_STRIDE = 1e-2
# A run has stalled after this many idle iterations, plus this share of all its iterations:
# on an ill-conditioned problem the residual falls in long waves.
_PATIENCE = 20
_PATIENCE_SHARE = 0.25
# An entry leaves a singular bound by a steady factor, and takes this long to grow visible.
_SINGULAR_PATIENCE = 300
# Progress is a residual below this share of the best, or a value below its best by more than
# this many units of rounding.
_RESIDUAL_PROGRESS = 0.9
_VALUE_PROGRESS = 64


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


class Goal(NamedTuple):
    """What each member minimises: the k functions `mix @ f`, from the m objectives f.

    `mix` is `(B, k, m)`. With a `reference` `(B, k)`, the goal is their largest excess over it.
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
            values, G = objectives(x)
            return (mix @ values[:, :, None])[:, :, 0], mix @ G

        return mixed


class Finish(NamedTuple):
    """Where each member stopped. `values`, `weights` and `kkt` are those of its goal."""

    x: Tensor
    values: Tensor
    weights: Tensor
    multipliers: Tensor
    kkt: Tensor
    iterations: Tensor
    evaluations: Tensor
    status: Tensor


class _Watch(NamedTuple):
    """What the stopping rules remember of each member that is still running."""

    member: Tensor
    tol: Tensor
    length: Tensor  # One plus that of its start.
    least_L: Tensor
    best_kkt: Tensor
    best_values: Tensor
    idle: Tensor
    blocked: Tensor  # Whether it met a non-finite value since its last progress.


def run(
    objectives: Oracle,
    region: Region,
    x0: Tensor,
    goal: Goal,
    *,
    tol: Tensor | float,
    max_iter: int,
    dtype: torch.dtype,
    L: float | None = None,
    mu: float = 0.0,
) -> Finish:
    """Iterate from each row of x0 `(B, n)` until its residual is at most `tol`, or it cannot be."""
    state = adaptive.start(
        goal.oracle(objectives), region, x0, L=L, dtype=dtype, reference=goal.reference
    )
    members = torch.arange(len(x0), device=x0.device)
    length = 1 + state.point.norm(dim=1)
    tols, idle = tol * torch.ones_like(length), torch.zeros_like(members)
    watch = _Watch(
        members, tols, length, state.L, state.kkt, _levels(state, goal), idle, ~state.finite
    )
    finished = []
    for iteration in range(max_iter + 1):
        status = _status(state, watch, iteration, max_iter)
        stop = status != Status.RUNNING
        if stop.any():
            finish = _finish(select(state, stop), region, iteration, status[stop])
            finished.append((watch.member[stop], finish))
            if stop.all():
                break
            state, watch, goal = select(state, ~stop), select(watch, ~stop), goal.of(~stop)
        state = adaptive.advance(
            state, goal.oracle(objectives), region, mu=mu, dtype=dtype, reference=goal.reference
        )
        watch = _observe(watch, state, _levels(state, goal), dtype)
    order = torch.cat([members for members, _ in finished]).argsort()
    return select(join(*(finish for _, finish in finished)), order)


def _levels(state: State, goal: Goal) -> Tensor:
    return adaptive.merit(state.values, goal.reference)


def _observe(watch: _Watch, state: State, levels: Tensor, dtype: torch.dtype) -> _Watch:
    rounding = _VALUE_PROGRESS * torch.finfo(dtype).eps * state.values.abs()
    lower = levels < watch.best_values - rounding
    smaller = state.kkt < _RESIDUAL_PROGRESS * watch.best_kkt
    # After very steep ground, L needs many halvings before the steps are long enough to show.
    bolder = _RESIDUAL_PROGRESS * watch.least_L > state.L
    progress = smaller | (lower | bolder).any(1)
    return watch._replace(
        least_L=state.L.where(bolder, watch.least_L),
        best_kkt=state.kkt.where(smaller, watch.best_kkt),
        best_values=levels.where(lower, watch.best_values),
        idle=(watch.idle + 1).masked_fill(progress, 0),
        blocked=(watch.blocked & ~progress) | ~state.finite,
    )


def _status(state: State, watch: _Watch, iteration: int, max_iter: int) -> Tensor:
    """The last reason in the list that applies."""
    patience = torch.where(state.singular.any((1, 2)), _SINGULAR_PATIENCE, _PATIENCE)
    stalled = watch.idle > patience + _PATIENCE_SHARE * iteration
    length = state.point.norm(dim=1)
    fleeing = (length > _FAR * watch.length) & (state.reach > _STRIDE * length) & ~stalled
    reasons = [
        (stalled, Status.STALLED),
        (stalled & watch.blocked, Status.NOT_FINITE),
        ((state.kkt <= watch.tol) & ~fleeing, Status.CONVERGED),
        (length > _RUNAWAY * watch.length, Status.UNBOUNDED),
        (~state.finite & (iteration == 0), Status.BAD_START),
    ]
    status = torch.full_like(watch.idle, Status.CAPPED if iteration == max_iter else Status.RUNNING)
    for applies, reason in reasons:
        status = status.masked_fill(applies, reason)
    return status


def _finish(state: State, region: Region, iteration: int, status: Tensor) -> Finish:
    return Finish(
        state.point,
        state.values,
        state.weights,
        region.multipliers(state.dual),
        state.kkt,
        torch.full_like(status, iteration),
        state.evaluations,
        status,
    )
