"""A sample of the entries of `.grad`, averaged over the steps between two observations."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_ampd._monitoring.relative_residual import RelativeResidual
from torch_ampd._parameters.entry_sample import EntrySample

# The decay of the running means of the entries and of their squares. They are `AMPD`'s default
# betas, so that both draw the same curve.
_DECAY, _SQUARE_DECAY = 0.9, 0.99


class GradientMean:
    """Gives the relative residual its mean gradient, which it takes from `.grad` in every step.

    `AMPD` reads that mean off the parameters' path, but another optimizer's path says too little.
    """

    def __init__(self, saved: Mapping[str, Any]) -> None:
        """Start from what `saved` returned, or afresh from an empty dict."""
        # The running mean, the running mean square, and the sum of the means `(3, entries)`.
        self._moments: Tensor | None = saved.get("moments")
        self._steps: int = saved.get("steps", 0)  # The number of steps in the running means.
        self._summed: int = saved.get("summed", 0)  # The number of steps in the sum.

    def add(self, entries: Tensor) -> None:
        """Take in a step's sampled `entries`, which are overwritten."""
        if self._moments is None or self._moments.shape[1:] != entries.shape:
            self._moments = entries.new_zeros(3, len(entries))
            self._steps = self._summed = 0
        self._moments = self._moments.to(entries)
        self._steps += 1
        self._summed += 1
        mean, square, total = self._moments.unbind()
        total.add_(mean.lerp_(entries, (1 - _DECAY) / (1 - _DECAY**self._steps)))
        square.lerp_(entries.square_(), (1 - _SQUARE_DECAY) / (1 - _SQUARE_DECAY**self._steps))

    def observe(self, sample: EntrySample, residual: RelativeResidual, unit: float) -> None:
        """Give `residual` the mean gradient since the last call, measured in `unit`."""
        assert self._moments is not None
        if self._summed == self._steps:  # These entries have never been observed.
            residual.restart()
        _, square, total = self._moments
        weights = sample.weights / unit
        recent = total * weights / self._summed
        # The running mean is as steady as a plain mean of this many steps.
        smoothed = (1 + _DECAY) / (1 - _DECAY)
        residual.observe_gradient(recent, square.sqrt() * weights, smoothed, self._steps)
        total.zero_()
        self._summed = 0

    def saved(self) -> dict[str, Any]:
        return {"moments": self._moments, "steps": self._steps, "summed": self._summed}
