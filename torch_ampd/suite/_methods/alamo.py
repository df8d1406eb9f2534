"""ALAMO, the augmented Lagrangian baseline of arXiv 2511.02751 (after Cocchi and Lapucci).

Ax = b is posed as g(x) = (Ax − b, b − Ax) ≤ 0. Each outer iteration runs multiobjective steepest
descent on f_j + (τ/2) ‖max(0, g + μ/τ)‖², then updates the multipliers μ and the penalty τ. The
starts share one batch, but each has its own outer iteration, so that none waits for another's
inner solve. Below, B is the number of starts that are still running.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._method.kkt import kkt_residual
from torch_ampd._utils.checks import number
from torch_ampd._utils.hull import combine, hull_weights
from torch_ampd.suite._methods.trial import Outcome, Trial
from torch_ampd.suite._problems.definition import Problem

# These are the paper's α, σ and ℓ_max, from its section 6.2.
_PENALTY_GROWTH = 2.0
_REQUIRED_PROGRESS = 0.9
_MAX_INNER_ITERATIONS = 8000
# The paper does not give these two, so they are those of ALAMO's authors.
_ARMIJO = 1e-4
_MAX_MULTIPLIER = 1e4
# A shorter step is lost to rounding when x and the gradient are of like size, so it is a stall.
_MIN_STEP = 2.0**-60
# Each outer iteration cuts the violation by a tenth or doubles τ, so this many exhaust float64.
_MAX_OUTER_ITERATIONS = 400


class _State(NamedTuple):
    """The starts that are still running, with one row for each."""

    start: Tensor  # The row's index among all starts.
    x: Tensor  # (B, n)
    values: Tensor  # (B, m)
    mu: Tensor  # (B, 2r)
    tau: Tensor  # (B,)
    violation: Tensor  # ‖min(−g, μ/τ)‖ at the previous outer iteration.
    step: Tensor  # The last Armijo step, or 0 if the search found none.
    inner: Tensor  # The steps taken in the current inner solve.
    outer: Tensor  # The outer iterations finished.


def alamo(trial: Trial, inner_tol: float | None = None) -> Outcome:
    """Run ALAMO, counting inner iterations.

    Args:
        trial: The problem and its starts.
        inner_tol: An inner solve ends when the steepest descent direction is this short. The
            default, a tenth of `trial.tol`, is the paper's 1e-4 at its tolerance of 1e-3.
    """
    inner_tol = trial.tol / 10 if inner_tol is None else number("inner_tol", inner_tol, strict=True)
    # Inference mode makes small operations cheaper. Cloning turns its tensors into ordinary ones.
    with torch.inference_mode():
        outcome = _iterate(trial, inner_tol)
    return Outcome(**{name: tensor.clone() for name, tensor in vars(outcome).items()})


def _iterate(trial: Trial, inner_tol: float) -> Outcome:
    trial.problem._require_equalities("The method alamo")
    problem = trial.problem
    region = problem._region
    x = trial.x0.clone()
    iterations, evaluations = torch.zeros(2, len(x), dtype=torch.int64)
    to_feasible = torch.full_like(iterations, -1)
    xi = x.new_zeros(len(x), problem.r)
    state = _initial_state(problem, x.clone())
    passes = 0
    weights = None
    while len(state.x):
        G = problem.jacobian(state.x)
        residual = region.residual(state.x)
        evaluations[state.start] += 1
        is_feasible = residual.norm(dim=1) <= trial.tol
        newly_feasible = state.start[is_feasible & (to_feasible[state.start] < 0)]
        to_feasible[newly_feasible] = iterations[newly_feasible]

        multipliers = _net(_shifted(residual, state.mu, state.tau))
        x[state.start] = state.x
        xi[state.start] = multipliers
        trial.report(passes, x, xi)
        passes += 1
        force = region.adjoint(multipliers)
        weights = hull_weights(G, -force, weights)
        direction = -(combine(weights, G) + force)
        length = direction.norm(dim=1)

        ended = ~length.isfinite() | (iterations[state.start] >= trial.max_iter)
        stalled = state.step == 0
        solved = (length <= inner_tol) | (state.inner >= _MAX_INNER_ITERATIONS) | stalled
        if solved.any():
            state = _outer_update(state, residual, solved)
            new_xi = _net(state.mu[solved])
            xi[state.start[solved]] = new_xi
            kkt = kkt_residual(region, state.x[solved], G[solved], new_xi).kkt
            ended[solved] |= (kkt <= trial.tol) | (state.outer[solved] >= _MAX_OUTER_ITERATIONS)

        moving = (~solved & ~ended).nonzero()[:, 0]
        if len(moving):
            _descend(problem, state, moving, direction, residual)
            iterations[state.start[moving]] += state.step[moving] > 0
        if ended.any():
            state = _State._make(part[~ended] for part in state)
            weights = weights[~ended]
    return Outcome(
        x=x,
        multipliers=xi,
        iterations=iterations,
        evaluations=evaluations,
        iterations_to_feasible=to_feasible,
    )


def _initial_state(problem: Problem, x: Tensor) -> _State:
    """The paper starts from μ = 1 and τ = 1."""
    start = torch.arange(len(x))
    return _State(
        start=start,
        x=x,
        values=problem.values(x),
        mu=x.new_ones(len(x), 2 * problem.r),
        tau=x.new_ones(len(x)),
        violation=x.new_full((len(x),), torch.inf),
        step=x.new_ones(len(x)),
        inner=torch.zeros_like(start),
        outer=torch.zeros_like(start),
    )


def _both_sides(residual: Tensor) -> Tensor:
    """g `(B, 2r)` from Ax − b `(B, r)`."""
    return torch.cat([residual, -residual], dim=1)


def _net(mu: Tensor) -> Tensor:
    """The multipliers ξ `(B, r)` of Ax = b: those of Ax ≤ b less those of Ax ≥ b."""
    r = mu.shape[1] // 2
    return mu[:, :r] - mu[:, r:]


def _shifted(residual: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    """max(0, μ + τ g): the penalty's gradient in g, and the next μ before it is capped."""
    return mu.addcmul(tau[:, None], _both_sides(residual)).clamp_(min=0)


