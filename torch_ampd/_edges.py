"""Bounds at which an objective is singular, as x log x and √x are at 0.

Once an evaluation on a lower or an upper bound is not finite, points keep a rounding away from
all bounds on that side. Each entry's step is also scaled by its distance from them, which evens
out a curvature that grows as one over that distance.
"""

import torch
from torch import Tensor

from torch_ampd._curvature import Sample
from torch_ampd._region import Region

# Keeps the metric invertible for an entry that its two bounds fix.
_LEAST_METRIC = 1e-18


def singular_sides(region: Region, sample: Sample) -> Tensor:
    """Whether `sample` fails on a lower and on an upper bound, `(B, 2)`."""
    suspects = ~sample.gradients.isfinite().all(1)
    suspects |= (~sample.finite & ~suspects.any(1))[:, None]
    sides = sample.point <= region.lower, sample.point >= region.upper
    return torch.stack([(suspects & side).any(1) for side in sides], dim=1)


def keep_off(region: Region, y: Tensor, singular: Tensor, dtype: torch.dtype) -> Tensor:
    """Move y `(B, n)` off its singular bounds, by one rounding of its largest entry in `dtype`."""
    if not singular.any():
        return y
    width = region.upper - region.lower
    size = y.abs().amax(1, keepdim=True).maximum(width.clamp(max=1))
    margin = (torch.finfo(dtype).eps * size).minimum(width / 2)
    return y.clamp(region.lower + margin * singular[:, :1], region.upper - margin * singular[:, 1:])


def metric(region: Region, y: Tensor, singular: Tensor) -> Tensor | None:
    """The factor `(B, n)` on each entry's step, or None where all would be 1."""
    if not singular.any():
        return None
    below = (y - region.lower).where(singular[:, :1], torch.inf)
    above = (region.upper - y).where(singular[:, 1:], torch.inf)
    distance = below.minimum(above)
    farthest = distance.nan_to_num(posinf=0.0).amax(1, keepdim=True)
    return (distance / farthest).nan_to_num(1.0).clamp(_LEAST_METRIC, 1)
