"""The implicit step with estimated constants and restarts, as a pure batched iteration.

`start` makes a `State` and `advance` returns the next, at the price of one evaluation. Each
objective is divided by its own estimate L_j, so the step sees L = 1 and no objective's scale
matters. θ is at its floor, so every point is feasible. docs/adaptive-method.md has the rules.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import ActiveSet, Region
from torch_ampd._core.batch import choose, dot
from torch_ampd._method import curvature, singular_bounds
from torch_ampd._method.curvature import Sample
from torch_ampd._method.implicit import Subproblem, implicit_step, solve_subproblem
from torch_ampd._method.kkt import Residual, kkt_residual
from torch_ampd._method.step import THETA_FLOOR, Iterate, average

# Maps points (B, n) to values (B, m) and gradients (B, m, n), all in float64.
Oracle = Callable[[Tensor], tuple[Tensor, Tensor]]

# With this γ, α / (1 + α) rounds to 1: the step is a plain projected gradient step, and γ⁺ = 1.
_PLAIN = 2.0**60
# The share of its lead over the current values that the ceiling keeps at each step.
_CEILING_MEMORY = 0.9
# Momentum is dropped once a plain step would go this many times as far.
_LAG = 2.0
# An objective with no gradient has no L. The others' steps stay within this many times ‖y‖.
_FARTHEST = 1e8


class State(NamedTuple):
    """Everything the iteration knows. Each field has the batch as its first dimension."""

    point: Tensor  # (B, n): y, the last accepted point, exactly as it was evaluated.
    values: Tensor  # (B, m), at `point`.
    gradients: Tensor  # (B, m, n), at `point`.
    weights: Tensor  # (B, m): the λ that certifies `point`.
    dual: Tensor  # (B, duals): its ξ, on the working rows. See `Region.multipliers`.
    feasibility: Tensor  # (B,)
    stationarity: Tensor  # (B,)
    reach: Tensor  # (B,): the length of a steepest-descent step from `point`.
    x: Tensor  # (B, n)
    v: Tensor  # (B, n)
    gamma: Tensor  # (B,): γ / L.
    L: Tensor  # (B, m)
    ceiling: Tensor  # (B, m): a trial point with a higher value is rejected.
    guessed: Tensor  # (B,): whether L is still the first guess.
    singular: Tensor  # (B, 2, n): the lower and upper bounds to keep off.
    regular: Tensor  # (B, 2): whether some lower, some upper bound has been harmless.
    finite: Tensor  # (B,): whether the last evaluation was. A rejected one leaves `point` alone.
    evaluations: Tensor  # (B,)

    @property
    def kkt(self) -> Tensor:
        return Residual(self.feasibility, self.stationarity).kkt

    @property
    def alpha(self) -> Tensor:
        """The next step's α."""
        return _alpha(self.gamma)


def start(
    oracle: Oracle,
    region: Region,
    x0: Tensor,
    *,
    L: float | None = None,
    dtype: torch.dtype = torch.float64,
    reference: Tensor | None = None,
) -> State:
    """The state at the projection of x0 `(B, n)`.

    `L` is a first estimate, and `dtype` the precision in which the oracle works. With a
    `reference` r `(B, m)`, here and in `advance`, the goal is to minimise max_j (f_j − r_j).
    Members that are not `finite` have an infinite residual and must not be advanced.
    """
    x = region.nearest(x0)
    singular = torch.zeros(len(x), 2, region.size, dtype=torch.bool, device=x.device)
    here, evaluations = _evaluate(oracle, region, x, singular, dtype), 1
    singular, regular = singular_bounds.learn(region, here, singular, singular.any(2))
    if singular.any():
        here, evaluations = _evaluate(oracle, region, x, singular, dtype), 2
    finite = here.finite
    here = here._replace(gradients=here.gradients.where(finite[:, None, None], 0))

    estimate = curvature.guess(here) if L is None else torch.full_like(here.values, L)
    if reference is not None:
        estimate = estimate.amax(1, keepdim=True).expand_as(estimate)
    uniform = torch.full_like(here.values, 1 / here.values.shape[1])
    zero, dual = torch.zeros_like(x[:, 0]), x.new_zeros(len(x), region.duals)
    state = State(
        *here,
        weights=uniform,
        dual=dual,
        feasibility=zero,
        stationarity=zero,
        reach=zero,
        x=here.point,
        v=here.point,
        gamma=zero + _PLAIN,
        L=estimate,
        ceiling=merit(here.values, reference),
        guessed=torch.ones_like(finite),
        singular=singular,
        regular=regular,
        finite=finite,
        evaluations=zero.long() + evaluations,
    )
    state = _certify(state, region, reference)
    return state._replace(stationarity=state.stationarity.where(finite, torch.inf))


