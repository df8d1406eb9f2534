"""The relative KKT residual of the optimizers whose gradients have no noise."""

import math
from collections.abc import Sequence

from torch import Tensor

from torch_ampd._method.implicit import best_multipliers
from torch_ampd._method.kkt import kkt_residual
from torch_ampd._optim.flat_parameters import FlatParameters

# Gradients of unit length that leave less than this count as partly converged from the start.
_LEAST_LEVEL = 0.1

# What the first step left: its stationarity, its violation, and each task's name and gradient
# norm. It is made of plain tuples, which every kind of checkpoint keeps as they are.
Start = tuple[float, float, tuple[tuple[str, float], ...]]


def extended(start: Start | None, layout: FlatParameters, tasks: Sequence[str], G: Tensor) -> Start:
    """The start of a run, with any of the tasks that are new. G `(m, n)` holds their gradients."""
    known = dict(start[2]) if start else {}
    if start and known.keys() >= set(tasks):
        return start
    norms = dict(zip(tasks, G.norm(dim=1).tolist(), strict=True)) | known
    stationarity, violation = start[:2] if start else _residual(layout, G, norms, tasks)
    return max(stationarity, _LEAST_LEVEL), violation, tuple(norms.items())


def relative_kkt(start: Start, layout: FlatParameters, tasks: Sequence[str], G: Tensor) -> float:
    """The residual at the parameters as a share of the first, from 0 to 1."""
    stationarity, violation = _residual(layout, G, dict(start[2]), tasks)
    if violation:  # A run that starts feasible has no violation to compare with, but ‖A‖‖x‖.
        violation /= max(start[1], violation, layout.region.norm * layout.read().norm().item())
    return min(math.hypot(stationarity / start[0], violation), 1.0)


def _residual(
    layout: FlatParameters, G: Tensor, first_norms: dict[str, float], tasks: Sequence[str]
) -> tuple[float, float]:
    """Stationarity and violation, with each gradient divided by its first norm or a larger one."""
    norms = G.norm(dim=1).maximum(G.new_tensor([first_norms[task] for task in tasks]))
    G, x = G / norms.masked_fill(norms == 0, 1)[:, None], layout.read()
    weights, xi = best_multipliers(layout.region, x, G)
    residual = kkt_residual(layout.region, x, G, xi, weights)
    return residual.stationarity.item(), residual.feasibility.item()
