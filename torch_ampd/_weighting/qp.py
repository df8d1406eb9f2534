"""The paper's QP for the task weights, set up from measured gradients."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_ampd._measuring.measurement import BlockMetric, Measurement
from torch_ampd._measuring.sketch import cosines
from torch_ampd._utils.host import cpu_vector
from torch_ampd._utils.simplex import solve_simplex_qp

# The gradients' mean may cancel to nothing. Its square counts as at least this share of what it
# would be for orthogonal gradients, so that the metric stays finite.
_LEAST_SQUARE = 0.1


def qp_weights(gramian: Tensor, push: Tensor, pull: float) -> Tensor:
    """The weights λ `(m,)` on the simplex, from the `gramian` G P Gᵀ and the `push` −G p.

    G `(m, n)` holds the tasks' gradients, P is the step's metric, and p is its momentum term. The
    weights make the step p − P Gᵀλ shortest in that metric, which is the paper's QP, with a `pull`
    toward equal weights added. The pull also damps p, which swings from step to step.
    """
    m = len(push)
    trace = gramian.trace().item()
    if math.isinf(pull) or not 0 < trace < math.inf or not push.isfinite().all():
        return torch.full_like(push, 1 / m)
    ridge = torch.full_like(push, pull * trace / m).diag()
    return solve_simplex_qp(gramian + ridge, push / (1 + pull))


def qp_terms(
    measurements: Sequence[Measurement],
    divisors: Sequence[float],
    metric: Mapping[int, BlockMetric],
) -> tuple[Tensor, Tensor]:
    """The Gramian `(m, m)` and the push `(m,)` that `qp_weights` takes.

    Each of the m measured gradients is divided by its entry of `divisors`. Only the blocks that
    `metric` has, by index, are counted.
    """
    pairs = list(zip(measurements, divisors, strict=True))
    norms = torch.stack(  # `(m, blocks)`
        [
            cpu_vector([gradient.norms.get(block, 0.0) / divisor for block in metric])
            for gradient, divisor in pairs
        ]
    )
    push = cpu_vector([gradient.push / divisor for gradient, divisor in pairs])
    lengths = norms.norm(dim=1)
    gramian = cosines([gradient.sketch for gradient in measurements]) * lengths.outer(lengths)

    # One number stands for P: its mean over the blocks, weighted by the gradients' squares.
    P = cpu_vector([block.speed for block in metric.values()])
    squares = [block.mean_square for block in metric.values()]
    if None not in squares:
        moments = cpu_vector([square or math.inf for square in squares])
        # The user may have rescaled or clipped `.grad`, so only the second moments' ratios are
        # used. They are scaled to add up to the squared norm of the tasks' mean gradient.
        total = math.fsum((block.mean_square or 0.0) * block.size for block in metric.values())
        least = _LEAST_SQUARE * gramian.trace().item() / len(push) ** 2
        square_of_mean = max(gramian.mean().item(), least)
        P = P * (total / moments / square_of_mean).sqrt() if total else P
    block_squares = norms.square().sum(0)
    return gramian * (block_squares @ P / block_squares.sum()), push
