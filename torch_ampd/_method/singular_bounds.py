"""Bounds at which an objective is singular, as x log x and √x are at 0.

Once a gradient is not finite on a bound, that entry keeps a rounding away from it. Its step is
also scaled by its distance from the bound, which evens out a curvature that grows as one over
that distance. Masks `(B, 2, n)` hold the lower bounds and then the upper ones.
"""

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._method.curvature import Sample

# Keeps the metric invertible for an entry that its two bounds fix.
_LEAST_METRIC = 1e-18


def learn(
    region: Region, sample: Sample, singular: Tensor, regular: Tensor
) -> tuple[Tensor, Tensor]:
    """Add what `sample` shows to the `singular` bounds and to the `regular` sides `(B, 2)`.

    A side is regular if some bound on it has been harmless. On any other side, one singular
    bound is taken to mean that all are, which spares a failed evaluation for each.
    """
    if region.affine:
        return singular, regular
    suspects = ~sample.gradients.isfinite().all(1)
    suspects |= (~sample.finite & ~suspects.any(1))[:, None]
    touched = torch.stack([sample.point <= region.lower, sample.point >= region.upper], dim=1)
    regular = regular | (touched & ~suspects[:, None] & (region.lower < region.upper)).any(2)
    found = touched & suspects[:, None]
    return singular | found | (found.any(2) & ~regular)[:, :, None], regular


def keep_off(region: Region, y: Tensor, singular: Tensor, dtype: torch.dtype) -> Tensor:
    """Move y `(B, n)` off its singular bounds, by one rounding of its largest entry in `dtype`."""
    if not singular.any():
        return y
    width = region.upper - region.lower
    size = y.abs().amax(1, keepdim=True).maximum(width.clamp(max=1))
    margin = (torch.finfo(dtype).eps * size).minimum(width / 2)
    return y.clamp(region.lower + margin * singular[:, 0], region.upper - margin * singular[:, 1])


def metric(region: Region, y: Tensor, singular: Tensor) -> Tensor | None:
    """The factor `(B, n)` on each entry's step, or None where all would be 1."""
    if not singular.any():
        return None
    distances = torch.stack([y - region.lower, region.upper - y], dim=1)
    on_singular_sides = distances.where(singular.any(2, keepdim=True), torch.inf).amin(1)
    farthest = on_singular_sides.nan_to_num(posinf=0.0).amax(1, keepdim=True)
    distance = distances.where(singular, torch.inf).amin(1)
    return (distance / farthest).nan_to_num(1.0).clamp(_LEAST_METRIC, 1)
