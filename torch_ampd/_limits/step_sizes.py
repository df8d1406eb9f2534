"""How far the parameters move in a step now, beside how far they have moved."""

from typing import NamedTuple


class StepSizes(NamedTuple):
    """The size of the latest step, and the mean size of the steps so far.

    Times the norm of a value's gradient, a size says how much a step can change that value. `AMPD`
    gives its largest learning rate, and `Balancer` the length of its optimizer's step.
    """

    latest: float = 0.0
    mean: float = 0.0
    steps: int = 0

    @property
    def decay(self) -> float:
        """1 while the steps are constant or growing, less as they shrink, and 0 when they stop."""
        return min(self.latest / self.mean, 1.0) if self.latest else 0.0

    def after(self, size: float) -> "StepSizes":
        """The sizes after one more step. One that moves nothing does not count."""
        if not size:
            return self._replace(latest=0.0)
        return StepSizes(size, self.mean + (size - self.mean) / (self.steps + 1), self.steps + 1)
