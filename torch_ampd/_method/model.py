"""The local model that a step minimises, and the step that comes of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._method import metric
from torch_ampd._method.metric import Metric


class LocalModel(NamedTuple):
    """Minimise max_j (⟨g_j, d⟩ + offset_j) + ½ ⟨d, B d⟩ over moves d that stay in the region.

    g_j is the gradient of objective j divided by its scale L_j. The k nonlinear rows follow the m
    objectives in `rows` and `offsets`. They are linearised, and may be missed at the price `upper`
    for each unit, so a solution always exists.
    """

    point: Tensor  # (B, n)
    rows: Tensor  # (B, m + k, n): the slopes of the linear models.
    offsets: Tensor  # (B, m + k): their values at d = 0.
    lower: Tensor  # (B, k): the least multiplier of each nonlinear row, 0 or −upper.
    upper: Tensor  # (B, k): the largest multiplier of each, which is its price.
    box: Tensor  # (B, 2, n) or (B, 2, 1): the bounds, moved inward where they are singular.
    stretch: Tensor  # (B, n) or (B, 1): `metric` is that of the variables x / stretch.
    metric: Metric

    def solve(self, rows: Tensor) -> Tensor:
        """B⁻¹ times each of `rows` `(B, r, n)`."""
        if self.stretch.shape[1] == 1 and (self.stretch == 1).all():
            return metric.solve(self.metric, rows)
        return metric.solve(self.metric, rows * self.stretch[:, None]) * self.stretch[:, None]


class Step(NamedTuple):
    """A model's minimiser. Its multipliers belong to the objectives divided by their scales.

    `certificate` and `xi` together give the KKT residual of the model's point. `certificate`
    differs from `weights` only where `face_step` has improved on its first step.
    """

    target: Tensor  # (B, n): point + move, exactly on the bounds that it reaches.
    move: Tensor  # (B, n): d.
    push: Tensor  # (B, n): B d.
    weights: Tensor  # (B, m + k): the multipliers of the model's rows.
    certificate: Tensor  # (B, m + k): the multipliers that go with `xi`.
    xi: Tensor  # (B, rows): the multipliers of the user's linear rows.
    dual: Tensor  # (B, duals): ξ on the region's working rows, for the next step's warm start.


def no_step(point: Tensor, m: int, k: int, region: Region) -> Step:
    """A step that goes nowhere, with equal weights on the objectives."""
    zero = torch.zeros_like(point)
    weights = point.new_zeros(len(point), m + k)
    weights[:, :m] = 1 / m
    dual = point.new_zeros(len(point), region.duals)
    return Step(point, zero, zero, weights, weights, region.multipliers(dual), dual)
