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
from torch.optim.adamw import adamw

from torch_ampd._optim.base import state_dtype
from torch_ampd._optim.minibatch.blocks import Directions, ParameterBlock

State = dict[Tensor, dict[str, Tensor]]
Group = dict[str, Any]


def steady_state(group: Group) -> tuple[float, float]:
    """The α and γ, in the metric's units, that give the group's momentum β."""
    beta = float(group["betas"][0])
    t = _look_ahead(beta)
    return (1 / t - 1 if t else math.inf), (1 - t) ** 2 / (1 - beta)


def fresh_state(param: Tensor, block: ParameterBlock) -> dict[str, Tensor]:
    """The state of a parameter that has not moved yet."""
    velocity = param.new_zeros(param.shape, dtype=state_dtype(param))
    return {
        "step": velocity.new_zeros((), dtype=torch.float32),
        "velocity": velocity,
        "second_moment": velocity.new_zeros(() if block.has_rows else param.shape),
    }


def fit_state(blocks: Sequence[ParameterBlock], state: State) -> None:
    """Follow parameters to a new dtype or device. One that has been resized starts afresh."""
    for p, own in ((p, state[p]) for block in blocks for p in block.params if state.get(p)):
        if own["velocity"].shape != p.shape:
            del state[p]
            continue
        own["step"] = own["step"].to(p.device)
        for key in ("velocity", "second_moment"):
            own[key] = own[key].to(state_dtype(p)).to(p.device).contiguous()


def mean_square(block: ParameterBlock, state: State, group: Group) -> Tensor | None:
    """The block's mean second moment, corrected for its bias, once it has one."""
    own = state.get(block.params[0])
    return _corrected(own["second_moment"].mean(), own["step"], group) if own else None


def step_group(
    blocks: Sequence[ParameterBlock], directions: Directions, state: State, group: Group
) -> dict[ParameterBlock, Tensor]:
    """Step the blocks of one group that have a `.grad`. One with no direction only decays.

    Returns, for blocks with bounds or inequalities, the norm of the direction that those allow.
    """
    moving = {block: directions[block] for block in blocks if block in directions}
    decay = float(group["weight_decay"])
    if decay and (params := [p for block in blocks for p in block.params if p.requires_grad]):
        torch._foreach_mul_(params, 1 - float(group["lr"]) * decay)
    if moving:
        _move(moving, state, group)
    allowed = {}
    for block in blocks if decay else moving:
        if (projector := block.projector) is not None:
            velocities = [state[p]["velocity"] for p in block.params if block in moving]
            dual = projector.project_(velocities, group["xi"].get(str(block.index)))
            group["xi"] = group["xi"] | {str(block.index): dual}
            if (
                block in moving
                and (free := projector.unblocked(moving[block])) is not moving[block]
            ):
                allowed[block] = torch.stack([t.norm() for t in free]).norm()
    group["gamma"] = steady_state(group)[1]
    return allowed


def _move(directions: Directions, state: State, group: Group) -> None:
    """Update u and y."""
    params, velocities = [], []
    for block in directions:
        for p in block.params:
            if "velocity" not in state[p]:
                state[p].update(fresh_state(p, block))
            if p.requires_grad:
                params.append(p)
                velocities.append(state[p]["velocity"])
    lr, beta = float(group["lr"]), float(group["betas"][0])
    t, rate = _look_ahead(beta), beta - 1 if group["maximize"] else 1 - beta
    positions = [p if p.element_size() >= 4 else p.float() for p in params]
    torch._foreach_add_(positions, velocities, alpha=-lr * t)

    fused: list[tuple[dict[str, Tensor], Tensor]] = []
    for block, direction in directions.items():
        states = [state[p] for p in block.params]
        if group["precondition"] and not block.has_rows:
            fused += zip(states, direction, strict=True)
            continue
        root = _shared_root(block, direction, states, group) if group["precondition"] else 1.0
        for own, vector in zip(states, direction, strict=True):
            own["velocity"].mul_(beta).sub_(vector / root, alpha=rate)
    if fused:
        _fused_velocity([own for own, _ in fused], [vector for _, vector in fused], rate, group)

    torch._foreach_add_(positions, velocities, alpha=lr * (1 + t))
    for p, position in zip(params, positions, strict=True):
        if position is not p:
            p.copy_(position)


@functools.lru_cache(maxsize=64)
def _look_ahead(beta: float) -> float:
    """The real root t of t − t² + t³ = β, by Cardano's formula."""
    half = (beta - 7 / 27) / 2
    root = math.sqrt(half**2 + (2 / 9) ** 3)
    return 1 / 3 + (root + half) ** (1 / 3) - (root - half) ** (1 / 3) if beta else 0.0


def _shared_root(
    block: ParameterBlock, direction: list[Tensor], states: list[dict[str, Tensor]], group: Group
) -> Tensor:
    """The inverse of P for a block with rows: one number, so that projection commutes with it."""
    square = torch.stack([vector.square().sum() for vector in direction]).sum() / block.size
    for own in states:
        moment, step = own["second_moment"], own["step"].add_(1)
        moment.lerp_(square.to(moment.dtype), 1 - float(group["betas"][1]))
    return _corrected(moment, step, group).sqrt() + group["eps"]


def _corrected(moment: Tensor, step: Tensor, group: Group) -> Tensor:
    return moment / (1 - float(group["betas"][1]) ** step.to(moment.dtype).clamp(min=1))


def _fused_velocity(
    states: list[dict[str, Tensor]], vectors: list[Tensor], rate: float, group: Group
) -> None:
    """The second moment and u⁺ = β u − rate P g, in one pass over memory.

    That is an AdamW update of u with no momentum and a weight decay of ±1, so torch's fused
    kernel does it. The first moment would equal g, so g serves as its buffer.
    """
    velocities, moments, steps = (
        [own[key] for own in states] for key in ("velocity", "second_moment", "step")
    )
    adamw(
        velocities,
        vectors,
        vectors,
        moments,
        [],
        steps,
        fused=True,
        amsgrad=False,
        beta1=0.0,
        beta2=float(group["betas"][1]),
        lr=rate,
        weight_decay=math.copysign(1.0, rate),
        eps=group["eps"],
        maximize=False,
    )
