"""From a batch's losses to one scalar, whose gradient is the balanced one."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._autograd.losses import Named
from torch_ampd._autograd.weighted_sum import weighted_sum
from torch_ampd._balancing.agreement import agreed_entries
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.lone_pass import LonePass, gives_way
from torch_ampd._balancing.probing import Instruments, probe
from torch_ampd._balancing.records import Averaging, Batch, Weights
from torch_ampd._core.host import cpu_vector, on_device
from torch_ampd._measuring.measurement import Probes
from torch_ampd._parameters.blocks import Groups
from torch_ampd._parameters.flat_parameters import can_move
from torch_ampd._parameters.parameter_set import ParameterSet
from torch_ampd._parameters.ranks import Entry


class Combined(NamedTuple):
    """A batch's entries with their factors, ready to become a scalar."""

    batch: Batch
    entries: Tensor  # This rank's values, in the order of `batch.sizes`, with their graph.
    factors: Tensor  # On those.
    value: Tensor  # The plain sum of the tasks' losses.
    differentiable: bool  # Whether any entry is, on any rank.
    lone: LonePass | None

    def scalar(self, params: Sequence[Tensor], on_backward: Callable[[Batch], None]) -> Tensor:
        """A scalar with the `value`. Its backward pass first calls `on_backward`."""
        batch, entries, differentiable, lone = (
            self.batch,
            self.entries,
            self.differentiable,
            self.lone,
        )

        def begin(node: Any, gradient: Tensor) -> bool:
            on_backward(batch)
            if not differentiable:
                give_a_gradient(params)
            if gives_way(node):
                batch.applied = dict.fromkeys(batch.weights.tasks, 0.0)
                return False
            if lone is not None:
                lone.begin(node, gradient)
            return True

        if batch.averaging != Averaging() and not entries.requires_grad:
            # Else this rank would be left out of DDP's mean, or of a lone pass's.
            entries = passes.visiting(entries, [p for p in params if can_move(p)])
        scalar = weighted_sum(entries, self.factors, self.value, begin)
        if lone is not None:
            lone.announce(scalar.grad_fn)
        return scalar


def averaging_of(parameters: ParameterSet, groups: Groups) -> Averaging:
    """How the ranks share a backward pass that is torch's own."""
    if not parameters.ranks.running:
        return Averaging()
    together, count = parameters.sharded(groups) or parameters.ranks.given, parameters.ranks.count
    return Averaging(parameters.ranks if together and count > 1 else None, count)


def combine(
    core: Core,
    losses: Named,
    params: Sequence[Tensor],
    instruments: Instruments,
    first: Batch | None = None,
) -> Combined:
    """Probe what needs it, and choose the factors. Outside probes, the host does not wait.

    Given the `first` evaluation of the same batch in this step, it gives that one's factors, and
    probes nothing.
    """
    averaging = core.averaging = instruments.averaging
    limits = core.limits.given
    agreed = agreed_entries(losses, limits, averaging.ranks, params[0].device)
    preference = core.preferences(agreed)
    given = {n: e for n, e in agreed.items() if e is not None and (e.differentiable or n in limits)}
    entries = dict(sorted(given.items(), key=lambda pair: pair[0] in limits))
    sizes = {name: entry.value.numel() for name, entry in entries.items()}
    limited = core.limits.batches(entries)
    if first is not None:
        limited |= {n: own for n, own in first.limits.items() if _same_groups(own, limited.get(n))}

    with graph.without_autocast(params):
        own = [entry.value if entry.loss is None else entry.loss for entry in entries.values()]
        local = _joined(own, like=own) if own else torch.zeros(0)
        graph.silence_empty_means(own, detached := local.detach())
        clock, probes, alone, lone = core.schedule.clock, Probes(), None, None
        if first is not None:
            known = first.known
        else:
            earlier = core.accumulation.probes(clock)
            probes, alone = probe(core, entries, preference, earlier, instruments)
            known = Probes() if alone else earlier.merged(probes)
        weights = core.weigh(sizes, limited, preference, known)
        if alone:
            lone = LonePass(core, alone, weights, instruments, params)
        used = lone.weights if lone else weights
        factors, values = _factors(entries, used, detached, averaging.replicas)

        only_tasks = len(own) == len(losses) > 0 and limits.keys().isdisjoint(entries)
        if only_tasks and all(map(operator.is_, losses.values(), own)):
            value = _total(detached)  # The usual case: the tasks have been joined already.
        else:
            value = on_device(plain_sum(losses, limits), local.device).to(local.dtype)
    batch = Batch(clock, preference, sizes, values, probes, known, weights, averaging)
    batch.applied, batch.limits = lone.applied if lone else None, limited
    value = value + math.nan if probes.not_finite else value
    differentiable = any(entry.differentiable for entry in entries.values())
    return Combined(batch, local, factors, value, differentiable, lone)


