"""ALAMO, the augmented Lagrangian baseline of arXiv 2511.02751 (after Cocchi and Lapucci).

Ax = b is posed as g(x) = (Ax − b, b − Ax) ≤ 0. Each outer iteration runs multiobjective steepest
descent on f_j + (τ/2) ‖max(0, g + μ/τ)‖², then updates μ and τ. The starts share one batch, but
each has its own outer iteration, so that none waits for another's inner solve.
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

# The paper's settings: α, σ and ℓ_max in its section 6.2.
_PENALTY_GROWTH = 2.0
_REQUIRED_PROGRESS = 0.9
_MAX_INNER_ITERATIONS = 8000
# The settings of ALAMO's authors, where the paper is silent.
_ARMIJO = 1e-4
_MAX_MULTIPLIER = 1e4
# A shorter step moves no float64 by a gradient of its own size, so the inner solve has stalled.
_MIN_STEP = 2.0**-60
# Each outer iteration gains a factor 0.9 or doubles τ, so this many exhaust float64.
_MAX_OUTER_ITERATIONS = 400


class _State(NamedTuple):
    """The starts that are still running, one a row."""

    start: Tensor  # The row's index among all starts.
    x: Tensor
    values: Tensor
    mu: Tensor
    tau: Tensor
    violation: Tensor  # ‖V‖ at the previous outer iteration.
    step: Tensor  # The last Armijo step, or 0 if there was none to find.
    inner: Tensor
    outer: Tensor


def alamo(trial: Trial, inner_tol: float | None = None) -> Outcome:
    """Run ALAMO, counting inner iterations.

    Args:
        trial: The problem and its starts.
        inner_tol: An inner solve ends when the steepest descent direction is this short. The
            default, a tenth of `trial.tol`, is the paper's 1e-4 at its tolerance of 1e-3.
    """
    inner_tol = trial.tol / 10 if inner_tol is None else number("inner_tol", inner_tol, strict=True)
    with torch.inference_mode():  # As for ampd-qp. The clones are ordinary tensors again.
        found = _iterate(trial, inner_tol)
    return Outcome(**{name: tensor.clone() for name, tensor in vars(found).items()})


def _iterate(trial: Trial, inner_tol: float) -> Outcome:
    trial.problem._require_equalities("The method alamo")
    problem, region, x = trial.problem, trial.problem._region, trial.x0.clone()
    iterations, evaluations = torch.zeros(2, len(x), dtype=torch.int64)
    to_feasible, xi = torch.full_like(iterations, -1), x.new_zeros(len(x), problem.r)
    s = _initial_state(problem, x.clone())
    passes, weights = 0, None
    while len(s.x):
        G, residual = problem.jacobian(s.x), region.residual(s.x)
        evaluations[s.start] += 1
        arrived = s.start[(residual.norm(dim=1) <= trial.tol) & (to_feasible[s.start] < 0)]
        to_feasible[arrived] = iterations[arrived]

        multipliers = _net(_shifted(residual, s.mu, s.tau))
        x[s.start], xi[s.start] = s.x, multipliers
        trial.report(passes, x, xi)
        passes += 1
        force = region.adjoint(multipliers)
        weights = hull_weights(G, -force, weights)
        direction = -(combine(weights, G) + force)
        length = direction.norm(dim=1)

        ended = ~length.isfinite() | (iterations[s.start] >= trial.max_iter)
        solved = (length <= inner_tol) | (s.inner >= _MAX_INNER_ITERATIONS) | (s.step == 0)
        if solved.any():
            s = _outer_update(s, residual, solved)
            net = xi[s.start[solved]] = _net(s.mu[solved])
            kkt = kkt_residual(region, s.x[solved], G[solved], net).kkt
            ended[solved] |= (kkt <= trial.tol) | (s.outer[solved] >= _MAX_OUTER_ITERATIONS)

        moving = (~solved & ~ended).nonzero()[:, 0]
        if len(moving):
            _descend(problem, s, moving, direction, residual)
            iterations[s.start[moving]] += s.step[moving] > 0
        if ended.any():
            s, weights = _State._make(part[~ended] for part in s), weights[~ended]
    return Outcome(
        x=x,
        multipliers=xi,
        iterations=iterations,
        evaluations=evaluations,
        iterations_to_feasible=to_feasible,
    )


def _initial_state(problem: Problem, x: Tensor) -> _State:
    start, ones = torch.arange(len(x)), x.new_ones(len(x))
    mu, zeros = x.new_ones(len(x), 2 * problem.r), torch.zeros_like(start)
    return _State(
        start, x, problem.values(x), mu, ones, ones * torch.inf, ones.clone(), zeros, zeros.clone()
    )


def _both_sides(residual: Tensor) -> Tensor:
    return torch.cat([residual, -residual], dim=1)


def _net(mu: Tensor) -> Tensor:
    """ξ = μ⁺ − μ⁻."""
    r = mu.shape[1] // 2
    return mu[:, :r] - mu[:, r:]


def _shifted(residual: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    """max(0, μ + τ g): the penalty's gradient in g, and the next μ before its safeguard."""
    return mu.addcmul(tau[:, None], _both_sides(residual)).clamp_(min=0)


