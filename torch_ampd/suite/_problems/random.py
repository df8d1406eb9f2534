"""Seeded draws, in separate streams so that asking for more of one leaves the others alone."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor


class Stream(IntEnum):
    """What is being drawn. Changing a number would change every result for a given seed."""

    MATRIX = 0
    RIGHT_SIDE = 1
    SLOPES = 2
    OFFSETS = 3
    STARTS = 4
    SCALING = 5


def uniform(seed: int, stream: Stream, *shape: int, low: float = -1, high: float = 1) -> Tensor:
    """Draw float64 entries from `(low, high]`, leaving the global generators untouched."""
    unit = np.random.default_rng([seed, int(stream)]).random(shape)
    return torch.from_numpy(high - (high - low) * unit)
