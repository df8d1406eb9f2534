"""Keeping one huge gradient, or a surge that the next refresh will undo, out of the second moment.

Both guards see only `.grad`, so they are the same on every rank.
"""

import math

from torch_ampd._weighting.scales import JUMP

# The weight of a step in the usual norm.
_RATE = 0.05


class SpikeGuard:
    """Caps the whole of `.grad`, so that an outlier between refreshes spares the second moment."""

    _MOST = 10.0  # Times the running root mean square of the norm.

    def __init__(self, typical: float = 0.0) -> None:
        self.typical = typical

    def factor(self, norm: float) -> float:
        """Take in the norm of `.grad`, and return what to multiply it by."""
        if not self.typical or not norm:
            self.typical = self.typical or norm
            return 1.0
        ratio = norm / self.typical
        self.typical *= _growth(min(ratio, self._MOST), _RATE)
        # A wild one is mostly a single task's, so even at the cap it would swamp that task's head.
        return 1 / ratio if ratio > JUMP else min(1.0, self._MOST / ratio)


class SurgeGuard:
    """Damps a lasting rise of the norm, for runs whose refreshes are far apart.

    The tasks' gradients may grow tenfold between two of those. The second moment would remember
    that long after the next refresh had taken it back, and shorten every step. A step's factor
    depends on earlier steps alone, so a rare task or limit is not punished for its large batches.
    """

    _MOST, _RECENT_RATE = 1.25, 0.3

    def __init__(self, usual: float = 0.0, recent: float = 0.0) -> None:
        self.usual, self.recent = usual, recent

    def factor(self, norm: float) -> float:
        """Take in the norm of `.grad`, and return what to multiply it by."""
        if not self.usual or not norm:
            self.usual, self.recent = self.usual or norm, self.recent or norm
            return 1.0
        factor = min(1.0, self._MOST * self.usual / self.recent)
        self.recent *= _growth(norm / self.recent, self._RECENT_RATE)
        self.usual *= _growth(min(self.recent / self.usual, self._MOST), _RATE)
        return factor


def _growth(ratio: float, rate: float) -> float:
    """The factor on a running root mean square, for a value that is `ratio` times it."""
    return math.sqrt(1 - rate + rate * ratio**2)
