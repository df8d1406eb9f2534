"""How fast the parameters move now, beside how fast they have moved."""

from typing import NamedTuple


class Pace(NamedTuple):
    """The largest learning rate of the latest step, and its mean over the steps so far."""

    lr: float = 0.0
    mean: float = 0.0
    steps: int = 0

    @property
    def share(self) -> float:
        """1 at a constant or rising learning rate, less as it decays, and 0 when it is 0."""
        return min(self.lr / self.mean, 1.0) if self.lr else 0.0

    def after(self, lr: float) -> "Pace":
        """The pace after one more step. One that moves nothing does not count."""
        if not lr:
            return self._replace(lr=0.0)
        return Pace(lr, self.mean + (lr - self.mean) / (self.steps + 1), self.steps + 1)
