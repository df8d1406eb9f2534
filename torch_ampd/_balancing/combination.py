"""From a batch's losses to one scalar, whose gradient is the balanced one."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.weighted_sum import weighted_sum
from torch_ampd._balancing.core import Core
from torch_ampd._balancing.records import Averaging, Batch, Weights
from torch_ampd._core.checks import exact_device
from torch_ampd._core.host import cpu_vector, on_device
from torch_ampd._measuring.fsdp_side_passes import FsdpSidePasses
from torch_ampd._measuring.measurement import Prober, Probes
from torch_ampd._measuring.meter import Meter
from torch_ampd._measuring.side_passes import SidePasses
from torch_ampd._parameters.blocks import Groups
from torch_ampd._parameters.flat_parameters import can_move
from torch_ampd._parameters.parameter_set import ParameterSet
from torch_ampd._parameters.ranks import Entry, Ranks, local_entries

Named = dict[str, Tensor | None]


class Combined(NamedTuple):
    """A batch's entries with their factors, ready to become a scalar."""

    batch: Batch
    entries: Tensor  # This rank's values, in the order of `batch.sizes`, with their graph.
    factors: Tensor  # On those.
    value: Tensor  # The plain sum of the tasks' losses.
    differentiable: bool  # Whether any entry is, on any rank.

    def scalar(self, params: Sequence[Tensor], on_backward: Callable[[Batch], None]) -> Tensor:
        """A scalar with the `value`. Its backward pass first calls `on_backward`."""
        batch, entries, differentiable = self.batch, self.entries, self.differentiable

        def begin() -> None:
            on_backward(batch)
            if not differentiable:
                give_a_gradient(params)

        if batch.averaging.replicas > 1 and not entries.requires_grad:
            # Else DDP would leave this rank out of its mean.
            entries = passes.visiting(entries, [p for p in params if can_move(p)])
        return weighted_sum(entries, self.factors, self.value, begin)


def averaging_of(parameters: ParameterSet, groups: Groups) -> Averaging:
    """How the ranks share a backward pass that is torch's own."""
    together, count = parameters.sharded(groups) or parameters.ranks.given, parameters.ranks.count
    return Averaging(parameters.ranks if together and count > 1 else None, count)


def combine(
    core: Core,
    losses: Named,
    params: Sequence[Tensor],
    meter: Callable[[], Meter],
    averaging: Averaging,
    known: Probes | None = None,
) -> Combined:
    """Probe what needs it, and choose the factors. Outside probes, the host does not wait.

    Given the measurements that an earlier batch of this step had `known`, it gives that batch's
    factors, and probes nothing.
    """
    limits, ranks = core.limits.by_name, averaging.ranks
    agreed = (
        local_entries(losses)
        if ranks is None
        else ranks.entries(losses, limits, exact_device(params[0].device))
    )
    preference = core.preferences(list(agreed))
    given = {n: e for n, e in agreed.items() if e is not None and (e.differentiable or n in limits)}
    entries = dict(sorted(given.items(), key=lambda pair: pair[0] in limits))
    sizes = {name: entry.value.numel() for name, entry in entries.items()}
    for name in sizes.keys() & limits.keys():
        limits[name].check(sizes[name])

    with graph.without_autocast(params):
        own = [entry.value if entry.loss is None else entry.loss for entry in entries.values()]
        local = _joined(own, like=own) if own else torch.zeros(0)
        graph.silence_empty_means(own, detached := local.detach())
        clock, probes = core.schedule.clock, Probes()
        if known is None:
            earlier = core.accumulation.probes(clock)
            prober = functools.partial(_prober, meter, ranks, losses)
            probes = core.probe(entries, preference, earlier, prober)
            known = earlier.merged(probes)
        weights = core.weigh(sizes, preference, known)
        factors, values = _factors(entries, weights, detached, averaging.replicas)

        only_tasks = len(own) == len(losses) > 0 and limits.keys().isdisjoint(entries)
        if only_tasks and all(map(operator.is_, losses.values(), own)):
            value = _total(detached)  # The usual case: the tasks have been joined already.
        else:
            value = on_device(plain_sum(losses, limits), local.device).to(local.dtype)
    batch = Batch(clock, preference, sizes, values, probes, known, weights, averaging)
    value = value + math.nan if probes.not_finite else value
    return Combined(batch, local, factors, value, any(e.differentiable for e in entries.values()))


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


def _prober(make_meter: Callable[[], Meter], ranks: Ranks | None, losses: Named) -> Prober:
    """The one place that chooses how a batch's gradients are measured."""
    meter = make_meter()
    if (shard_ranks := meter.layout.ranks) is not None:
        return FsdpSidePasses(meter, shard_ranks, losses.values())
    return SidePasses(meter, ranks)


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
