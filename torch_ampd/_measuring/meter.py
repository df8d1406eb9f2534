"""Reducing a gradient to a `Measurement`, whichever backward pass it came from."""

from collections.abc import Container

from torch import Tensor

from torch_ampd._core.host import cpu_vector
from torch_ampd._measuring.measurement import BlockMetric, Measurement
from torch_ampd._measuring.sketch import sketch, sketch_width
from torch_ampd._parameters.blocks import Directions, ParameterBlock
from torch_ampd._parameters.layout import Layout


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

    def momentum(self, block: ParameterBlock, param: Tensor) -> tuple[float, Tensor] | None:
        """The step's momentum term p on one of a block's tensors, as a factor and a tensor."""
        return None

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
        products = [
            (block.index, term[0], vector.view(-1) @ term[1].view(-1).to(vector.dtype))
            for block, own in shared.items()
            for p, vector in zip(block.params, own, strict=True)
            if (term := self.momentum(block, p)) is not None
        ]
        norms, read = layout.read_norms(directions, [product for *_, product in products])
        reached = {block.index: norm / seed for block, norm in norms.items() if norm != 0}
        if private is None:
            return Measurement(value, bool(norms), reached, {}, cpu_vector([]))
        pushes: dict[int, float] = {}
        for (index, factor, _), product in zip(products, read, strict=True):
            pushes[index] = pushes.get(index, 0.0) + factor * product / seed
        parts = (
            (layout.starts[p], vector)
            for block, own in shared.items()
            if norms[block]
            for p, vector in zip(block.params, own, strict=True)
        )
        (pushes,) = layout.sum_by_block(pushes)
        summary = layout.sum(sketch(parts, sketch_width(layout.size, count)) / seed)
        return Measurement(value, bool(norms), reached, pushes, summary)
