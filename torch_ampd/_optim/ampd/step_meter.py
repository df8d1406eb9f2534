"""What `AMPD` offers the QP: its momentum term and its metric."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_ampd._compat.torch_private import norms
from torch_ampd._compat.traits import learning_rates
from torch_ampd._measuring.measurement import BlockMetric
from torch_ampd._measuring.meter import Meter
from torch_ampd._parameters.blocks import Groups
from torch_ampd._parameters.layout import Layout, State
from torch_ampd._utils.host import floats


class StepMeter(Meter):
    """Measures gradients against the step that `AMPD` is about to take."""

    def __init__(self, layout: Layout, state: State, groups: Groups) -> None:
        super().__init__(layout)
        self._state = layout.state(state)
        self._groups = groups
        rates = learning_rates(groups)
        largest = max(rates)
        self._speeds = [rate / largest if largest else 1.0 for rate in rates]

    @torch.no_grad()
    def metric(self) -> dict[int, BlockMetric]:
        """By block index, its size, its relative learning rate and its mean second moment."""
        blocks, groups = self.layout.blocks, self._groups
        states = {
            block: state
            for block in blocks
            if groups[block.group]["precondition"] and (state := self._state.get(block.params[0]))
        }
        moments = [state["second_moment"] for state in states.values()]
        numbers = floats(norms(moments, order=1), [state["step"] for state in states.values()])
        local_means = {}
        for place, (block, moment) in enumerate(zip(states, moments, strict=True)):
            total, steps = numbers[place], numbers[len(states) + place]
            bias = 1 - float(groups[block.group]["betas"][1]) ** max(steps, 1)
            # A rank may have only a slice of the block, and adds its part of the block's mean.
            local_size = sum(p.numel() for p in block.params)
            local_means[block.index] = (
                local_size / block.size * total / max(moment.numel(), 1) / bias
            )
        (means,) = self.layout.sum_by_block(local_means)
        return {
            block.index: BlockMetric(
                block.size,
                self._speeds[block.group],
                means.get(block.index, 0.0) if groups[block.group]["precondition"] else None,
            )
            for block in blocks
        }

    def momentum(self, group: int, tensors: Iterable[Tensor]) -> tuple[float, dict[Tensor, Tensor]]:
        """Minus the momentum term p on some tensors of a group: a factor, and their velocities."""
        settings = self._groups[group]
        beta = float(settings["betas"][0])
        sign = 1 if settings["maximize"] else -1
        velocities = {p: state["velocity"] for p in tensors if (state := self._state.get(p))}
        return self._speeds[group] * beta / (1 - beta) * sign, velocities