def _outer_update(state: _State, residual: Tensor, solved: Tensor) -> _State:
    """Update μ and τ of the rows whose inner problem is `solved`."""
    violation = torch.minimum(-_both_sides(residual), state.mu / state.tau[:, None]).norm(dim=1)
    slow = solved & (violation > _REQUIRED_PROGRESS * state.violation)
    mu = _shifted(residual, state.mu, state.tau).clamp(max=_MAX_MULTIPLIER)
    return state._replace(
        mu=mu.where(solved[:, None], state.mu),
        tau=(state.tau * _PENALTY_GROWTH).where(slow, state.tau),
        violation=violation.where(solved, state.violation),
        step=state.step.masked_fill(state.step == 0, 1),
        inner=state.inner.masked_fill(solved, 0),
        outer=state.outer + solved,
    )


def _descend(
    problem: Problem, state: _State, moving: Tensor, direction: Tensor, residual: Tensor
) -> None:
    """Take one Armijo step on the rows `moving`, in place."""
    x = state.x[moving]
    values = state.values[moving]
    d = direction[moving]
    tau = state.tau[moving, None]
    # μ + τ g is linear in the step's length: it starts at `before`, and changes at `rate`.
    before = state.mu[moving].addcmul(tau, _both_sides(residual[moving]))
    rate = tau * _both_sides(problem._region.residual(x + d) - residual[moving])
    active = before.clamp(min=0)
    slope = -_ARMIJO * d.square().sum(1)  # At the steepest direction, max_j ⟨∇L_j, d⟩ = −‖d‖².

    def accepts(rows: Tensor | slice, step: Tensor) -> Tensor:
        after = before[rows].addcmul(step[:, None], rate[rows]).clamp_(min=0)
        penalty = ((after - active[rows]) * (after + active[rows]) / (2 * tau[rows])).sum(1)
        change = problem.values(x[rows].addcmul(step[:, None], d[rows])) - values[rows]
        return change.amax(1) + penalty <= step * slope[rows]

    step = _armijo(accepts, state.step[moving] if problem.convex else torch.ones_like(slope))
    x = x.addcmul(step[:, None], d)
    state.x[moving] = x
    state.values[moving] = problem.values(x)
    state.step[moving] = step
    state.inner[moving] += 1


def _armijo(accepts: Callable[[Tensor | slice, Tensor], Tensor], step: Tensor) -> Tensor:
    """Each row's first length of 1, ½, ¼, ... that is accepted, or 0, searching from `step` `(B,)`.

    Convex objectives accept all steps below some length, so searching from the previous step
    gives the same answer as searching from 1, in fewer evaluations.
    """
    growing = accepts(slice(None), step)
    rows = (~growing | (step < 1)).nonzero()[:, 0]
    while len(rows):
        grows = growing[rows]
        current = step[rows]
        tried = torch.where(grows, current * 2, current / 2)
        accepted = accepts(rows, tried)
        step[rows] = torch.where(grows & ~accepted, current, tried)
        rows = rows[torch.where(grows, accepted & (tried < 1), ~accepted & (tried >= _MIN_STEP))]
    return step.masked_fill(step < _MIN_STEP, 0)