def advance(
    state: State,
    oracle: Oracle,
    region: Region,
    *,
    mu: float = 0.0,
    dtype: torch.dtype = torch.float64,
    reference: Tensor | None = None,
) -> State:
    """Take one step and evaluate its result. `mu` is a lower bound on every curvature."""
    here = Sample(state.point, state.values, state.gradients)
    metric = singular_bounds.metric(region, here.point, state.singular)
    step, step_weights, face = _step(state, region, mu, reference, metric)
    # Momentum that points uphill is dropped, by evaluating x⁺ and restarting from there.
    slope = here.point - step.x if metric is None else (here.point - step.x) / metric
    uphill = dot(slope, step.x - state.x) > 0
    # So is momentum that creeps toward a face, which an average of points never reaches.
    lagging = state.reach > _LAG * (step.x - state.x).norm(dim=1)
    y = average(step.x, step.v, _alpha(step.gamma).masked_fill(uphill, 0))
    trial = _evaluate(oracle, region, y, state.singular, dtype)

    finite, level = trial.finite, merit(trial.values, reference)
    rounding = curvature.value_rounding(here, state.L, dtype)
    if reference is not None:
        rounding = rounding.amax(1, keepdim=True)
    too_high = ~(level <= state.ceiling + rounding) | ~finite[:, None]
    accepted = ~too_high.any(1)
    L = curvature.update(
        state.L,
        here,
        choose(finite, trial, here),
        lambda G: region.tangent(G, face, metric=metric),
        metric=metric,
        guessed=state.guessed,
        failed=too_high & (state.gamma == _PLAIN)[:, None],
        accepted=accepted,
        shared=None if reference is None else step_weights,
        dtype=dtype,
    )

    singular, regular = singular_bounds.learn(region, trial, state.singular, state.regular)
    here = choose(accepted, trial, here)
    restart = ~accepted | uphill | lagging
    ceiling = level.lerp(state.ceiling.maximum(level), _CEILING_MEMORY)
    state = state._replace(
        **here._asdict(),
        x=choose(restart, here.point, step.x),
        v=choose(restart, here.point, step.v),
        gamma=step.gamma.masked_fill(restart | state.guessed, _PLAIN),
        L=L.clamp(min=mu),
        ceiling=choose(accepted, ceiling, state.ceiling),
        guessed=state.guessed & ~accepted,
        singular=singular,
        regular=regular,
        finite=finite,
        evaluations=state.evaluations + 1,
    )
    return _certify(state, region, reference)


def _alpha(gamma: Tensor) -> Tensor:
    """The root of α² = γ (1 + α)."""
    return (gamma + (gamma * (gamma + 4)).sqrt()) / 2


def merit(values: Tensor, reference: Tensor | None) -> Tensor:
    """What must stay below the ceiling: each objective, or the largest f_j − r_j."""
    if reference is None:
        return values
    return (values - reference).amax(1, keepdim=True).expand_as(values)


def _step(
    state: State, region: Region, mu: float, reference: Tensor | None, metric: Tensor | None
) -> tuple[Iterate, Tensor, ActiveSet]:
    """The implicit step on the divided objectives, its λ, and the face that holds v⁺."""
    alpha, G = state.alpha, state.gradients / state.L[:, :, None]
    offsets: Tensor | float = 0.0
    if reference is not None:
        # The linear models of f_j − r_j at x⁺, as functions of v⁺ − x.
        at_x = _gaps(state.values, reference) / state.L + dot(G, (state.x - state.point)[:, None])
        offsets = at_x * (1 + 1 / alpha[:, None])
    convexity = (mu / state.L.amax(1)).clamp(max=1).masked_fill(state.gamma == _PLAIN, 0)
    # The multipliers of `point`, for the divided objectives, are a close warm start.
    shares = state.weights * state.L
    total = shares.sum(1, keepdim=True)
    theta = torch.full_like(alpha, THETA_FLOOR)
    iterate = Iterate(state.x, state.v, state.dual / total, state.gamma, theta)
    step, weights, found = implicit_step(
        iterate, G, alpha, convexity, region, shares / total, offsets, metric
    )
    return step, weights, found.face


def _gaps(values: Tensor, reference: Tensor) -> Tensor:
    return (values - reference - merit(values, reference)).nan_to_num(0.0, 0.0, 0.0)


def _evaluate(
    oracle: Oracle, region: Region, y: Tensor, singular: Tensor, dtype: torch.dtype
) -> Sample:
    y = singular_bounds.keep_off(region, region.clip(y), singular, dtype).to(dtype).double()
    return Sample(y, *oracle(y))


def _certify(state: State, region: Region, reference: Tensor | None) -> State:
    """Find the multipliers of `point`, from a steepest-descent step, and its residual."""
    y, G = state.point, state.gradients
    least_L = G.norm(dim=2).amax(1) / (_FARTHEST * y.norm(dim=1).clamp(min=1))
    s = 1 / dot(state.weights, state.L).maximum(least_L)[:, None]
    offsets = 0.0 if reference is None else s * _gaps(state.values, reference)
    metric = singular_bounds.metric(region, y, state.singular)
    problem = Subproblem(s[:, :, None] * G, y, y, offsets, s * state.dual, 0.0, metric, state.v)
    weights, found = solve_subproblem(region, problem, state.weights)
    dual = found.dual / s
    residual = kkt_residual(region, y, G, region.multipliers(dual), weights)
    reach = (found.point - y).norm(dim=1)
    return state._replace(weights=weights, dual=dual, reach=reach, **residual._asdict())
