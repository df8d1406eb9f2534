"""Keeping one huge gradient out of the second moment. It sees only `.grad`, so all ranks agree."""

from torch_ampd._weighting.scales import JUMP, running_rms

# The weight of a step in the typical norm, which so follows the last twenty steps or so.
_RATE = 0.05


class SpikeGuard:
    """Caps the whole of `.grad`, so that an outlier between refreshes spares the second moment.

    Attributes:
        typical: The running root mean square of the norm of `.grad`, or 0 before the first step.
    """

    _MOST = 10.0  # The cap, as a multiple of the typical norm. Ordinary noise stays below it.

    def __init__(self, typical: float = 0.0) -> None:
        self.typical = typical

    def factor(self, norm: float) -> float:
        """Take in the norm of `.grad`, and return what to multiply it by."""
        if not self.typical or not norm:
            self.typical = self.typical or norm
            return 1.0
        ratio = norm / self.typical
        self.typical = running_rms(self.typical, min(ratio, self._MOST), _RATE)
        # A wild gradient is mostly a single task's, and even at the cap it would swamp that task's
        # head. So it is cut down to the typical norm.
        return 1 / ratio if ratio > JUMP else min(1.0, self._MOST / ratio)
