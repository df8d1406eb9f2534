"""Algorithm 1 of arXiv 2511.02751, run to its stop from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._method.kkt import Residual, kkt_residual
from torch_ampd._method.step import Iterate, average, explicit_alpha, explicit_step
from torch_ampd._utils.batch import select
from torch_ampd._utils.hull import hull_weights

#: Maps points `(B, n)` to gradients `(B, m, n)` in float64, for any number B of points.
Jacobian = Callable[[Tensor], Tensor]


class PublishedRun(NamedTuple):
    """Where each of B starts ended.

    A start converged if its `residual.kkt` is within the tolerance. Otherwise it diverged if that
    is not finite, and else it met the cap. `evaluations` counts Jacobians.
    `iterations_to_feasible` is the first iteration with ‖Ax − b‖ within the tolerance, or −1.
    """

    x: Tensor
    xi: Tensor
    weights: Tensor
    residual: Residual
    iterations: Tensor
    evaluations: Tensor
    iterations_to_feasible: Tensor


def run_published(
    jacobian: Jacobian,
    region: Region,
    state: Iterate,
    *,
    L: float,
    mu: float,
    tol: float,
    max_iter: int,
    observe: Callable[[int, Tensor, Tensor], None] | None = None,
) -> PublishedRun:
    """Iterate from `state`, which has one batch dimension, and drop each start as it ends.

    `region` holds equalities only. `observe(k, x, ξ)` sees all B starts at every iteration, the
    ended ones at their last point, in tensors that later iterations overwrite.
    """
    x, xi = state.x.clone(), state.xi.clone()
    running = torch.arange(len(x), device=x.device)
    iterations = torch.zeros_like(running)
    stop_tests = torch.zeros_like(running)
    to_feasible = torch.full_like(running, -1)
    weights = None
    for k in range(max_iter + 1):
        x[running], xi[running] = state.x, state.xi
        if observe is not None:
            observe(k, x, xi)

        feasibility = region.violation(state.x)
        feasible = feasibility <= tol
        ended = ~feasibility.isfinite()
        # Testing the residual costs a second Jacobian, and only a feasible point can pass.
        if feasible.any():
            tested = running[feasible]
            stop_tests[tested] += 1
            to_feasible[tested[to_feasible[tested] < 0]] = k
            guess = None if weights is None else weights[feasible]
            kkt = _measure(jacobian, region, x[tested], xi[tested], guess)[0].kkt
            ended[feasible] = (kkt <= tol) | ~kkt.isfinite()
        if ended.any():
            iterations[running[ended]] = k
            running, state = running[~ended], select(state, ~ended)
            weights = None if weights is None else weights[~ended]
        if k == max_iter or not len(running):
            break

        alpha = explicit_alpha(state, L, region)
        G = jacobian(average(state.x, state.v, alpha))
        state, weights = explicit_step(state, G, alpha, mu, region, weights)
    iterations[running] = max_iter

    residual, weights = _measure(jacobian, region, x, xi, None)
    evaluations = iterations + stop_tests + 1
    return PublishedRun(x, xi, weights, residual, iterations, evaluations, to_feasible)


def _measure(
    jacobian: Jacobian, region: Region, x: Tensor, xi: Tensor, guess: Tensor | None
) -> tuple[Residual, Tensor]:
    """The KKT residual and its λ. A `guess` of λ only speeds up the QP."""
    G = jacobian(x)
    weights = hull_weights(G, -region.adjoint(xi), guess)
    return kkt_residual(region, x, G, xi, weights), weights
