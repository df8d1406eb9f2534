"""Noticing a run that one task has stopped, at a minimum that leaves the others room to fall.

Such a point is Pareto-critical, since that task's gradient is zero. But a boundary loss, say, is
zero on a whole surface, along which the other losses could go on falling at no cost to it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_ampd._method.problem import Problem

# The others could still fall if their gradients have kept this share of their first lengths.
_STEEP = 1e-3
# So many probes look for a way down for them on which the task does not curve.
_PROBES = 10
# There is one if they cannot explain this share of the others' gradient.
_UNEXPLAINED = 0.1
# A probe that bends this share of the most so far has found level ground.
_LEVEL = 1e-3


def resting_task(problem: Problem, G: Tensor, weights: Tensor, first_norms: Tensor) -> int | None:
    """The task that has the weight and next to no gradient, while another's is steep."""
    left, task = (G.norm(dim=1) / first_norms).nan_to_num(0.0), int(weights.argmax())
    return task if left[task] < problem.eps**0.5 and left.max() > _STEEP else None


def leaves_room(
    problem: Problem, x: Tensor, G: Tensor, task: int, gradients: Callable[[Tensor], Tensor]
) -> bool:
    """Whether the others' gradient has a part outside the range of the task's Hessian."""
    radius = problem.eps ** (1 / 3) * x.norm().clamp(min=1)

    def allowed(move: Tensor) -> Tensor:
        return problem.region.nearest((x + radius * move / move.norm())[None])[0] - x

    others = torch.cat([G[:task], G[task + 1 :]])
    rest = allowed(-torch.nn.functional.normalize(others).sum(0))
    bends, least = x.new_zeros(0, len(x)), _UNEXPLAINED * radius
    for _ in range(_PROBES):
        if not rest.norm() > least:
            return False
        bend = gradients(x + allowed(rest))[task] - G[task]
        bends = torch.cat([bends, bend[None]])
        if not bend.norm() > _LEVEL * bends.norm(dim=1).max():
            return bool(bend.isfinite().all())
        basis = torch.linalg.qr(bends.T).Q
        rest = rest - basis @ (rest @ basis)
    return bool(rest.norm() > least)
