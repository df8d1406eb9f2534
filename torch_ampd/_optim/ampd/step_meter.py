"""What `AMPD` offers the QP: its momentum term and its metric."""

import torch
from torch import Tensor

from torch_ampd._core.host import floats
from torch_ampd._measuring.measurement import BlockMetric
from torch_ampd._measuring.meter import Meter
from torch_ampd._optim.ampd import update
from torch_ampd._parameters.blocks import Groups, ParameterBlock
from torch_ampd._parameters.layout import Layout, State


class StepMeter(Meter):
    """Measures gradients against the step that `AMPD` is about to take."""

    def __init__(self, layout: Layout, state: State, groups: Groups) -> None:
        super().__init__(layout)
        self._state, self._groups = layout.state(state), groups
        rates = update.learning_rates(groups)
        largest = max(rates)
        self._speeds = [rate / largest if largest else 1.0 for rate in rates]

    @torch.no_grad()
    def metric(self) -> dict[int, BlockMetric]:
        blocks, groups = self.layout.blocks, self._groups
        squares = {
            block: square
            for block in blocks
            if groups[block.group]["precondition"]
            and (square := update.mean_square(block, self._state, groups[block.group])) is not None
        }
        own = {
            block.index: held / block.size * square
            for block, square in zip(squares, floats(list(squares.values())), strict=True)
            if (held := sum(p.numel() for p in block.params))
        }
        (whole,) = self.layout.sum_by_block(own)
        return {
            block.index: BlockMetric(
                block.size,
                self._speeds[block.group],
                whole.get(block.index, 0.0) if groups[block.group]["precondition"] else None,
            )
            for block in blocks
        }

    def momentum(self, block: ParameterBlock, param: Tensor) -> tuple[float, Tensor] | None:
        if not (own := self._state.get(param)):
            return None
        group = self._groups[block.group]
        beta, sign = float(group["betas"][0]), 1 if group["maximize"] else -1
        return self._speeds[block.group] * beta / (1 - beta) * sign, own["velocity"]
