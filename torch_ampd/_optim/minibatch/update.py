"""`AMPD`'s move: the paper's step at the steady state of its schedule, in a diagonal metric.

With γ = μ the step size α is constant. Write t = 1 / (1 + α) and u = (x⁺ − x) / lr. Then

    u⁺ = β u − (1 − β) P (Gᵀλ + Aᵀξ⁺),    β = t − t² + t³,    y⁺ = y + lr ((1 + t) u⁺ − t u).

The parameters hold y, and u stands for v. No formula divides by lr, so it may be 0.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from torch_ampd._autograd.losses import warn
from torch_ampd._constraints.region import ActiveSet
from torch_ampd._method.step import THETA_FLOOR
from torch_ampd._optim.base import state_dtype
from torch_ampd._optim.flat_parameters import FlatParameters
from torch_ampd._optim.minibatch.units import Unit

State = dict[Tensor, dict[str, Tensor]]


def schedule(beta: float) -> tuple[float, float]:
    """The α and γ, in the metric's units, that give momentum β."""
    t = _look_ahead(beta)
    return (1 / t - 1 if t else math.inf), (1 - t) ** 2 / (1 - beta)


def metric(units: Sequence[Unit], state: State, group: dict[str, Any]) -> Tensor | float:
    """One number that stands for P in the QP: the inverse root of the units' mean moment."""
    states = [state[p] for unit in units for p in unit.params if state.get(p)]
    if not states or not group["precondition"]:
        return 1.0
    moment = _joined([own["second_moment"] for own in states]).mean()
    return 1 / _denominator(moment, states[0]["step"], group)


def push(units: Sequence[Unit], matrix: Tensor, state: State, group: dict[str, Any]) -> Tensor:
    """The QP's linear term, for the task gradients `matrix` on the units' entries."""
    params, beta = [p for unit in units for p in unit.params], group["betas"][0]
    velocities = [state[p]["velocity"] if state.get(p) else p.new_zeros(p.shape) for p in params]
    return matrix.mv(_joined(velocities).to(matrix.dtype)) * (-beta / (1 - beta))


def step_group(
    units: list[Unit], directions: dict[Unit, Tensor], state: State, group: dict[str, Any]
) -> dict[Unit, Tensor]:
    """Step the units of one group. The directions are used up as scratch.

    Returns, for units with bounds or inequalities, the norm of the direction that those allow.
    """
    moving = {unit: directions[unit] for unit in units if unit in directions}
    kept = {u: d.clone() for u, d in moving.items() if u.layout and not u.layout.region.affine}
    params = [p for unit in units for p in unit.params if p.requires_grad]
    if params and group["weight_decay"]:
        torch._foreach_mul_(params, 1 - float(group["lr"]) * group["weight_decay"])
    if moving:
        _move(moving, state, group)
    allowed = {}
    for unit in units if group["weight_decay"] else moving:
        if unit.layout is not None:
            face = _dual_update(unit.index, unit.layout, group)
            if unit in kept:
                allowed[unit] = _stop_at_face(unit.layout, face, kept[unit], state)
    group["gamma"] = schedule(group["betas"][0])[1]
    return allowed


def _move(directions: dict[Unit, Tensor], state: State, group: dict[str, Any]) -> None:
    """Update u and y."""
    states = {unit: [state[p] for p in unit.params] for unit in directions}
    params, velocities = [], []
    for unit, own in states.items():
        for p, tensors in zip(unit.params, own, strict=True):
            if not tensors:
                tensors.update(_fresh_state(p, unit.has_rows))
            if p.requires_grad:
                params.append(p)
                velocities.append(tensors["velocity"])
    lr, beta = float(group["lr"]), group["betas"][0]
    t = _look_ahead(beta)
    positions = [p if p.element_size() >= 4 else p.float() for p in params]
    torch._foreach_add_(positions, velocities, alpha=-lr * t)

    fused: list[tuple[dict[str, Tensor], Tensor]] = []
    for unit, direction in directions.items():
        pairs = zip(states[unit], unit.split(direction), strict=True)
        if group["precondition"] and not unit.has_rows:
            fused += pairs
            continue
        if group["precondition"]:
            _normalise(direction, states[unit], group)
        for tensors, vector in pairs:
            tensors["velocity"].mul_(beta).sub_(vector, alpha=1 - beta)
    _fused_velocity([tensors for tensors, _ in fused], [vector for _, vector in fused], group)

    torch._foreach_add_(positions, velocities, alpha=lr * (1 + t))
    for p, position in zip(params, positions, strict=True):
        if position is not p:
            p.copy_(position)


def _dual_update(index: int, layout: FlatParameters, group: dict[str, Any]) -> ActiveSet:
    """Put y back on its constraints by the implicit dual update, with θ at its floor."""
    y, previous = layout.read(), group["xi"].get(index)
    found = layout.region.project(y, None if previous is None else previous.to(y), THETA_FLOOR)
    if not found.solved:
        warn(
            "A step could not be put back exactly on its constraints: see diagnostics.feasibility."
        )
    layout.write(found.point)
    group["xi"] = group["xi"] | {index: found.dual.where(found.solved, 0)}
    return found.face


def _stop_at_face(
    layout: FlatParameters, face: ActiveSet, direction: Tensor, state: State
) -> Tensor:
    """Drop the velocity that runs into a bound. Returns the norm of what is left of `direction`."""
    velocities = [state[p]["velocity"] for p in layout.params]
    both = torch.stack([layout.read(velocities), layout.read([direction])])
    velocity, allowed = layout.region.tangent(both, face)
    for old, new in zip(velocities, layout.split(velocity), strict=True):
        old.copy_(new)
    return allowed.norm()


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0].view(-1) if len(tensors) == 1 else torch.cat([t.view(-1) for t in tensors])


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


def _normalise(direction: Tensor, states: list[dict[str, Tensor]], group: dict[str, Any]) -> None:
    """Apply P to a unit with rows: one number for all its entries, so projection commutes."""
    decay, square = group["betas"][1], direction.square().mean()
    for own in states:
        moment, step = own["second_moment"], own["step"].add_(1)
        moment.lerp_(square.to(moment.dtype), 1 - decay)
    direction.div_(_denominator(moment, step, group))


def _denominator(moment: Tensor, step: Tensor, group: dict[str, Any]) -> Tensor:
    """The inverse of P: the root of the bias-corrected second moment, plus eps."""
    return (moment / (1 - group["betas"][1] ** step.to(moment.dtype))).sqrt() + group["eps"]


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
