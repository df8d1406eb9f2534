"""Bounds at which an objective is singular, as x log x and √x are at 0.

Once a gradient is not finite on a bound, that entry keeps a rounding away from it. Its step is
also scaled by its distance from the bound, which evens out a curvature that grows as one over
that distance. Masks `(B, 2, n)` hold the lower bounds and then the upper ones.
"""

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._method.problem import Sample

# This floor keeps the metric invertible for an entry that its two bounds fix.
_LEAST_MOBILITY = 1e-18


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
    # If only a value is not finite, any entry may be the cause.
    suspects |= (~sample.finite & ~suspects.any(1))[:, None]
    touched = torch.stack([sample.point <= region.lower, sample.point >= region.upper], dim=1)
    regular = regular | (touched & ~suspects[:, None] & (region.lower < region.upper)).any(2)
    at_fault = touched & suspects[:, None]
    return singular | at_fault | (at_fault.any(2) & ~regular)[:, :, None], regular


def box(region: Region, singular: Tensor, eps: float) -> Tensor:
    """The lower and upper bounds `(B, 2, n)`, the singular ones moved inward by a rounding."""
    sides = torch.stack([region.lower, region.upper]).expand(len(singular), -1, -1)
    if not singular.any():
        return sides
    width = region.upper - region.lower
    margin = (eps * sides.abs().maximum(width.clamp(max=1))).minimum(width / 2)
    inward = margin * margin.new_tensor([[1], [-1]])
    return (sides + inward).where(singular & sides.isfinite(), sides)


def released(region: Region, x: Tensor, singular: Tensor, eps: float) -> Tensor:
    """x `(B, n)`, with the entries that rest beside a singular bound put onto that bound."""
    lower, upper = box(region, singular, 2 * eps).unbind(1)
    return x.where(x > lower, region.lower).where(x < upper, region.upper)


def mobility(region: Region, x: Tensor, singular: Tensor) -> Tensor:
    """The factor `(B, n)` on each entry's step, or `(B, 1)` where all are 1.

    It grows with the entry's distance from its nearest singular bound.
    """
    if not singular.any():
        return torch.ones_like(x[:, :1])
    distance = torch.stack([x - region.lower, region.upper - x], dim=1).where(singular, torch.inf)
    share = distance.amin(1) / (region.upper - region.lower).clamp(max=1)
    return share.nan_to_num(1.0, 1.0).clamp(min=_LEAST_MOBILITY)


def mean_mobility(first: Tensor, second: Tensor) -> Tensor:
    """The mobility over a move: the logarithmic mean, which gives x log x a constant curvature."""
    growth = (second / first).log()
    return first * (growth.expm1() / growth).where(growth != 0, 1)
