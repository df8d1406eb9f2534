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
from torch_ampd._parameters.entry_sample import EntrySample, SampledGroup
from torch_ampd._parameters.layout import Layout, State

# A step of fewer roundings than this cannot be read off the parameters.
_ROUNDINGS = 4


class PathGradient:
    """Feeds the relative residual.

    Attributes:
        points: For each sampled group, the parameters' entries at the last observation.
    """

    def __init__(self, points: list[Tensor]) -> None:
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
        points = [sample.read((p, p) for _, p in own.members) for own in sample.groups]
        if [len(own) for own in points] != [len(own) for own in self.points]:
            self.points = points
            residual.restart()
        parts = []
        for own, start, end in zip(sample.groups, self.points, points, strict=True):
            # Where the steps were too short to tell, the velocity stands in.
            mean = sample.read(
                (p, state.get(p, {}).get("velocity") if block in moved else None)
                for block, p in own.members
            )
            if rates := residual.rates.get(own.position, 0.0):
                rounding = _ROUNDINGS * max(torch.finfo(p.dtype).eps for _, p in own.members)
                legible = end.abs() < rates / residual.interval / rounding
                mean = torch.where(legible, (end - start.to(end)) / rates, mean)
            parts.append(_as_gradient(mean, sample, own, state, groups[own.position], steps))
        recent, root = (torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]) / unit
        beta = float(groups[0]["betas"][0])
        residual.observe_gradient(recent, root, (1 + beta) / (1 - beta), steps)
        self.points = points


def _as_gradient(
    velocity: Tensor, sample: EntrySample, own: SampledGroup, state: State, group: Group, steps: int
) -> Tensor:
    """A group's weighted mean gradient and its root mean square `(2, entries)`."""
    beta, square_decay = (float(x) for x in group["betas"])
    velocity /= 1 - beta**steps
    if not group["precondition"]:  # No second moment is kept, so the mean's size stands for it.
        return (velocity * own.weights).expand(2, -1)
    squares = sample.read((p, state.get(p, {}).get("second_moment")) for _, p in own.members)
    root = squares.div_(1 - square_decay**steps).sqrt_().mul_(own.weights)
    return torch.stack([velocity * root, root])
