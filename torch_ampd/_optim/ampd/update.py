"""`AMPD`'s move: the paper's step at the steady state of its schedule, in a diagonal metric.

With γ = μ the step size α is constant. Write t = 1 / (1 + α) and u = (x⁺ − x) / lr. Then

    u⁺ = β u − (1 − β) P (Gᵀλ + Aᵀξ⁺),    β = t − t² + t³,    y⁺ = y + lr ((1 + t) u⁺ − t u).

The parameters hold y, and u stands for v. No formula divides by lr, so it may be 0.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from torch_ampd._autograd.torch_private import fused_adamw_
from torch_ampd._optim.integrity import Expected
from torch_ampd._parameters.blocks import Directions, Groups, Norms, ParameterBlock, state_dtype
from torch_ampd._parameters.layout import Layout, State

Group = dict[str, Any]

# Keeps a divisor from rounding to zero.
_TINY = torch.finfo(torch.float32).tiny
# Whether torch has a fused Adam for an Apple GPU.
_APPLE_GPU_FUSES = torch.__version__ >= "2.5"


def learning_rates(groups: Groups) -> list[float]:
    return [float(group["lr"]) for group in groups]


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


def expected_state(shape: tuple[int, ...], has_rows: bool | None) -> dict[str, Expected]:
    """What `fresh_state` gives for a shape. `has_rows` is unknown for a frozen parameter."""
    moments = [shape, ()] if has_rows is None else [() if has_rows else shape]
    return {
        "step": Expected([()], nonnegative=True),
        "velocity": Expected([shape]),
        "second_moment": Expected(moments, nonnegative=True),
    }


def fit_state(blocks: Sequence[ParameterBlock], state: State) -> None:
    """Follow parameters to a new dtype or device. One that has been resized starts afresh."""
    for p, own in ((p, state[p]) for block in blocks for p in block.params if state.get(p)):
        if own["velocity"].shape != p.shape:
            own.clear()
            continue
        own["step"] = own["step"].to(p.device)
        for key in ("velocity", "second_moment"):
            own[key] = own[key].to(state_dtype(p)).to(p.device).contiguous()


def mean_square(block: ParameterBlock, state: State, group: Group) -> Tensor | None:
    """The block's mean second moment, corrected for its bias, once it has one."""
    own = state.get(block.params[0])
    return _corrected(own["second_moment"].mean(), own["step"], group) if own else None


def step_group(
    layout: Layout,
    blocks: Sequence[ParameterBlock],
    directions: Directions,
    state: State,
    group: Group,
) -> dict[ParameterBlock, Tensor]:
    """Step the blocks of one group that have a `.grad`. One with no direction only decays.

    Returns, for blocks with bounds or inequalities, the norm of the direction that those allow.
    """
    moving = {block: directions[block] for block in blocks if block in directions}
    decay = float(group["weight_decay"])
    if decay and (params := [p for block in blocks for p in block.params if p.requires_grad]):
        torch._foreach_mul_(params, 1 - float(group["lr"]) * decay)
    if moving:
        _move(layout, moving, state, group)
    allowed, duals = {}, dict(group["xi"])
    for block in blocks if decay else moving:
        if block.projector is not None:
            velocities = [state[p]["velocity"] for p in block.params if block in moving]
            if (norm := block.project_(duals, velocities, moving.get(block, ()))) is not None:
                allowed[block] = norm
    group["xi"] = duals
    group["gamma"] = steady_state(group)[1]
    return allowed


def _move(layout: Layout, directions: Directions, state: State, group: Group) -> None:
    """Update u and y."""
    params, velocities = [], []
    for block in directions:
        for p in block.params:
            if "velocity" not in (own := state[p]):
                own.update(fresh_state(p, block))
            if p.requires_grad:
                params.append(p)
                velocities.append(own["velocity"])
    lr, beta = float(group["lr"]), float(group["betas"][0])
    t, rate = _look_ahead(beta), beta - 1 if group["maximize"] else 1 - beta
    positions = [p if p.element_size() >= 4 else p.float() for p in params]
    torch._foreach_add_(positions, velocities, alpha=-lr * t)

    if not group["precondition"]:
        every = _entries(directions, state, "velocity")
        torch._foreach_mul_(every, beta)
        torch._foreach_add_(every, [g for own in directions.values() for g in own], alpha=-rate)
    else:
        if separate := {block: own for block, own in directions.items() if not block.has_rows}:
            vectors = [g for own in separate.values() for g in own]
            _adapt_(_entries(separate, state, "velocity"), vectors, separate, rate, state, group)
        if coupled := {block: own for block, own in directions.items() if block.has_rows}:
            _coupled_velocity(coupled, layout.norms(coupled), rate, state, group)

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


def _coupled_velocity(
    directions: Directions, norms: Norms, rate: float, state: State, group: Group
) -> None:
    """Update u for blocks with rows. There P is one number, so that projection commutes with it.

    That number is Adam's for an entry whose gradient is the block's root mean square.
    """
    velocities = _entries(directions, state, "velocity")
    sizes = [max(norms[b] / math.sqrt(b.size), _TINY) for b in directions for _ in b.params]
    count, beta = len(sizes), float(group["betas"][0])
    scalars = _scalars(sizes + [0.0] * count + [beta] * count, velocities * 3)
    typical, moves, betas = (scalars[i * count : (i + 1) * count] for i in range(3))
    _adapt_(moves, typical, directions, rate, state, group)
    torch._foreach_div_(moves, typical)
    torch._foreach_mul_(velocities, betas)
    torch._foreach_addcmul_(velocities, [g for own in directions.values() for g in own], moves)


def _scalars(numbers: list[float], like: list[Tensor]) -> list[Tensor]:
    """Each number as a tensor with the dtype and device of its counterpart."""
    if _alike_on_cpu(like):
        return list(like[0].new_tensor(numbers).unbind())
    return [t.new_full((), x) for t, x in zip(like, numbers, strict=True)]


def _alike_on_cpu(tensors: list[Tensor]) -> bool:
    dtype = tensors[0].dtype
    return all(t.is_cpu and t.dtype is dtype for t in tensors)


def _entries(blocks: Iterable[ParameterBlock], state: State, key: str) -> list[Tensor]:
    return [state[p][key] for block in blocks for p in block.params]


def _corrected(moment: Tensor, step: Tensor, group: Group) -> Tensor:
    return moment / (1 - float(group["betas"][1]) ** step.to(moment.dtype).clamp(min=1))


def _adapt_(
    velocities: list[Tensor],
    vectors: list[Tensor],
    blocks: Iterable[ParameterBlock],
    rate: float,
    state: State,
    group: Group,
) -> None:
    """The second moment and u⁺ = β u − rate P g, in one pass over memory.

    That is an AdamW update of u with no momentum and a weight decay of ±1, so torch's fused
    kernel does it. The first moment would equal g, so g serves as its buffer.
    """
    moments, steps = _entries(blocks, state, "second_moment"), _entries(blocks, state, "step")
    settings = {
        "beta1": 0.0,
        "beta2": float(group["betas"][1]),
        "lr": rate,
        "weight_decay": math.copysign(1.0, rate),
        "eps": group["eps"],
        "amsgrad": False,
        "maximize": False,
    }
    if _alike_on_cpu(velocities):
        fused_adamw_(velocities, vectors, vectors, moments, steps, **settings)
    else:
        fused = _APPLE_GPU_FUSES or not any(u.is_mps for u in velocities)
        adamw(velocities, vectors, vectors, moments, [], steps, fused=fused, **settings)
