"""`AMPD`'s move: the paper's step at the steady state of its schedule, in a diagonal metric.

docs/method.md defines the symbols. In short, x is the iterate, y is the point ahead of it where the
gradient is taken, Gᵀλ is `.grad`, Aᵀξ⁺ is what the constraints block, and P is Adam's metric.

With γ = μ the step size α is constant. Write t = 1 / (1 + α) and u = (x⁺ − x) / lr. Then

    u⁺ = β u − (1 − β) P (Gᵀλ + Aᵀξ⁺),    β = t − t² + t³,    y⁺ = y + lr ((1 + t) u⁺ − t u).

The parameters hold y, and the velocity u takes the place of the paper's v. No formula divides by
lr, so it may be 0.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from torch_ampd._compat.torch_private import fused_adamw_
from torch_ampd._optim.integrity import Expected
from torch_ampd._parameters import runs
from torch_ampd._parameters.blocks import Directions, ParameterBlock, project_, state_dtype
from torch_ampd._parameters.layout import Layout, State
from torch_ampd._utils.host import cpu_vector, on_device
from torch_ampd._utils.tensor_kinds import by_kind

Group = dict[str, Any]

# Keeps a divisor from rounding to zero.
_TINY = torch.finfo(torch.float32).tiny
# Whether torch has a fused Adam for an Apple GPU.
_APPLE_GPU_FUSES = torch.__version__ >= "2.5"


def steady_state(group: Group) -> tuple[float, float]:
    """The α and γ, in the metric's units, that give the group's momentum β."""
    beta = float(group["betas"][0])
    t = _look_ahead(beta)
    return (1 / t - 1 if t else math.inf), (1 - t) ** 2 / (1 - beta)


def fresh_state(param: Tensor, block: ParameterBlock) -> dict[str, Tensor]:
    """The state of a parameter that has not moved yet, in the parameter's memory format.

    Under rows, the second moment is one number for the whole tensor.
    """
    velocity = torch.zeros_like(param, dtype=state_dtype(param))
    return {
        "step": velocity.new_zeros((), dtype=torch.float32),
        "velocity": velocity,
        "second_moment": velocity.new_zeros(()) if block.has_rows else torch.zeros_like(velocity),
    }


def expected_state(shape: tuple[int, ...], has_rows: bool | None) -> dict[str, Expected]:
    """What `fresh_state` gives for a shape. `has_rows` is unknown for a frozen parameter."""
    moments = [() if has_rows else shape]
    if has_rows is None:
        moments.append(())
    return {
        "step": Expected([()], nonnegative=True),
        "velocity": Expected([shape]),
        "second_moment": Expected(moments, nonnegative=True),
    }


def fit_state(blocks: Sequence[ParameterBlock], state: State) -> None:
    """Follow parameters to a new dtype, device or memory format. A resized one starts afresh."""
    for p, param_state in ((p, state[p]) for block in blocks for p in block.params if state.get(p)):
        if param_state["velocity"].shape != p.shape:
            param_state.clear()
            continue
        param_state["step"] = param_state["step"].to(p.device)
        for key in ("velocity", "second_moment"):
            moved = param_state[key].to(state_dtype(p)).to(p.device)
            param_state[key] = _laid_out(moved, p) if moved.ndim else moved


def step_group(
    layout: Layout,
    blocks: Sequence[ParameterBlock],
    directions: Directions,
    state: State,
    group: Group,
) -> dict[ParameterBlock, Tensor]:
    """Step those `blocks` of one parameter group that have a `.grad`, and project them.

    A block that is not in `directions` only decays. Returns, for each block with bounds or
    inequalities, the norm of the part of its direction that those allow.
    """
    moving = {block: directions[block] for block in blocks if block in directions}
    decay = float(group["weight_decay"])
    params = [p for block in blocks for p in block.params if p.requires_grad] if decay else []
    if params:
        torch._foreach_mul_(params, 1 - float(group["lr"]) * decay)
    if moving:
        _move(layout, moving, state, group)
    allowed = {}
    duals = dict(group["xi"])
    projected = [block for block in (blocks if decay else moving) if block.projector]
    if projected:
        velocities = {b: [state[p]["velocity"] for p in b.params] for b in projected if b in moving}
        allowed = project_(projected, duals, velocities, moving)
    group["xi"] = duals
    group["gamma"] = steady_state(group)[1]
    return allowed


def _move(layout: Layout, directions: Directions, state: State, group: Group) -> None:
    """Update u and y, by a few kernels for any number of tensors."""
    separate: dict[Tensor, Tensor] = {}  # The gradients whose entries each have their own metric.
    coupled: dict[Tensor, Tensor] = {}  # The gradients under rows, with one metric for a block.
    for block, vectors in directions.items():
        for p, vector in zip(block.params, vectors, strict=True):
            if "velocity" not in state[p]:
                state[p].update(fresh_state(p, block))
            (coupled if block.has_rows else separate)[p] = vector
    typical = {}
    if coupled:
        under_rows = {block: vectors for block, vectors in directions.items() if block.has_rows}
        typical = {
            p: max(norm / math.sqrt(block.size), _TINY)
            for block, norm in layout.norms(under_rows).items()
            for p in block.params
        }
    for gradients in filter(None, (separate, coupled)):
        for alike in by_kind(gradients, gradients):
            # Half precision is stepped on float32 copies, of a part of the model at a time.
            for run in runs.runs(alike) if alike[0].element_size() < 4 else [alike]:
                sizes = [typical[p] for p in run] if gradients is coupled else []
                _move_run(run, [gradients[p] for p in run], [state[p] for p in run], sizes, group)


def _move_run(
    params: list[Tensor],
    gradients: list[Tensor],
    states: list[dict[str, Tensor]],
    typical: list[float],
    group: Group,
) -> None:
    """Move tensors of one device and dtype.

    Under rows, `typical` has the root mean square of the gradient on each tensor's block. Otherwise
    it is empty.
    """
    lr, beta = float(group["lr"]), float(group["betas"][0])
    t = _look_ahead(beta)
    rate = beta - 1 if group["maximize"] else 1 - beta
    velocities = [state["velocity"] for state in states]
    positions = params
    half = params[0].element_size() < 4
    if half:
        widened = runs.flattened(params, velocities)
        positions = runs.parts(widened, velocities)
        gradients = runs.parts(runs.flattened(gradients, velocities), velocities)
    else:  # A fused kernel reads memory in order, so its operands must be laid out alike.
        pairs = zip(gradients, velocities, strict=True)
        gradients = [g if g.stride() == u.stride() else _laid_out(g, u) for g, u in pairs]
    # Rows may tie a frozen tensor into a block. It has a velocity, but must not move.
    moving = [
        (y, u) for p, y, u in zip(params, positions, velocities, strict=True) if p.requires_grad
    ]
    positions, moving_velocities = map(list, zip(*moving, strict=True)) if moving else ([], [])

    if moving:
        torch._foreach_add_(positions, moving_velocities, alpha=-lr * t)
    if not group["precondition"]:
        torch._foreach_mul_(velocities, beta)
        torch._foreach_add_(velocities, gradients, alpha=-rate)
    elif typical:
        _coupled_velocity(gradients, typical, states, rate, group)
    else:
        _adapt_(velocities, gradients, states, rate, group)
    if moving:
        torch._foreach_add_(positions, moving_velocities, alpha=lr * (1 + t))
    if half:
        torch._foreach_copy_(params, runs.parts(widened.to(params[0].dtype), velocities))


def _laid_out(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor in the memory format of another, without gaps."""
    if tensor.is_contiguous() and like.is_contiguous():
        return tensor
    if tensor.stride() == torch.empty_like(like, device="meta").stride():
        return tensor
    return torch.empty_like(like, dtype=tensor.dtype).copy_(tensor)


