"""From a batch's losses to one scalar, whose gradient is the balanced one."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor

from torch_ampd._autograd import graph, passes
from torch_ampd._autograd.weighted_sum import weighted_sum
from torch_ampd._core.host import cpu_vector, on_device
from torch_ampd._optim.flat_parameters import can_move
from torch_ampd._optim.minibatch.accumulation import Accumulation, Batch
from torch_ampd._optim.minibatch.balancer import Balancer
from torch_ampd._optim.minibatch.probing import Prober
from torch_ampd._optim.ranks import Entry


def plain_sum(losses: dict[str, Tensor | None], limits: Collection[str]) -> Tensor:
    """The sum of the tasks' losses, less any mean over no labels. NaN if they are all such."""
    tasks = [loss.detach() for n, loss in losses.items() if loss is not None and n not in limits]
    if not tasks:
        return torch.zeros(())
    return _total(_joined(tasks, like=[loss for loss in losses.values() if loss is not None]))


def _total(values: Tensor) -> Tensor:
    return values.nansum().masked_fill(values.isnan().all(), math.nan)


def combine(
    losses: dict[str, Tensor | None],
    agreed: dict[str, Entry | None],
    balancer: Balancer,
    accumulation: Accumulation,
    prober: Callable[[], Prober],
    params: Sequence[Tensor],
    replicas: int = 1,
    *,
    distributed: bool = False,
) -> tuple[Tensor, Batch]:
    """The scalar, and the batch's record, which its backward pass hands to `accumulation`.

    `agreed` holds the losses as all ranks see them, and `replicas` is the number that the
    gradients will be divided by. Outside probes, the host does not wait for the device.
    """
    preference, limits = balancer.preferences(list(agreed)), balancer.limits
    given = {n: e for n, e in agreed.items() if e is not None and (e.differentiable or n in limits)}
    entries = dict(sorted(given.items(), key=lambda pair: pair[0] in limits))
    sizes = {name: entry.value.numel() for name, entry in entries.items()}
    for name in sizes.keys() & limits.keys():
        limits[name].check(sizes[name])
    own = [entry.value if entry.loss is None else entry.loss for entry in entries.values()]
    local = _joined(own, like=own) if own else torch.zeros(0)
    values = detached = local.detach()
    graph.silence_empty_means(own, values)

    accumulation.current(params)
    earlier = accumulation.probes(balancer.schedule.clock)
    probes = balancer.probe(entries, earlier, prober)
    weights = balancer.weigh(sizes, preference, earlier.merged(probes))

    factors = cpu_vector([weights.tasks[name] for name in entries if name not in limits])
    tasks = len(factors)
    if tasks < len(entries):
        factors = torch.cat([factors, *(weights.limits[n] for n in entries if n in limits)])
    if any(isinstance(entry.share, Tensor) for entry in entries.values()):
        factors *= replicas * _joined(
            [torch.as_tensor(e.share) for e in entries.values()], [factors]
        )
        values = _joined([entry.value for entry in entries.values()], like=[factors])
    factors = on_device(factors.to(local.dtype), local.device)
    if len(factors) > tasks:  # A group that is absent from the batch has no say.
        factors[tasks:].masked_fill_(local[tasks:].isnan(), 0)
    # An infinite loss spoils `.grad`, which is how every rank comes to skip the step.
    factors = factors.masked_fill_(detached.isinf(), math.nan)

    if 0 < tasks == len(own) == len(losses) and all(map(operator.is_, losses.values(), own)):
        value = _total(detached)  # The usual case: the tasks have been joined already.
    else:
        value = on_device(plain_sum(losses, limits), local.device).to(local.dtype)
    value = value + math.nan if probes.not_finite else value
    batch = Batch(balancer.schedule.clock, preference, sizes, values, probes, weights)
    differentiable = any(entry.differentiable for entry in entries.values())

    def on_backward() -> None:
        accumulation.add(batch, params)
        if not differentiable:
            give_a_gradient(params)

    if distributed and not local.requires_grad:  # Else DDP would leave this rank out of its mean.
        local = passes.visiting(local, [p for p in params if can_move(p)])
    return weighted_sum(local, factors, value, on_backward), batch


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


def give_a_gradient(params: Sequence[Tensor]) -> None:
    """`GradScaler` insists on one, even when no task had a label."""
    trainable = [p for p in params if p.requires_grad]
    if trainable and all(p.grad is None for p in trainable):
        trainable[0].grad = torch.zeros_like(trainable[0])
