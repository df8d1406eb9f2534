"""The size of another optimizer's step, by which the limits' controller sets its gain.

A learning rate does not tell it, since each optimizer's has a unit of its own. Both constants were
chosen on the limit benchmark: with larger sizes a limit is met late, and with smaller ones its
value oscillates.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_ampd._monitoring.entry_sample import EntrySample
from torch_ampd._optim.balancer import traits
from torch_ampd._parameters.layout import Layout

# The share of SGD's steady step that counts.
_SGD_SHARE = 0.5
# Another step's length is divided by this power of the number of entries. Its direction is partly
# noise: at 0 it would all lie along a limit's gradient, and at 0.5 it would be random.
_SPREAD_POWER = 0.125


class StepGauge:
    """Looks at the model's own parameters, which are alike on all ranks where copies may not be.

    Attributes:
        points: Their sampled entries before the last step.
    """

    def __init__(self, points: Tensor | None) -> None:
        self.points = points
        self._sample: EntrySample | None = None

    def size(self, optimizers: Sequence[Optimizer], layout: Layout, length: float) -> float:
        """Call before each step, with the `length` of the gradient that the limits may add.

        SGD's step is short where the gradients cancel, so its size is worked out for that length.
        For any other optimizer, the last step stands for the coming one.
        """
        gains = [traits.steady_gain(optimizer) for optimizer in optimizers]
        if None not in gains:
            return _SGD_SHARE * max(gain or 0.0 for gain in gains) * length
        if self._sample is None or self._sample.layout is not layout:
            self._sample = EntrySample(layout)
        sample, before = self._sample, self.points
        self.points = sample.read((p, p) for p in sample.tensors) * sample.weights
        if before is None or before.shape != self.points.shape:
            return 0.0
        moved = torch.linalg.vector_norm(self.points - before.to(self.points)).item()
        return moved / layout.size**_SPREAD_POWER if math.isfinite(moved) else 0.0