@functools.lru_cache(maxsize=64)
def _look_ahead(beta: float) -> float:
    """t = 1 / (1 + α) for a momentum β: the real root of t − t² + t³ = β, by Cardano's formula."""
    half = (beta - 7 / 27) / 2
    root = math.sqrt(half**2 + (2 / 9) ** 3)
    return 1 / 3 + (root + half) ** (1 / 3) - (root - half) ** (1 / 3) if beta else 0.0


def _coupled_velocity(
    gradients: list[Tensor],
    typical: list[float],
    states: list[dict[str, Tensor]],
    rate: float,
    group: Group,
) -> None:
    """Update u for blocks with rows. There P is one number, so that projection commutes with it.

    That number is Adam's for an entry whose gradient is the block's root mean square.
    """
    velocities = [state["velocity"] for state in states]
    numbers = cpu_vector([*typical, *[0.0] * len(typical)]).to(velocities[0].dtype)
    sizes, moves = (list(row) for row in on_device(numbers, velocities[0].device).view(2, -1))
    _adapt_(moves, sizes, states, rate, group)
    torch._foreach_div_(moves, sizes)
    torch._foreach_mul_(velocities, float(group["betas"][0]))
    if len(moves) > 1 and not moves[0].is_cpu:  # One kernel serves only tensors of like shapes.
        spread = [move.expand(u.numel()) for move, u in zip(moves, velocities, strict=True)]
        moves = runs.parts(torch.cat(spread), velocities)
    torch._foreach_addcmul_(velocities, gradients, moves)


def _adapt_(
    velocities: list[Tensor],
    vectors: list[Tensor],
    states: list[dict[str, Tensor]],
    rate: float,
    group: Group,
) -> None:
    """Update the second moment, and u⁺ = β u − rate P g for g in `vectors`, in one pass.

    That is an AdamW update of u with no momentum and a weight decay of ±1, so torch's fused kernel
    does it. The first moment would equal g, so g serves as its buffer.
    """
    moments = [state["second_moment"] for state in states]
    steps = [state["step"] for state in states]
    settings = {
        "beta1": 0.0,
        "beta2": float(group["betas"][1]),
        "lr": rate,
        "weight_decay": math.copysign(1.0, rate),
        "eps": group["eps"],
        "amsgrad": False,
        "maximize": False,
    }
    if velocities[0].is_cpu:
        fused_adamw_(velocities, vectors, vectors, moments, steps, **settings)
    else:
        fused = _APPLE_GPU_FUSES or not velocities[0].is_mps
        adamw(velocities, vectors, vectors, moments, [], steps, fused=fused, **settings)
