"""The KKT residual of arXiv 2511.02751, extended to inequalities and bounds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._core.hull import combine, hull_weights


class Residual(NamedTuple):
    """The two parts of the residual. Stationarity includes complementarity."""

    feasibility: Tensor
    stationarity: Tensor

    @property
    def kkt(self) -> Tensor:
        return torch.hypot(self.feasibility, self.stationarity)


def kkt_residual(
    region: Region, x: Tensor, G: Tensor, xi: Tensor, weights: Tensor | None = None
) -> Residual:
    """The residual at x `(..., n)`, with gradients G `(..., m, n)` and ξ on the user's rows.

    Without `weights`, λ projects −Aᵀξ onto the gradients' hull, as in the paper. With bounds
    that is not the best λ, so pass one.
    """
    force = region.adjoint(xi)
    if weights is None:
        weights = hull_weights(G, -force)
    gradient = combine(weights, G) + force
    if not region.affine:
        # x − clip(x − g), without the rounding of x; and min(ξ, slack) on the inequalities.
        gradient = gradient.clamp(x - region.upper, x - region.lower)
        slack = (-region.residual(x)).clamp(min=0)
        gradient = torch.cat([gradient, torch.minimum(xi, slack)[..., region.inequality]], -1)
    return Residual(region.violation(x), gradient.norm(dim=-1))
