"""The peers that aggregate the tasks' gradients: TorchJD's aggregators, on the trunk's Jacobian.

This gives the gradients of TorchJD's ``mtl_backward`` and ``jac_to_grad`` in less time on small
models, and also serves missing tasks and losses that hold derivatives of the network.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._multitask import SharedTrunk

Aggregator = Callable[[Tensor], Tensor]


def aggregator(name: str) -> Aggregator:
    """Return TorchJD's map from a Jacobian to a direction, by its class name."""
    from torchjd import aggregation

    if name == "FairGrad":
        # At α = 1 the direction ignores the rows' lengths, which slow or stall the solver.
        fair = aggregation.FairGrad(alpha=1.0)
        return lambda jacobian: fair(F.normalize(jacobian, dim=1))
    return getattr(aggregation, name)()


def weighting(name: str) -> Callable[[Tensor], Tensor]:
    """Return TorchJD's map from a Gramian to weights. CAGrad gets the c of its paper."""
    from torchjd import aggregation

    return getattr(aggregation, f"{name}Weighting")(**({"c": 0.4} if name == "CAGrad" else {}))


class JacobianDescent:
    """Gives each head its own task's gradient, and the trunk the aggregate of all, in float64.

    It cuts the model's graph where each head begins, so that one pass serves all the heads.
    """

    def __init__(self, model: SharedTrunk, aggregate: Aggregator) -> None:
        self._shared = list(model.trunk.parameters())
        self._aggregate = aggregate
        self._head_inputs: dict[nn.Module, Tensor] = {}
        for head in model.heads:
            head.register_forward_pre_hook(self._cut)

    def backward(self, losses: Tensor, features: Tensor) -> None:
        """Fill ``.grad`` from a vector of losses and the trunk's output."""
        if self._head_inputs:
            losses.sum().backward()
            rows = [x.grad for x in self._head_inputs.values() if x.grad is not None]
            jacobian = self._trunk_jacobian(features, torch.stack(rows))
        else:
            jacobian = self._trunk_jacobian(losses, torch.eye(len(losses)))
        with torch.inference_mode():
            direction = self._aggregate(jacobian.double())
        parts = direction.float().split([p.numel() for p in self._shared])
        for parameter, part in zip(self._shared, parts, strict=True):
            parameter.grad = part.view_as(parameter)

    def _cut(self, head: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        self._head_inputs[head] = inputs[0].detach().requires_grad_()
        return self._head_inputs[head]

    def _trunk_jacobian(self, outputs: Tensor, rows: Tensor) -> Tensor:
        blocks = torch.autograd.grad(outputs, self._shared, rows, is_grads_batched=True)
        return torch.cat([block.flatten(1) for block in blocks], dim=1)
