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
    """Measures gradients for a step in the Euclidean metric, with no momentum.

    An optimizer whose step has a metric or momentum subclasses it.

    Attributes:
        layout: The parameters that the gradients are taken for.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def metric(self) -> dict[int, BlockMetric]:
        """The metric of the step, as one number for each block."""
        return {block.index: BlockMetric(block.size, 1.0, None) for block in self.layout.blocks}

    def momentum(self, group: int, tensors: Iterable[Tensor]) -> tuple[float, dict[Tensor, Tensor]]:
        """The step's momentum term on some tensors of the parameter group at index `group`.

        Returns a factor and a velocity for each tensor that has one. The term is their product.
        """
        return 0.0, {}

    def measure(
        self,
        directions: Directions,
        value: float,
        private: Container[int] | None = (),
        count: int = 1,
        seed: float = 1.0,
    ) -> Measurement:
        """Reduce a gradient to a `Measurement`.

        Args:
            directions: The gradient times `seed`, by block.
            value: As in a `Request`.
            private: As in a `Request`.
            count: The number of losses whose sketches will be compared, which sets their width.
            seed: The factor with which the backward pass began. It is divided out.
        """
        layout = self.layout
        shared = {
            block: direction
            for block, direction in directions.items()
            if private is not None
            and block.index not in private
            and block.index not in layout.copies
        }
        factors, products = self._products(shared)
        norms, product_values = layout.read_norms(directions, products)
        reached = {block.index: norm / seed for block, norm in norms.items() if norm != 0}
        if private is None:
            return Measurement(value, bool(norms), reached, 0.0, cpu_vector([]))
        parts = [
            (layout.starts[p], runs.in_memory_order(vector, p))
            for block, direction in shared.items()
            if norms[block]
            for p, vector in zip(block.params, direction, strict=True)
        ]
        push = cpu_vector([sum(map(operator.mul, factors, product_values))])
        # The push goes in front of the sketch, so that ranks add both up in one collective.
        totals = layout.sum(
            torch.cat([push, sketch(parts, sketch_width(layout.size, count))]) / seed
        )
        return Measurement(value, bool(norms), reached, totals[0].item(), totals[1:])

    def _products(self, directions: Directions) -> tuple[list[float], list[Tensor]]:
        """The gradient's inner product with the momentum term, as Σ factors[i] · products[i].

        The products are scalars on the device, so that the caller can read them with the norms.
        """
        by_group: dict[int, dict[Tensor, Tensor]] = {}
        for block, direction in directions.items():
            by_group.setdefault(block.group, {}).update(zip(block.params, direction, strict=True))
        factors, products = [], []
        for group, gradients in by_group.items():
            factor, velocities = self.momentum(group, gradients)
            for alike in by_kind(velocities, velocities):
                for run in runs.runs(alike):
                    like = [velocities[p] for p in run]
                    gradient = runs.flattened([gradients[p] for p in run], like)
                    products.append(gradient @ runs.flattened(like, like).to(gradient.dtype))
                    factors.append(factor)
        return factors, products
