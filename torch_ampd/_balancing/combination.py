"""From a batch's losses to one scalar, whose gradient is the balanced one."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.group_values import GroupValues
from torch_ampd._autograd.losses import Named
from torch_ampd._autograd.weighted_sum import weighted_sum
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.entries import Entries, batch_entries, joined
from torch_ampd._balancing.lone_pass import LonePass, gives_way
from torch_ampd._balancing.probing import Instruments, probe
from torch_ampd._balancing.records import Averaging, Batch, Weights
from torch_ampd._core.host import on_device
from torch_ampd._measuring.measurement import Probes
from torch_ampd._parameters.blocks import Groups
from torch_ampd._parameters.flat_parameters import can_move
from torch_ampd._parameters.parameter_set import ParameterSet


class Combined(NamedTuple):
    """A batch's entries with their factors, ready to become a scalar."""

    batch: Batch
    entries: Tensor  # This rank's values, in the order of `batch.values`, with their graph.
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
                batch.applied = 0 * batch.weights.factors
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
    losses: Named | Tensor,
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
    entries = batch_entries(losses, limits, averaging.ranks, params[0].device)
    roster = core.tasks.roster(entries.named, entries.constant)
    sizes = {name: entry.value.numel() for name, entry in entries.limits.items()}
    limited = core.limits.batches(entries.limits)
    if first is not None:
        limited |= {n: own for n, own in first.limits.items() if _same_groups(own, limited.get(n))}

    with graph.without_autocast(params):
        own = [entry.local for entry in entries.all()]
        local = joined(own, like=own) if own else torch.zeros(0)
        graph.silence_empty_means(own, detached := local.detach())
        clock, probes, alone, lone = core.schedule.clock, Probes(), None, None
        if first is not None:
            known = first.known
        else:
            earlier = core.accumulation.probes(clock)
            probes, alone = probe(core, entries, roster, earlier, instruments)
            known = Probes() if alone else earlier.merged(probes)
        weights = core.weigh(roster, limited, known)
        if alone:
            lone = LonePass(core, alone, weights, instruments, params)
        used = lone.weights if lone else weights
        factors, values = _factors(entries, used, detached, averaging.replicas)

        if not sizes and averaging.ranks is None and entries.tasks and not entries.constant:
            value = _total(detached)  # The usual case: the tasks have been joined already.
        else:
            value = on_device(plain_sum(losses, limits), local.device).to(local.dtype)
    batch = Batch(clock, entries.tasks, sizes, values, probes, known, weights, averaging)
    batch.applied, batch.limits = lone.applied if lone else None, limited
    value = value + math.nan if probes.not_finite else value
    differentiable = any(entry.differentiable for entry in entries.all())
    return Combined(batch, local, factors, value, differentiable, lone)


def plain_sum(losses: Named | Tensor, limits: Collection[str]) -> Tensor:
    """The sum of the tasks' losses, less any mean over no labels. NaN if they are all such."""
    if isinstance(losses, Tensor):
        return _total(joined([losses.detach()], like=[losses]))
    tasks = [loss.detach() for n, loss in losses.items() if loss is not None and n not in limits]
    if not tasks:
        return torch.zeros(())
    return _total(joined(tasks, like=[loss for loss in losses.values() if loss is not None]))


def factor_vector(tasks: Collection[str], limits: Iterable[str], weights: Weights) -> Tensor:
    """The factors on some tasks' losses and then some limits' values, in float64 on the CPU."""
    on_tasks = torch.from_numpy(weights.factors[weights.roster.places(tasks)])
    on_limits = [weights.limits[name] for name in limits]
    return torch.cat([on_tasks, *on_limits]) if on_limits else on_tasks


def give_a_gradient(params: Sequence[Tensor]) -> None:
    """`GradScaler` insists on one, even when no task had a label."""
    trainable = [p for p in params if p.requires_grad]
    if trainable and all(p.grad is None for p in trainable):
        trainable[0].grad = torch.zeros_like(trainable[0])


def _factors(
    entries: Entries, weights: Weights, local: Tensor, replicas: int
) -> tuple[Tensor, Tensor]:
    """The factors on this rank's values `local`, and the values' means over the ranks."""
    factors, values = factor_vector(entries.tasks, entries.limits, weights), local
    if (every := entries.all()) and isinstance(every[0].share, Tensor):
        shares = [torch.as_tensor(entry.share) for entry in every]
        factors *= replicas * joined(shares, like=[factors])
        values = joined([entry.value for entry in every], like=[factors])
    factors = on_device(factors.to(local.dtype), local.device)
    if weights.limits:  # A group that is absent from the batch has no weight.
        tasks = len(entries.tasks)
        factors[tasks:].masked_fill_(local[tasks:].isnan(), 0)
    return factors, values


def _same_groups(first: GroupValues, second: GroupValues | None) -> bool:
    if second is None or first.indices is None or second.indices is None:
        return second is not None
    return torch.equal(first.indices, second.indices)


def _total(values: Tensor) -> Tensor:
    return values.nansum().masked_fill(values.isnan().all(), math.nan)
