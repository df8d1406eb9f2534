"""The relative KKT residual of the optimizers whose gradients have no noise.

Gradients G are `(m, n)`, with one row for each of `tasks`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import ActiveSet
from torch_ampd._method.kkt import kkt_residual
from torch_ampd._parameters.flat_parameters import FlatParameters
from torch_ampd._utils.checks import number
from torch_ampd._utils.hull import combine, hull_weights

# Gradients of unit length that leave less than this count as partly converged from the start.
_LEAST_LEVEL = 0.1
# The first group's entry for the first three fields of `Start`. It holds plain tuples, which
# every kind of checkpoint keeps as they are.
_KEY = "start"


class Start(NamedTuple):
    """What a step's residual is worked out from: the first step's sizes and its own multipliers."""

    stationarity: float
    violation: float
    norms: dict[str, float]  # Of each task's first gradient.
    weights: Tensor  # λ `(m,)`.
    groups: Sequence[dict[str, Any]]  # They hold ξ.


def start(
    groups: Sequence[dict[str, Any]],
    layout: FlatParameters,
    tasks: Sequence[str],
    G: Tensor,
    weights: Tensor,
) -> Start:
    """The start for the step just taken. It notes the first step, and new tasks, in `groups`."""
    stationarity, violation, pairs = groups[0].get(_KEY) or (0.0, 0.0, ())
    norms = dict(pairs)
    if not norms.keys() >= set(tasks):
        norms = dict(zip(tasks, G.norm(dim=1).tolist(), strict=True)) | norms
        if not pairs:
            first, violation = _residual(Start(0.0, 0.0, norms, weights, groups), layout, tasks, G)
            stationarity = max(first, _LEAST_LEVEL)
        groups[0][_KEY] = stationarity, violation, tuple(norms.items())
    return Start(stationarity, violation, norms, weights, groups)


def require_start(group: dict[str, Any]) -> None:
    """Refuse what a checkpoint's group has noted of the first step, unless `start` can read it."""
    if (noted := group.get(_KEY)) is not None:
        stationarity, violation, pairs = noted
        number("The checkpoint's first stationarity", stationarity, strict=True)
        for size in (violation, *dict(pairs).values()):
            number("A size in the checkpoint's first step", size)


def relative_kkt(start: Start, layout: FlatParameters, tasks: Sequence[str], G: Tensor) -> float:
    """The residual at the parameters as a share of the first, from 0 to 1."""
    stationarity, violation = _residual(start, layout, tasks, G)
    if violation:  # A run that starts feasible has no violation to compare with, but ‖A‖‖x‖.
        size = layout.region.norm * layout.read().norm().item()
        violation /= max(start.violation, violation, size)
    return min(math.hypot(stationarity / start.stationarity, violation), 1.0)


def _residual(
    start: Start, layout: FlatParameters, tasks: Sequence[str], G: Tensor
) -> tuple[float, float]:
    """Stationarity and violation, with each gradient divided by its first norm or a larger one."""
    norms = G.norm(dim=1).maximum(G.new_tensor([start.norms[task] for task in tasks]))
    norms, region, x = norms.masked_fill(norms == 0, 1), layout.region, layout.read()
    if region.affine:
        G = G / norms[:, None]
        if region.rows:
            everything = (x.new_ones(n, dtype=torch.bool) for n in (region.size, region.duals))
            G = region.tangent(G, ActiveSet(*everything))
        shortest = combine(hull_weights(G, torch.zeros_like(x)), G)
        return shortest.norm().item(), region.violation(x).item()
    # The best multipliers would cost several steps here. The step's own are nearly as good.
    xi, unit = x.new_zeros(region.rows), start.weights @ norms
    for group in start.groups:
        xi[layout.rows_of(group["params"])] = group["xi"].to(xi)
    residual = kkt_residual(region, x, G / unit, xi / unit, start.weights)
    return residual.stationarity.item(), residual.feasibility.item()


def first_norms(groups: Sequence[dict[str, Any]], tasks: Sequence[str]) -> Tensor:
    """The length of each task's first gradient, once `start` has noted it."""
    norms = dict(groups[0][_KEY][2])
    return torch.tensor([norms[task] for task in tasks], dtype=torch.float64, device="cpu")
