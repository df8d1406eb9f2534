"""The families of objectives behind the built-in problems, with their Jacobians in closed form."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


class Analytic(ABC):
    """Objectives that take any leading batch dimensions and know their own Jacobian."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Map points `(..., n)` to values `(..., m)`."""

    @abstractmethod
    def jacobian(self, x: Tensor) -> Tensor:
        """Map points `(..., n)` to gradients `(..., m, n)`."""


@dataclass(frozen=True, eq=False)
class SquaredDistances(Analytic):
    """f_j = Σ_i w_i (x_i − c_ji)², for `centres` c and `weights` w."""

    centres: Tensor  # (m, n)
    weights: Tensor  # (n,)

    def __call__(self, x: Tensor) -> Tensor:
        return (x.unsqueeze(-2) - self.centres).square() @ self.weights

    def jacobian(self, x: Tensor) -> Tensor:
        return (x.unsqueeze(-2) - self.centres).mul_(2 * self.weights)


def _apply(matrices: Tensor, x: Tensor) -> Tensor:
    """Multiply each of m matrices `(m, p, n)` by points `(..., n)`, giving `(..., m, p)`."""
    return (x @ matrices.flatten(0, 1).T).unflatten(-1, matrices.shape[:2])


def _apply_transposed(matrices: Tensor, rows: Tensor) -> Tensor:
    """Multiply row j of `(..., m, p)` by matrix j of `(m, p, n)`, giving `(..., m, n)`."""
    return torch.einsum("...jp,jpn->...jn", rows, matrices)


@dataclass(frozen=True, eq=False)
class LeastSquares(Analytic):
    """f_j = ‖M_j x − t_j‖², for `matrices` M and `targets` t."""

    matrices: Tensor  # (m, p, n)
    targets: Tensor  # (m, p)

    def __call__(self, x: Tensor) -> Tensor:
        return (_apply(self.matrices, x) - self.targets).square().sum(-1)

    def jacobian(self, x: Tensor) -> Tensor:
        return _apply_transposed(self.matrices, 2 * (_apply(self.matrices, x) - self.targets))


@dataclass(frozen=True, eq=False)
class LogSumExp(Analytic):
    """f_j = (δ/2) ‖x‖² + log Σ_i exp(⟨a_ji, x⟩ − b_ji), for each objective j.

    a are the `slopes`, b the `offsets`, and δ is the `ridge`.
    """

    slopes: Tensor  # (m, p, n)
    offsets: Tensor  # (m, p)
    ridge: float

    def __call__(self, x: Tensor) -> Tensor:
        penalty = self.ridge / 2 * x.square().sum(-1, keepdim=True)
        return (_apply(self.slopes, x) - self.offsets).logsumexp(-1) + penalty

    def jacobian(self, x: Tensor) -> Tensor:
        shares = (_apply(self.slopes, x) - self.offsets).softmax(-1)
        return _apply_transposed(self.slopes, shares).add(x.unsqueeze(-2), alpha=self.ridge)


@dataclass(frozen=True, eq=False)
class Logistic(Analytic):
    """f_j = (δ/2) ‖x‖² + mean_i log(1 + exp(−⟨a_ji, x⟩)), for `samples` a and `ridge` δ.

    Each sample has been multiplied by its label, 1 or −1.
    """

    samples: Tensor  # (m, p, n)
    ridge: float

    def __call__(self, x: Tensor) -> Tensor:
        margins = _apply(self.samples, x)
        penalty = self.ridge / 2 * x.square().sum(-1, keepdim=True)
        return penalty - torch.nn.functional.logsigmoid(margins).mean(-1)

    def jacobian(self, x: Tensor) -> Tensor:
        errors = torch.sigmoid(-_apply(self.samples, x)) / self.samples.shape[1]
        return self.ridge * x.unsqueeze(-2) - _apply_transposed(self.samples, errors)


@dataclass(frozen=True, eq=False)
class Dent(Analytic):
    """f_± = (√(1 + s²) + √(1 + d²) ± d) / 2 + λ exp(−d²), with s = x₁ + x₂ and d = x₁ − x₂.

    λ is the `depth` of the dent.
    """

    depth: float

    def __call__(self, x: Tensor) -> Tensor:
        s, d = x[..., 0] + x[..., 1], x[..., 0] - x[..., 1]
        common = ((1 + s * s).sqrt() + (1 + d * d).sqrt()) / 2 + self.depth * torch.exp(-d * d)
        return torch.stack([common + d / 2, common - d / 2], -1)

    def jacobian(self, x: Tensor) -> Tensor:
        s, d = x[..., :1] + x[..., 1:], x[..., :1] - x[..., 1:]
        by_s = s / (1 + s * s).sqrt() / 2
        by_d = d / (1 + d * d).sqrt() / 2 - 2 * self.depth * d * torch.exp(-d * d)
        by_d = torch.cat([by_d + 0.5, by_d - 0.5], -1)
        return torch.stack([by_s + by_d, by_s - by_d], -1)
