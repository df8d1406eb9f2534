"""The step of arXiv 2511.02751, Algorithm 1, in the parts that all its variants share.

Tensors are float64, and may have any leading batch dimensions. Vectors end in their own
dimension, and the scalars α, γ, θ and s have the leading dimensions alone.
"""

from typing import NamedTuple

from torch import Tensor

from torch_ampd._constraints.region import Region
from torch_ampd._utils.hull import combine, hull_weights

#: θ stops falling here. The implicit dual update is then a projection, up to rounding.
THETA_FLOOR = 1e-30


class Iterate(NamedTuple):
    """The method's state: x and v `(..., n)`, ξ `(..., r)`, γ and θ `(...)`."""

    x: Tensor
    v: Tensor
    xi: Tensor
    gamma: Tensor
    theta: Tensor


def average(x: Tensor, v: Tensor, alpha: Tensor) -> Tensor:
    """(x + α v) / (1 + α), which gives y from v and x⁺ from v⁺. Exactly x where v = x."""
    return x.lerp(v, (alpha / (1 + alpha))[..., None])


def momentum(state: Iterate, alpha: Tensor, mu: Tensor | float) -> tuple[Tensor, Tensor]:
    """The step length s and the momentum p = γ (v − x) / α + μ (y − x)."""
    factor = state.gamma / alpha + mu * alpha / (1 + alpha)
    return alpha / (state.gamma + mu * alpha), factor[..., None] * (state.v - state.x)


def finish(state: Iterate, v: Tensor, xi: Tensor, alpha: Tensor, mu: Tensor | float) -> Iterate:
    """The next state, once a dual update has chosen v⁺ and ξ⁺."""
    gamma = (state.gamma + mu * alpha) / (1 + alpha)
    return Iterate(average(state.x, v, alpha), v, xi, gamma, state.theta / (1 + alpha))


def explicit_alpha(state: Iterate, L: Tensor | float, region: Region) -> Tensor:
    """The published step size, from α² (L θ + ‖A‖²) = γ θ."""
    coupling = region.norm**2 / state.theta if region.norm else 0.0
    return (state.gamma / (L + coupling)).sqrt()


def explicit_step(
    state: Iterate,
    G: Tensor,
    alpha: Tensor,
    mu: Tensor | float,
    region: Region,
    start: Tensor | None = None,
) -> tuple[Iterate, Tensor]:
    """Algorithm 1's next state and its weights λ.

    G `(..., m, n)` holds the gradients at y = `average(state.x, state.v, alpha)`. `start` is the
    previous λ, which only speeds up the QP.
    """
    s, p = momentum(state, alpha, mu)
    dual_rate = (alpha / state.theta)[..., None]
    target = p - region.adjoint(state.xi + dual_rate * region.residual(state.v))
    weights = hull_weights(G, target, start)
    v = state.x + s[..., None] * (target - combine(weights, G))
    return finish(state, v, state.xi + dual_rate * region.residual(v), alpha, mu), weights
