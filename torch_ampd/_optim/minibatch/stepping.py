"""One step of `AMPD`, from `.grad` to the new parameters.

Whether and how the parameters move depends on `.grad` alone, so replicas cannot drift apart.
"""

import math
from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from torch_ampd._autograd.losses import warn_no_gradient, warn_not_finite
from torch_ampd._core.host import cpu_vector
from torch_ampd._optim.minibatch import update
from torch_ampd._optim.minibatch.accumulation import Accumulation, Batch, Values
from torch_ampd._optim.minibatch.balancer import Balancer, Probes, Weights
from torch_ampd._optim.minibatch.blocks import Directions, ParameterBlock, read_norms
from torch_ampd._optim.minibatch.report import Step
from torch_ampd._optim.minibatch.scales import SpikeGuard


def take_step(
    count: int,
    blocks: Sequence[ParameterBlock],
    directions: Directions,
    accumulation: Accumulation,
    balancer: Balancer,
    guard: SpikeGuard,
    state: update.State,
    groups: Sequence[update.Group],
) -> Step | None:
    """Move the parameters and learn from the batches. Returns `None` if there was no step.

    The host waits for the device once, to read the gradient's norms and the losses.
    """
    batches, probes = accumulation.batches, accumulation.probes(balancer.schedule.clock)
    norms, numbers = read_norms(directions, [batch.values for batch in batches])
    values, norm = accumulation.values(numbers), math.hypot(*norms.values())
    if not math.isfinite(norm):
        warn_not_finite(probes.not_finite or _suspects(norms, values, balancer))
        return None
    if not directions or not (norm or values):
        warn_no_gradient()
        return None

    factor = 1.0
    if not accumulation.scaler_acted and (scale := batches[-1].loss_scale) is not None:
        # The first step's common factor was the user's own, not a scaler's: undo the guess.
        values = accumulation.values((cpu_vector(numbers) * scale.item()).tolist())
        factor, probes = 1 / max(norm, 1.0), Probes()
    if balancer.normalize:
        factor *= guard.factor(factor * norm)
    moving = {
        block: own if factor == 1 else [factor * vector for vector in own]
        for block, own in directions.items()
        if norms[block]
    }
    allowed: dict[ParameterBlock, Tensor] = {}
    # If `.grad` is zero, a rank with no labels has returned, so the others must not decay.
    for i, group in enumerate(groups if norm or not batches[-1].local else ()):
        reached = [block for block in directions if block.group == i]
        allowed |= update.step_group(reached, moving, state, group)
    torch.clear_autocast_cache()

    # The tasks' values stay plain numbers: a tensor for each would cost more than a small update.
    given = {n: [x for row in own for x in row if not math.isnan(x)] for n, own in values.items()}
    losses = {name: sum(own) / len(own) if own else math.nan for name, own in given.items()}
    limits = {
        name: torch.stack([cpu_vector(row) for row in values[name]]).nanmean(0)
        for name in balancer.limits
        if name in values
    }
    preference = {name: x for batch in batches for name, x in batch.preference.items()}
    balancer.commit(preference, probes, losses, limits)
    balancer.schedule.requested |= factor < 1
    known = balancer.history.losses
    cancelled = any(
        own.scale.samples and own.active(losses.get(name, math.nan)) for name, own in known.items()
    )
    if batches[-1].source == "plain":
        losses = {}
    elif batches[-1].source == "backward":  # Its caller divides the losses, so they add up.
        losses = {name: loss * len(given[name]) for name, loss in losses.items()}
    step = Step(
        count, blocks, directions, norms, allowed, losses, limits, probes, _weights(batches)
    )
    # Gradients that cancel exactly mark a solution, which is a step like any other.
    return step if moving or cancelled else None


def _weights(batches: Sequence[Batch]) -> Weights:
    """Each entry's weights in the latest batch that had it."""
    tasks = {name: x for b in batches for name, x in b.weights.tasks.items() if name in b.sizes}
    limits = {name: x for batch in batches for name, x in batch.weights.limits.items()}
    shares = {name: x for batch in batches for name, x in batch.weights.shares.items()}
    return Weights(shares, batches[-1].weights.tasks | tasks, limits)


def _suspects(norms: dict[ParameterBlock, float], values: Values, balancer: Balancer) -> list[str]:
    """The losses that may have spoilt `.grad`, by the best evidence there is."""
    spoilt = {
        balancer.history.owners.get(b.index) for b, n in norms.items() if not math.isfinite(n)
    }
    owners = [name for name in values if name in spoilt]
    not_finite = [name for name, own in values.items() if not all(map(math.isfinite, chain(*own)))]
    return [name for name in owners if name in not_finite] or owners or not_finite or list(values)
