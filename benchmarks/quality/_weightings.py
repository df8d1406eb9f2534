"""The peers that make one number of the losses. A task with no loss sits the step out."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from benchmarks.quality._tasks import Losses

RUNNING_MEAN_DECAY = 0.95
# Added before a logarithm, since a float32 loss can round to zero. TorchJD's FAMO adds the same.
LOG_FLOOR = 1e-8


def present(losses: Losses) -> tuple[Tensor, list[int]]:
    """Return the losses that there are, as a vector, and the indices of their tasks."""
    if isinstance(losses, Tensor):
        return losses, list(range(len(losses)))
    tasks = [task for task, loss in enumerate(losses) if loss is not None]
    return torch.stack([loss for loss in losses if loss is not None]), tasks


def _filled(losses: Losses, stand_ins: Tensor) -> Tensor:
    if isinstance(losses, Tensor):
        return losses
    return torch.stack([stand_ins[i] if loss is None else loss for i, loss in enumerate(losses)])


class Sum(nn.Module):
    """The plain sum, and the base of the others. The model's optimizer trains ``parameters()``."""

    def __init__(self, first_losses: Tensor) -> None:
        super().__init__()
        self.scales = first_losses.clone()

    def forward(self, losses: Losses) -> Tensor:
        return present(losses)[0].sum()

    def after_step(self, recompute: Callable[[], Losses]) -> None:
        """Learn from the step just taken. ``recompute`` gives its batch's new losses."""


class FixedWeights(Sum):
    def __init__(self, weights: Sequence[float]) -> None:
        super().__init__(torch.tensor(weights))

    def forward(self, losses: Losses) -> Tensor:
        return _filled(losses, self.scales) @ self.scales


class OverFirstValues(Sum):
    def forward(self, losses: Losses) -> Tensor:
        return (_filled(losses, self.scales) / self.scales).mean()


class OverRunningMeans(Sum):
    def forward(self, losses: Losses) -> Tensor:
        values, means = _filled(losses, self.scales), self.scales
        self.scales = means.lerp(values.detach(), 1 - RUNNING_MEAN_DECAY)
        return (values / means).mean()


class SumOfLogs(Sum):
    """Its gradient is the geometric mean's over that mean, which falls as training goes on."""

    def forward(self, losses: Losses) -> Tensor:
        return (present(losses)[0] + LOG_FLOOR).log().sum()


class GeometricMean(Sum):
    """A missing task's last loss stands in, so that the mean does not jump with its presence."""

    def __init__(self, first_losses: Tensor) -> None:
        from torchjd import scalarization

        super().__init__(first_losses)
        self.mean = scalarization.GeometricMean()

    def forward(self, losses: Losses) -> Tensor:
        values = _filled(losses, self.scales)
        self.scales = values.detach()
        return self.mean(values + LOG_FLOOR)


class Uncertainty(Sum):
    """A missing task's variance stands in for its loss, which gives that variance no gradient."""

    def __init__(self, first_losses: Tensor) -> None:
        from torchjd.scalarization import UW

        super().__init__(first_losses)
        self.weighting = UW(len(first_losses))

    def forward(self, losses: Losses) -> Tensor:
        return self.weighting(_filled(losses, self.weighting.log_var.detach().exp()))


class FAMO(Sum):
    """A missing task's last loss stands in, and is credited with the others' mean progress.

    FAMO trains its own logits. They get no gradient here, so the model's optimizer skips them.
    """

    def __init__(self, first_losses: Tensor) -> None:
        from torchjd import scalarization

        super().__init__(first_losses)
        self.famo = scalarization.FAMO(len(first_losses))

    def forward(self, losses: Losses) -> Tensor:
        values = _filled(losses, self.scales)
        self.scales = values.detach()
        return self.famo(values)

    @torch.no_grad()
    def after_step(self, recompute: Callable[[], Losses]) -> None:
        losses = recompute()
        after, tasks = present(losses)
        progress = ((after + LOG_FLOOR) / (self.scales[tasks] + LOG_FLOOR)).log().mean().exp()
        self.famo.update(_filled(losses, self.scales * progress))


WEIGHTINGS: dict[str, type[Sum]] = {
    "sum": Sum,
    "first": OverFirstValues,
    "running": OverRunningMeans,
    "log": SumOfLogs,
    "geometric": GeometricMean,
    "uncertainty": Uncertainty,
    "famo": FAMO,
}
