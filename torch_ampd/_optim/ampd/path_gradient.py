"""A sample of the entries of `AMPD`'s mean gradient, read off the path that the parameters took.

The distance moved, divided by the sum of the learning rates, is the mean of the preconditioned
gradient, less all that the constraints and the weight decay cancel. Multiplied by the root of the
second moment, it is back in the units of `.grad`. So a look every few steps misses no batch.
"""

from collections.abc import Container

import torch
from torch import Tensor

from torch_ampd._monitoring.relative_residual import RelativeResidual
from torch_ampd._optim.ampd.update import Group
from torch_ampd._parameters.blocks import Groups, ParameterBlock
from torch_ampd._parameters.entry_sample import EntrySample
from torch_ampd._parameters.layout import Layout, State

# A step of fewer than this many roundings of an entry cannot be read off the parameters.
_ROUNDINGS = 4


class PathGradient:
    """Gives the relative residual its mean gradient.

    Attributes:
        points: For each sampled parameter group, the sampled entries at the last observation. It is
            `None` after a checkpoint of format 2 or 3, which sampled other entries.
    """

    def __init__(self, points: list[Tensor] | None) -> None:
        self.points = points
        self._sample: EntrySample | None = None

    def observe(
        self,
        layout: Layout,
        moved: Container[ParameterBlock],
        state: State,
        groups: Groups,
        steps: int,
        residual: RelativeResidual,
        unit: float,
    ) -> None:
        """Give `residual` the mean gradient since the last call, measured in `unit`.

        `state` and `groups` are the optimizer's after `steps` steps, the last of which moved the
        blocks in `moved`.
        """
        if self._sample is None or self._sample.layout is not layout:
            self._sample = EntrySample(layout)
        sample = self._sample
        everywhere = sample.read({p: p for p in layout.parameter_of})
        points = [everywhere[place] for place in sample.groups.values()]
        counts = [len(entries) for entries in points]
        if self.points is not None and counts != [len(entries) for entries in self.points]:
            self.points = points
            residual.restart()
        states = {p: state.get(p, {}) for p in layout.parameter_of}
        moving = [p for block in layout.blocks if block in moved for p in block.params]
        velocities = sample.read({p: states[p].get("velocity") for p in moving})
        squares = sample.read(
            {p: param_state.get("second_moment") for p, param_state in states.items()}
        )
        parts = []
        for (group, place), start, end in zip(
            sample.groups.items(), self.points or points, points, strict=True
        ):
            mean = velocities[place]  # The velocity stands in where a step was too short to read.
            rates = residual.rates.get(group, 0.0) if self.points else 0.0
            if rates:
                dtypes = {p.dtype for b in layout.blocks if b.group == group for p in b.params}
                rounding = _ROUNDINGS * max(torch.finfo(dtype).eps for dtype in dtypes)
                legible = end.abs() < rates / residual.interval / rounding
                mean = torch.where(legible, (end - start.to(end)) / rates, mean)
            parts.append(_as_gradient(mean, squares[place], groups[group], steps))
        joined = torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]
        recent, root = joined * sample.weights / unit
        beta = float(groups[0]["betas"][0])
        residual.observe_gradient(recent, root, (1 + beta) / (1 - beta), steps)
        self.points = points


def _as_gradient(velocity: Tensor, squares: Tensor, group: Group, steps: int) -> Tensor:
    """A group's mean gradient and its root mean square `(2, entries)`.

    `velocity` is the mean preconditioned gradient, and `squares` the second moment, of the entries.
    """
    beta, square_decay = (float(x) for x in group["betas"])
    velocity = velocity / (1 - beta**steps)
    if not group["precondition"]:  # No second moment is kept, so the mean's size stands for it.
        return velocity.expand(2, -1)
    root = (squares / (1 - square_decay**steps)).sqrt_()
    return torch.stack([velocity * root, root])
