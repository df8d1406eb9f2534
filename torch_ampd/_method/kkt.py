"""The KKT residual of arXiv 2511.02751, extended to inequalities and bounds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._method.problem import Problem, Sample
from torch_ampd._utils.hull import combine, hull_weights


class Residual(NamedTuple):
    """The two parts of the residual. Stationarity includes complementarity."""

    feasibility: Tensor
    stationarity: Tensor

    @property
    def kkt(self) -> Tensor:
        """The whole residual: the Euclidean norm of the two parts."""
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
        # This equals x − clip(x − g), but loses no digits when x is large.
        gradient = gradient.clamp(x - region.upper, x - region.lower)
        slack = (-region.residual(x)).clamp(min=0)
        complementarity = torch.minimum(xi, slack)[..., region.inequality]
        gradient = torch.cat([gradient, complementarity], -1)
    return Residual(region.violation(x), gradient.norm(dim=-1))


def full_residual(problem: Problem, here: Sample, weights: Tensor, xi: Tensor) -> Residual:
    """`kkt_residual` with nonlinear rows, whose multipliers follow λ in `weights` `(B, m + k)`."""
    linear = kkt_residual(problem.region, here.point, here.gradients, xi, weights)
    k = len(problem.sides)
    if not k:
        return linear
    slack = (-here.values[:, -k:]).clamp(min=0)
    complementarity = torch.minimum(weights[:, -k:], slack).masked_fill(problem.sides.equality, 0)
    return Residual(
        linear.feasibility.hypot(problem.sides.violations(here.values).norm(dim=1)),
        linear.stationarity.hypot(complementarity.norm(dim=1)),
    )
