"""`AMPD`'s move: the paper's step at the steady state of its schedule, in a diagonal metric.

With γ = μ the step size α is constant. Write t = 1 / (1 + α) and u = (x⁺ − x) / lr. Then

    u⁺ = β u − (1 − β) P (Gᵀλ + Aᵀξ⁺),    β = t − t² + t³,    y⁺ = y + lr ((1 + t) u⁺ − t u).

The parameters hold y, and u stands for v. No formula divides by lr, so it may be 0.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from torch_ampd._optim._base import state_dtype
from torch_ampd._optim._losses import warn
from torch_ampd._optim._units import Unit
from torch_ampd._step import THETA_FLOOR

State = dict[Tensor, dict[str, Tensor]]

# In the QP's metric a second moment counts as at least this share of its tensor's mean, or an
# entry that has had no gradient so far would decide the weights alone.
_METRIC_FLOOR = 0.01


def schedule(beta: float) -> tuple[float, float]:
    """The α and γ, in the metric's units, that give momentum β."""
    t = _look_ahead(beta)
    return (1 / t - 1 if t else math.inf), (1 - t) ** 2 / (1 - beta)


def metric(
    unit: Unit, state: State, group: dict[str, Any]
) -> tuple[Tensor, tuple[Tensor, float] | None]:
    """The root of P, flat; and the QP's momentum term, as a vector and its factor."""
    size = sum(p.numel() for p in unit.params)
    root = unit.params[0].new_ones((), dtype=unit.dtype)
    if not all(state.get(p) for p in unit.params):
        return root.expand(size), None
    beta, decay = group["betas"]
    if group["precondition"]:
        first = state[unit.params[0]]
        moment = first["second_moment"].reshape(-1)
        correction = 1 - decay ** first["step"].to(unit.dtype)
        floor = _METRIC_FLOOR * moment.mean() + group["eps"] ** 2
        root = (moment + floor).div_(correction).rsqrt_().sqrt_()
    velocity = unit.join([state[p]["velocity"] for p in unit.params])
    assert velocity is not None
    return root.expand(size), (velocity, -beta / (1 - beta))


def decay_weights(units: Iterable[Unit], group: dict[str, Any]) -> None:
    """Decoupled weight decay, as in AdamW."""
    params = [p for unit in units for p in unit.params if p.requires_grad]
    if params and group["weight_decay"]:
        torch._foreach_mul_(params, 1 - float(group["lr"]) * group["weight_decay"])


def move(directions: dict[Unit, Tensor], state: State, group: dict[str, Any]) -> None:
    """Update u and y of one group along its units' directions, which are used as scratch."""
    params, vectors = [], []
    for unit, direction in directions.items():
        for p, vector in zip(unit.params, unit.split(direction), strict=True):
            if not state[p]:
                state[p].update(_fresh_state(p, unit.has_rows))
            params.append(p)
            vectors.append(vector.to(state_dtype(p)))
    if not params:
        return
    lr, (beta, decay) = float(group["lr"]), group["betas"]
    t = _look_ahead(beta)
    velocities = [state[p]["velocity"] for p in params]
    moving = [i for i, p in enumerate(params) if p.requires_grad]
    positions = [params[i].to(velocities[i].dtype) for i in moving]
    torch._foreach_add_(positions, [velocities[i] for i in moving], alpha=-lr * t)

    if group["precondition"]:
        for unit, direction in directions.items():
            if unit.has_rows:
                _normalise(
                    unit,
                    direction,
                    state,
                    decay,
                    group["eps"],
                    dict(zip(params, vectors, strict=True)),
                )
    fused = [
        group["precondition"] and not unit.has_rows for unit in directions for _ in unit.params
    ]
    for velocity, vector, own_moment in zip(velocities, vectors, fused, strict=True):
        if not own_moment:
            velocity.lerp_(vector.neg_(), 1 - beta)
    chosen = [i for i, own_moment in enumerate(fused) if own_moment]
    _fused_velocity([state[params[i]] for i in chosen], [vectors[i] for i in chosen], group)

    torch._foreach_add_(positions, [velocities[i] for i in moving], alpha=lr * (1 + t))
    for i, position in zip(moving, positions, strict=True):
        if position is not params[i]:
            params[i].copy_(position)


def dual_update(
    unit: Unit, direction: Tensor | None, state: State, group: dict[str, Any]
) -> Tensor | None:
    """Put y back on the unit's constraints by the implicit dual update, with θ at its floor.

    Where bounds or inequalities are active, returns the part of `direction` that they allow.
    """
    layout = unit.layout
    assert layout is not None
    region, y = layout.region, layout.read()
    previous = group["xi"].get(unit.index)
    found = region.project(y, None if previous is None else previous.to(y), THETA_FLOOR)
    if not found.solved:
        warn(
            "A step could not be put back exactly on its constraints: see diagnostics.feasibility."
        )
        found = found._replace(point=found.point.nan_to_num(), dual=torch.zeros_like(found.dual))
    layout.write(found.point)
    group["xi"] = group["xi"] | {unit.index: found.dual}
    if region.affine or direction is None:
        return None
    velocities = [state[p]["velocity"] for p in unit.params]
    both = torch.stack([layout.read(velocities), layout.read([direction])])
    velocity, allowed = region.tangent(both, found.face)
    for old, new in zip(velocities, layout.split(velocity), strict=True):
        old.copy_(new)
    return allowed


@functools.lru_cache(maxsize=64)
def _look_ahead(beta: float) -> float:
    """The real root t of t − t² + t³ = β, by Cardano's formula."""
    half = (beta - 7 / 27) / 2
    root = math.sqrt(half**2 + (2 / 9) ** 3)
    return 1 / 3 + math.cbrt(half + root) + math.cbrt(half - root) if beta else 0.0


def _fresh_state(param: Tensor, scalar_moment: bool) -> dict[str, Tensor]:
    velocity = param.new_zeros(param.shape, dtype=state_dtype(param))
    return {
        "step": velocity.new_zeros((), dtype=torch.float32),
        "velocity": velocity,
        "second_moment": velocity.new_zeros(() if scalar_moment else param.shape),
    }


def _normalise(
    unit: Unit,
    direction: Tensor,
    state: State,
    decay: float,
    eps: float,
    vectors: dict[Tensor, Tensor],
) -> None:
    """Apply P to a unit with rows: one number for all its entries, so projection commutes."""
    square = direction.square().mean()
    for p in unit.params:
        moment, step = state[p]["second_moment"], state[p]["step"].add_(1).to(state_dtype(p))
        moment.lerp_(square.to(moment.dtype), 1 - decay)
        vectors[p].div_((moment / (1 - decay**step)).sqrt() + eps)


def _fused_velocity(
    states: list[dict[str, Tensor]], vectors: list[Tensor], group: dict[str, Any]
) -> None:
    """The second moment and u⁺ = β u − (1 − β) P g, in one pass over memory.

    That is an AdamW update of u with no momentum, a rate of 1 − β and a weight decay of 1, so
    torch's fused kernel does it. The first moment would equal g, so g serves as its buffer.
    """
    beta, decay = group["betas"]
    velocities, moments, steps = (
        [own[key] for own in states] for key in ("velocity", "second_moment", "step")
    )
    adam(
        velocities,
        vectors,
        vectors,
        moments,
        [],
        steps,
        fused=True,
        decoupled_weight_decay=True,
        amsgrad=False,
        beta1=0.0,
        beta2=decay,
        lr=1 - beta,
        weight_decay=1.0,
        eps=group["eps"],
        maximize=False,
    )