def plain_sum(losses: Named, limits: Collection[str]) -> Tensor:
    """The sum of the tasks' losses, less any mean over no labels. NaN if they are all such."""
    tasks = [loss.detach() for n, loss in losses.items() if loss is not None and n not in limits]
    if not tasks:
        return torch.zeros(())
    return _total(_joined(tasks, like=[loss for loss in losses.values() if loss is not None]))


def factor_vector(names: Collection[str], weights: Weights) -> Tensor:
    """The factors on some entries' values, in float64 on the CPU. The tasks must come first."""
    tasks = cpu_vector([weights.tasks[name] for name in names if name not in weights.limits])
    limits = [weights.limits[name] for name in names if name in weights.limits]
    return torch.cat([tasks, *limits]) if limits else tasks


def give_a_gradient(params: Sequence[Tensor]) -> None:
    """`GradScaler` insists on one, even when no task had a label."""
    trainable = [p for p in params if p.requires_grad]
    if trainable and all(p.grad is None for p in trainable):
        trainable[0].grad = torch.zeros_like(trainable[0])


def _factors(
    entries: dict[str, Entry], weights: Weights, local: Tensor, replicas: int
) -> tuple[Tensor, Tensor]:
    """The factors on this rank's values `local`, and the values' means over the ranks."""
    factors, values = factor_vector(entries, weights), local
    if any(isinstance(entry.share, Tensor) for entry in entries.values()):
        shares = [torch.as_tensor(entry.share) for entry in entries.values()]
        factors *= replicas * _joined(shares, like=[factors])
        values = _joined([entry.value for entry in entries.values()], like=[factors])
    factors = on_device(factors.to(local.dtype), local.device)
    if weights.limits:  # A group that is absent from the batch has no weight.
        tasks = len(entries) - len(weights.limits)
        factors[tasks:].masked_fill_(local[tasks:].isnan(), 0)
    return factors, values


def _same_groups(first: GroupValues, second: GroupValues | None) -> bool:
    if second is None or first.indices is None or second.indices is None:
        return second is not None
    return torch.equal(first.indices, second.indices)


def _total(values: Tensor) -> Tensor:
    return values.nansum().masked_fill(values.isnan().all(), math.nan)


def _joined(tensors: Sequence[Tensor], like: Sequence[Tensor]) -> Tensor:
    """Scalars and then vectors as one vector, in the widest dtype of the losses among `like`."""
    like = [t for t in like if t.requires_grad] or like
    dtype = functools.reduce(torch.promote_types, {t.dtype for t in like}, torch.float32)
    device = next((t.device for t in like if not t.is_cpu), like[0].device)
    dtype = torch.float32 if device.type == "mps" else dtype
    moved = [on_device(t if t.dtype == dtype else t.to(dtype), device) for t in tensors]
    scalars, vectors = [t for t in moved if not t.ndim], [t for t in moved if t.ndim]
    parts = [torch.stack(scalars), *vectors] if scalars else vectors
    return torch.cat(parts) if len(parts) > 1 else parts[0]
