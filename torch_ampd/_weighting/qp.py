"""The paper's QP for the task weights, set up from measured gradients."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import BlockMetric, Measurement
from torch_ampd._measuring.sketch import cosines
from torch_ampd._utils.host import cpu_vector
from torch_ampd._utils.simplex import solve_simplex_qp


def qp_weights(gramian: Tensor, push: Tensor, pull: float) -> Tensor:
    """The weights λ `(m,)` on the simplex, from the Gramian G P Gᵀ `(m, m)` and G p `(m,)`.

    They minimise ‖Gᵀλ − p‖² in the metric P, which is the paper's QP, plus a pull toward equal
    weights. The pull also damps the momentum term p, which swings from step to step.
    """
    m, trace = len(push), gramian.trace().item()
    if math.isinf(pull) or not 0 < trace < math.inf or not push.isfinite().all():
        return torch.full_like(push, 1 / m)
    ridge = torch.full_like(push, pull * trace / m).diag()
    return solve_simplex_qp(gramian + ridge, push / (1 + pull))


def qp_terms(
    measurements: Sequence[Measurement],
    divisors: Sequence[float],
    metric: Mapping[int, BlockMetric],
) -> tuple[Tensor, Tensor]:
    """The arguments of `qp_weights` for gradients over `divisors`, on the blocks of `metric`."""
    pairs = list(zip(measurements, divisors, strict=True))
    norms = torch.stack([cpu_vector([g.norms.get(b, 0.0) / s for b in metric]) for g, s in pairs])
    push = cpu_vector([g.push / s for g, s in pairs])
    lengths = norms.norm(dim=1)
    gramian = cosines([g.sketch for g in measurements]) * lengths.outer(lengths)

    # One number stands for P: its mean over the blocks, weighted by the gradients' squares.
    P = cpu_vector([block.speed for block in metric.values()])
    squares = [block.mean_square for block in metric.values()]
    if None not in squares:
        moments = cpu_vector([square or math.inf for square in squares])
        # Only the moments' ratios are used, since the user may have rescaled or clipped `.grad`.
        held = math.fsum((block.mean_square or 0.0) * block.size for block in metric.values())
        size = max(gramian.mean().item(), 0.1 * gramian.trace().item() / len(push) ** 2)
        P = P * (held / moments / size).sqrt() if held else P
    shares = norms.square().sum(0)
    return gramian * (shares @ P / shares.sum()), push
