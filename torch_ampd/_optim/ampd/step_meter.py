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
        self._state, self._groups = layout.state(state), groups
        rates = learning_rates(groups)
        largest = max(rates)
        self._speeds = [rate / largest if largest else 1.0 for rate in rates]

    @torch.no_grad()
    def metric(self) -> dict[int, BlockMetric]:
        blocks, groups = self.layout.blocks, self._groups
        states = {
            block: state
            for block in blocks
            if groups[block.group]["precondition"] and (state := self._state.get(block.params[0]))
        }
        moments = [state["second_moment"] for state in states.values()]
        read = floats(norms(moments, order=1), [state["step"] for state in states.values()])
        own = {}
        for place, (block, moment) in enumerate(zip(states, moments, strict=True)):
            total, steps = read[place], read[len(states) + place]
            bias = 1 - float(groups[block.group]["betas"][1]) ** max(steps, 1)
            held = sum(p.numel() for p in block.params)
            own[block.index] = held / block.size * total / max(moment.numel(), 1) / bias
        (whole,) = self.layout.sum_by_block(own)
        return {
            block.index: BlockMetric(
                block.size,
                self._speeds[block.group],
                whole.get(block.index, 0.0) if groups[block.group]["precondition"] else None,
            )
            for block in blocks
        }

    def momentum(self, group: int, tensors: Iterable[Tensor]) -> tuple[float, dict[Tensor, Tensor]]:
        settings = self._groups[group]
        beta, sign = float(settings["betas"][0]), 1 if settings["maximize"] else -1
        velocities = {p: state["velocity"] for p in tensors if (state := self._state.get(p))}
        return self._speeds[group] * beta / (1 - beta) * sign, velocities
