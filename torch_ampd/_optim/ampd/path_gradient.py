"""A sample of the entries of `AMPD`'s mean gradient, read off the path that it took.

The distance moved, over the learning rates, is the mean of the preconditioned gradient less all
that the constraints and the weight decay cancel. Times the root of the second moment, it is back
in the units of `.grad`. So a look every few steps misses no batch.
"""

from collections.abc import Container

import torch
from torch import Tensor

from torch_ampd._monitoring.relative_residual import RelativeResidual
from torch_ampd._optim.ampd.update import Group
from torch_ampd._parameters.blocks import Groups, ParameterBlock
from torch_ampd._parameters.entry_sample import EntrySample
from torch_ampd._parameters.layout import Layout, State

# A step of fewer roundings than this cannot be read off the parameters.
_ROUNDINGS = 4


class PathGradient:
    """Feeds the relative residual.

    Attributes:
        points: For each sampled group, the parameters' entries at the last observation. `None` if
            that read other entries, as it did in checkpoints of formats 2 and 3.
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
        """Take in the optimizer's state after `steps` steps, with `.grad` measured in `unit`."""
        if self._sample is None or self._sample.layout is not layout:
            self._sample = EntrySample(layout)
        sample = self._sample
        everywhere = sample.read({p: p for p in layout.parameter_of})
        points = [everywhere[place] for place in sample.groups.values()]
        if self.points is not None and [len(own) for own in points] != [
            len(own) for own in self.points
        ]:
            self.points = points
            residual.restart()
        states = {p: state.get(p, {}) for p in layout.parameter_of}
        moving = [p for block in layout.blocks if block in moved for p in block.params]
        velocities = sample.read({p: states[p].get("velocity") for p in moving})
        squares = sample.read({p: own.get("second_moment") for p, own in states.items()})
        parts = []
        for (group, place), start, end in zip(
            sample.groups.items(), self.points or points, points, strict=True
        ):
            mean = velocities[place]  # It stands in where the steps were too short to tell.
            if self.points and (rates := residual.rates.get(group, 0.0)):
                dtypes = {p.dtype for b in layout.blocks if b.group == group for p in b.params}
                rounding = _ROUNDINGS * max(torch.finfo(dtype).eps for dtype in dtypes)
                legible = end.abs() < rates / residual.interval / rounding
                mean = torch.where(legible, (end - start.to(end)) / rates, mean)
            parts.append(_as_gradient(mean, squares[place], groups[group], steps))
        recent, root = (
            (torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]) * sample.weights / unit
        )
        beta = float(groups[0]["betas"][0])
        residual.observe_gradient(recent, root, (1 + beta) / (1 - beta), steps)
        self.points = points


def _as_gradient(velocity: Tensor, squares: Tensor, group: Group, steps: int) -> Tensor:
    """A group's mean gradient and its root mean square `(2, entries)`."""
    beta, square_decay = (float(x) for x in group["betas"])
    velocity = velocity / (1 - beta**steps)
    if not group["precondition"]:  # No second moment is kept, so the mean's size stands for it.
        return velocity.expand(2, -1)
    root = (squares / (1 - square_decay**steps)).sqrt_()
    return torch.stack([velocity * root, root])
