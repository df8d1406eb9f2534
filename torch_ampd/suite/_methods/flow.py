"""The continuous AMPD flow of arXiv 2511.02751, section 3.

    θ ξ' = A v − b      x' = v − x      γ v' ∈ μ (x − v) − Aᵀξ − argmin over z in C(x) of ⟨x − v, z⟩
    θ' = −θ             γ' = μ − γ

C(x) is the convex hull of the objectives' gradients, ξ holds the multipliers of Ax = b, μ is the
strong convexity constant, and γ and θ scale the primal and the dual equation.

The argmin jumps from one gradient to another. The paper's implicit-explicit step, taken with a
short α, resolves the jump in its QP, and so slides along a switching surface without chattering.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_ampd._method.step import Iterate, average, explicit_alpha, explicit_step
from torch_ampd._utils.checks import exact, number, real_tensor, require_finite
from torch_ampd.suite._problems.definition import MAX_ENTRIES, Problem, check_problem

#: This many steps take about a quarter of an hour.
MAX_STEPS = 1_000_000
# This many nodes estimate the number of steps to a few per cent.
_QUADRATURE_NODES = 1000


@dataclass(frozen=True, kw_only=True, eq=False)
class Trajectory:
    """The flow from B starts at K times.

    Attributes:
        problem: The problem that it solves.
        time: From 0 to the end, `(K,)`.
        x: The position, `(K, B, n)`.
        v: x + x', `(K, B, n)`.
        multipliers: ξ, the multipliers of Ax = b, `(K, B, r)`.
        gamma: γ = μ + (γ₀ − μ) exp(−t), `(K,)`.
        theta: θ = θ₀ exp(−t), `(K,)`.
    """

    problem: Problem
    time: Tensor
    x: Tensor
    v: Tensor
    multipliers: Tensor
    gamma: Tensor
    theta: Tensor

    def feasibility(self) -> Tensor:
        """‖Ax − b‖, `(K, B)`."""
        return self.problem._region.violation(self.x)

    def lyapunov(self, x: Any, multipliers: Any = 0.0) -> Tensor:
        """The Lyapunov function `(K, B)` about a pair (x̂, ξ̂).

        If x̂ is feasible and the objectives are convex, exp(t) times it never rises.

        Args:
            x: x̂, `(n,)` or one for each start `(B, n)`.
            multipliers: ξ̂, a number, `(r,)` or `(B, r)`.
        """
        problem = self.problem
        x_hat = _like("x", x, self.x[0])
        xi_hat = _like("multipliers", multipliers, self.multipliers[0])
        values = torch.stack([problem.values(points) for points in self.x.unbind(1)], dim=1)
        excess = (values - problem.values(x_hat)).amin(-1)
        coupling = (xi_hat * problem._region.residual(self.x)).sum(-1)
        primal = self.gamma[:, None] * (self.v - x_hat).square().sum(-1)
        dual = self.theta[:, None] * (self.multipliers - xi_hat).square().sum(-1)
        return excess + coupling + (primal + dual) / 2


def integrate_flow(
    problem: Problem,
    x0: Any,
    duration: float,
    *,
    step_size: float = 0.01,
    v0: Any = None,
    xi0: Any = 0.0,
    gamma0: float = 1.0,
    theta0: float = 1.0,
) -> Trajectory:
    """Follow the AMPD flow from time 0 to `duration`.

    The error is of first order in `step_size`. The flow oscillates ever faster as θ decays, so a
    step is shortened to the paper's stable α where that is less. Each unit of time then costs √e
    times as many steps as the last one, or e times if μ = 0.

    Args:
        problem: A problem with a Lipschitz constant `L`.
        x0: One start `(n,)` or a batch `(B, n)`.
        duration: The final time.
        step_size: The longest step, in units of time.
        v0: x₀ + x'(0): a number, `(n,)` or `(B, n)`. By default the flow starts at rest.
        xi0: ξ₀: a number, `(r,)` or `(B, r)`.
        gamma0: γ₀ > 0, the first scaling of the equation for v.
        theta0: θ₀ > 0, the first scaling of the equation for ξ.

    Returns:
        The state after every step.
    """
    x = check_problem(problem)._points("x0", x0)
    problem._require_equalities("The flow")
    problem._require_room(len(x), "the number of starts")
    L = problem._require_L("The flow")
    duration = number("duration", duration, strict=True)
    step_size = number("step_size", step_size, strict=True)
    state = Iterate(
        x,
        x if v0 is None else _like("v0", v0, x),
        _like("xi0", xi0, x.new_zeros(len(x), problem.r)),
        x.new_tensor(number("gamma0", gamma0, strict=True)),
        x.new_tensor(number("theta0", theta0, strict=True)),
    )
    _require_few_steps(problem, state, L, duration, step_size)

    # A step α divides θ by 1 + α, so it lasts log(1 + α), and θ and γ are exact.
    times = [0.0]
    states = [state]
    weights = None
    while times[-1] < duration:
        longest_stable = float(explicit_alpha(state, L, problem._region).log1p())
        end = times[-1] + min(step_size, longest_stable)
        # Rounding must not leave a sliver of time for one more step.
        if end > duration - (end - times[-1]) / MAX_STEPS:
            end = duration
        alpha = x.new_tensor(end - times[-1]).expm1()
        G = problem.jacobian(average(state.x, state.v, alpha))
        state, weights = explicit_step(state, G, alpha, problem.mu, problem._region, weights)
        if not state.v.isfinite().all():
            raise FloatingPointError(
                f"The flow became non-finite at time {end:.3g}. Check that L = {L:g} bounds the "
                "objectives' curvature and that they are defined everywhere, or lower step_size."
            )
        times.append(end)
        states.append(state)
    x, v, xi, gamma, theta = map(torch.stack, zip(*states, strict=True))
    time = x.new_tensor(times)
    return Trajectory(
        problem=problem, time=time, x=x, v=v, multipliers=xi, gamma=gamma, theta=theta
    )


def _like(name: str, value: Any, template: Tensor) -> Tensor:
    """Check a number, one row or a whole batch, and expand it to the shape of `template`."""
    tensor = exact(real_tensor(name, value)).cpu()
    if tensor.shape not in ((), template.shape[1:], template.shape):
        raise ValueError(
            f"{name} must be a number or have shape {tuple(template.shape[1:])} or "
            f"{tuple(template.shape)}, got {tuple(tensor.shape)}."
        )
    require_finite(name, tensor)
    return tensor.expand_as(template)


def _require_few_steps(
    problem: Problem, state: Iterate, L: float, duration: float, step_size: float
) -> None:
    """Refuse too long a run before it begins, by the closed forms of γ and θ."""
    decay = torch.linspace(0, -duration, _QUADRATURE_NODES, dtype=torch.float64).exp()
    gamma = problem.mu + (state.gamma - problem.mu) * decay
    schedule = state._replace(gamma=gamma, theta=state.theta * decay)
    lengths = explicit_alpha(schedule, L, problem._region).log1p().clamp(max=step_size)
    steps = duration * float(lengths.reciprocal().mean())
    max_steps = min(MAX_STEPS, MAX_ENTRIES // (2 * state.x.numel() + state.xi.numel()))
    if not steps <= max_steps:
        raise ValueError(
            f"duration={duration:g} with step_size={step_size:g} needs about {steps:.2g} steps, "
            f"and the limit for these starts is {max_steps:,}. Shorten duration, raise step_size "
            "or theta0, or use fewer starts."
        )