def _outer_update(s: _State, residual: Tensor, solved: Tensor) -> _State:
    """Update μ and τ of the rows whose inner problem is `solved`."""
    violation = torch.minimum(-_both_sides(residual), s.mu / s.tau[:, None]).norm(dim=1)
    slow = solved & (violation > _REQUIRED_PROGRESS * s.violation)
    mu = _shifted(residual, s.mu, s.tau).clamp(max=_MAX_MULTIPLIER)
    return s._replace(
        mu=mu.where(solved[:, None], s.mu),
        tau=(s.tau * _PENALTY_GROWTH).where(slow, s.tau),
        violation=violation.where(solved, s.violation),
        step=s.step.masked_fill(s.step == 0, 1),
        inner=s.inner.masked_fill(solved, 0),
        outer=s.outer + solved,
    )


def _descend(
    problem: Problem, s: _State, moving: Tensor, direction: Tensor, residual: Tensor
) -> None:
    """Take one Armijo step on the rows `moving`, in place."""
    x, values, d, tau = s.x[moving], s.values[moving], direction[moving], s.tau[moving, None]
    before = s.mu[moving].addcmul(tau, _both_sides(residual[moving]))
    rate = tau * _both_sides(problem._region.residual(x + d) - residual[moving])
    active = before.clamp(min=0)
    slope = -_ARMIJO * d.square().sum(1)  # At the steepest direction, max_j ⟨∇L_j, d⟩ = −‖d‖².

    def accepts(rows: Tensor | slice, step: Tensor) -> Tensor:
        after = before[rows].addcmul(step[:, None], rate[rows]).clamp_(min=0)
        penalty = ((after - active[rows]) * (after + active[rows]) / (2 * tau[rows])).sum(1)
        change = problem.values(x[rows].addcmul(step[:, None], d[rows])) - values[rows]
        return change.amax(1) + penalty <= step * slope[rows]

    step = _armijo(accepts, s.step[moving] if problem.convex else torch.ones_like(slope))
    x = x.addcmul(step[:, None], d)
    s.x[moving], s.values[moving], s.step[moving] = x, problem.values(x), step
    s.inner[moving] += 1


def _armijo(accepts: Callable[[Tensor | slice, Tensor], Tensor], step: Tensor) -> Tensor:
    """The first of 1, ½, ¼, ... that is accepted, or 0, searching from `step`.

    Convex objectives accept all steps below some length, so searching from the previous step
    gives the same answer as searching from 1, in fewer evaluations.
    """
    growing = accepts(slice(None), step)
    rows = (~growing | (step < 1)).nonzero()[:, 0]
    while len(rows):
        grows, current = growing[rows], step[rows]
        tried = torch.where(grows, current * 2, current / 2)
        accepted = accepts(rows, tried)
        step[rows] = torch.where(grows & ~accepted, current, tried)
        rows = rows[torch.where(grows, accepted & (tried < 1), ~accepted & (tried >= _MIN_STEP))]
    return step.masked_fill(step < _MIN_STEP, 0)
