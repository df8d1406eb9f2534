"""The constrained cases, each as constraints for AMPD and as a projection written by hand."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd import Bounds, FixedSum, LinearEquality
from torch_ampd._constraints.protocol import Constraint

ROWS = 20
# In standard deviations of the initial weights, so that some entries are on a bound.
BOUND = 1.5
# The hand-written search stops when every row's sum is this close to 1.
SIMPLEX_TOLERANCE, SIMPLEX_STEPS = 1e-6, 50

Project = Callable[[], None]


class Kind(NamedTuple):
    """Both forms of a constraint on one weight. `layers` picks the trunk's weights that get it."""

    label: str
    layers: slice
    stated: Callable[[Tensor], list[Constraint]]
    by_hand: Callable[[Tensor], Project]


def _inputs(weight: Tensor) -> tuple[int, ...]:
    return tuple(range(1, weight.ndim))


def _centre(weight: Tensor) -> Project:
    def project() -> None:
        weight.sub_(weight.mean(_inputs(weight), keepdim=True))

    return project


def _bound(weight: Tensor) -> float:
    return BOUND * weight.detach().std().item()


def _clamp(weight: Tensor) -> Project:
    bound = _bound(weight)

    def project() -> None:
        weight.clamp_(-bound, bound)

    return project


def _rows(weight: Tensor) -> Tensor:
    seeded = torch.Generator().manual_seed(0)
    return torch.randn(ROWS, weight.numel(), generator=seeded, device="cpu").to(weight.device)


def _onto_null_space(weight: Tensor) -> Project:
    A, x = _rows(weight), weight.detach().view(-1)
    basis = (torch.linalg.cholesky(A @ A.T).inverse() @ A).contiguous()

    def project() -> None:
        x.addmv_(basis.T, basis.mv(x), alpha=-1)

    return project


def _onto_simplex(weight: Tensor) -> Project:
    """Newton's method on each row's threshold, from the last one. Sorting is far slower."""
    threshold, x = weight.new_zeros(len(weight), 1), torch.empty_like(weight)

    def project() -> None:
        for _ in range(SIMPLEX_STEPS):
            excess = torch.sub(weight, threshold, out=x).relu_().sum(1, keepdim=True).sub_(1)
            if excess.abs().max() < SIMPLEX_TOLERANCE:
                break
            threshold.addcdiv_(excess, x.gt_(0).sum(1, keepdim=True).clamp_min_(1))
        weight.sub_(threshold).relu_()

    return project


EVERY, LAST = slice(None), slice(-1, None)
KINDS = {
    "none": Kind("no constraint", slice(0), lambda _: [], lambda _: lambda: None),
    "sums": Kind("sums", EVERY, lambda w: [FixedSum(w, 0.0, _inputs(w))], _centre),
    "bounds": Kind("bounds", EVERY, lambda w: [Bounds(w, -_bound(w), _bound(w))], _clamp),
    "rows": Kind(
        f"{ROWS} dense rows", LAST, lambda w: [LinearEquality(w, _rows(w), 0.0)], _onto_null_space
    ),
    "simplex": Kind(
        "simplex", LAST, lambda w: [FixedSum(w, 1.0, 1), Bounds(w, lower=0.0)], _onto_simplex
    ),
}
