"""Reducing a gradient to a `Measurement`, whichever backward pass it came from."""

import operator
from collections.abc import Container, Iterable

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import BlockMetric, Measurement
from torch_ampd._measuring.sketch import sketch, sketch_width
from torch_ampd._parameters import runs
from torch_ampd._parameters.blocks import Directions
from torch_ampd._parameters.layout import Layout
from torch_ampd._utils.host import cpu_vector
from torch_ampd._utils.tensor_kinds import by_kind


class Meter:
    """Measures in the Euclidean metric, with no momentum. An optimizer may offer its own.

    Attributes:
        layout: The parameters that the gradients are taken for.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def metric(self) -> dict[int, BlockMetric]:
        """The metric of the step, as one number for each block."""
        return {block.index: BlockMetric(block.size, 1.0, None) for block in self.layout.blocks}

    def momentum(self, group: int, tensors: Iterable[Tensor]) -> tuple[float, dict[Tensor, Tensor]]:
        """The step's momentum term p on some tensors of a group: a factor times one tensor each."""
        return 0.0, {}

    def measure(
        self,
        directions: Directions,
        value: float,
        private: Container[int] | None = (),
        count: int = 1,
        seed: float = 1.0,
    ) -> Measurement:
        """Measure a gradient that has been multiplied by `seed`, for one of `count` losses.

        `value` and `private` are as in a `Request`.
        """
        layout = self.layout
        shared = {
            block: own
            for block, own in directions.items()
            if private is not None
            and block.index not in private
            and block.index not in layout.copies
        }
        factors, products = self._products(shared)
        norms, read = layout.read_norms(directions, products)
        reached = {block.index: norm / seed for block, norm in norms.items() if norm != 0}
        if private is None:
            return Measurement(value, bool(norms), reached, 0.0, cpu_vector([]))
        parts = [
            (layout.starts[p], runs.in_memory_order(vector, p))
            for block, own in shared.items()
            if norms[block]
            for p, vector in zip(block.params, own, strict=True)
        ]
        push = cpu_vector([sum(map(operator.mul, factors, read))])
        found = layout.sum(
            torch.cat([push, sketch(parts, sketch_width(layout.size, count))]) / seed
        )
        return Measurement(value, bool(norms), reached, found[0].item(), found[1:])

    def _products(self, directions: Directions) -> tuple[list[float], list[Tensor]]:
        """Factors and scalars whose products add up to that of a gradient with the momentum."""
        by_group: dict[int, dict[Tensor, Tensor]] = {}
        for block, own in directions.items():
            by_group.setdefault(block.group, {}).update(zip(block.params, own, strict=True))
        factors, products = [], []
        for group, gradients in by_group.items():
            factor, velocities = self.momentum(group, gradients)
            for run in (
                run for alike in by_kind(velocities, velocities) for run in runs.runs(alike)
            ):
                like = [velocities[p] for p in run]
                gradient = runs.flattened([gradients[p] for p in run], like)
                products.append(gradient @ runs.flattened(like, like).to(gradient.dtype))
                factors.append(factor)
        return factors, products
