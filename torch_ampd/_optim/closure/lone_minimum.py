"""Noticing a run that one task has stopped, at a minimum that leaves the others room to fall.

Such a point is Pareto-critical, since that task's gradient is zero. But a boundary loss, say, is
zero on a whole surface, along which the other losses could go on falling at no cost to it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_ampd._method.problem import Problem

# Another task could still fall if its gradient has kept this share of its first length.
_STEEP = 1e-3
# At most this many probes look for a direction that lowers the other tasks, and along which the
# resting task does not curve.
_PROBES = 10
# There is such a direction if this share of the other tasks' gradient lies outside the directions
# in which the resting task has been seen to curve.
_UNEXPLAINED = 0.1
# A probe has found level ground if it changes the gradient by under this share of the most so far.
_LEVEL = 1e-3


def resting_task(problem: Problem, G: Tensor, weights: Tensor, first_norms: Tensor) -> int | None:
    """The index of the task with the most weight, if its gradient alone has all but vanished.

    G `(m, n)` holds the tasks' gradients, and `first_norms` `(m,)` their lengths in the first step.
    """
    share_left = (G.norm(dim=1) / first_norms).nan_to_num(0.0)
    task = int(weights.argmax())
    return task if share_left[task] < problem.eps**0.5 and share_left.max() > _STEEP else None


def leaves_room(
    problem: Problem, x: Tensor, G: Tensor, task: int, gradients: Callable[[Tensor], Tensor]
) -> bool:
    """Whether the other tasks' gradient has a part outside the range of `task`'s Hessian.

    G `(m, n)` holds the gradients at x `(n,)`, and `gradients` returns them at any other point.
    """
    radius = problem.eps ** (1 / 3) * x.norm().clamp(min=1)

    def feasible_move(move: Tensor) -> Tensor:
        return problem.region.nearest((x + radius * move / move.norm())[None])[0] - x

    others = torch.cat([G[:task], G[task + 1 :]])
    descent = feasible_move(-torch.nn.functional.normalize(others).sum(0))
    bends = x.new_zeros(0, len(x))
    least_length = _UNEXPLAINED * radius
    for _ in range(_PROBES):
        if not descent.norm() > least_length:
            return False
        bend = gradients(x + feasible_move(descent))[task] - G[task]
        bends = torch.cat([bends, bend[None]])
        if not bend.norm() > _LEVEL * bends.norm(dim=1).max():
            return bool(bend.isfinite().all())
        basis = torch.linalg.qr(bends.T).Q
        descent = descent - basis @ (descent @ basis)
    return bool(descent.norm() > least_length)
