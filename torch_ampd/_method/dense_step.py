"""A model's exact minimiser, with each row and bound of the region as a row of one program."""

import torch
from torch import Tensor

from torch_ampd._method.dual_qp import ROUNDING, DualQP, solve_dual
from torch_ampd._method.model import Model, Step
from torch_ampd._method.problem import Problem
from torch_ampd._utils.batch import dot
from torch_ampd._utils.hull import combine

# A step that misses a linear row by this share of the row's terms has not been found.
_MISS = 1e-11


def dense_step(problem: Problem, model: Model, last: Step) -> tuple[Step, Tensor]:
    """The step, and for each member whether it stays in the region. `last` is the warm start."""
    (A, b, equality, mix), box, x = problem.linear_rows, problem.bounds, model.point
    count, own = len(x), model.rows.shape[1]
    normals = box.sign[:, None] * (box.index[:, None] == torch.arange(x.shape[1], device=x.device))
    linear, equality = torch.cat([A, normals]), torch.cat([equality, box.equality])
    sides = model.box[:, (box.sign > 0).long(), box.index]
    misses = torch.cat([x @ A.T - b, box.sign * (x[:, box.index] - sides)], 1)
    terms = x.abs() @ linear.abs().T

    rows = torch.cat([model.rows, linear.expand(count, -1, -1)], 1)
    upper = torch.full_like(misses, torch.inf)
    qp = DualQP(
        rows,
        model.solve(rows),
        torch.cat([model.offsets, misses], 1),
        torch.cat([model.lower, -upper.where(equality, 0)], 1),
        torch.cat([model.upper, upper], 1),
        torch.nn.functional.pad(ROUNDING * terms, (own, 0)),
    )
    # A bound that the point rests on starts with the multiplier that balances the other forces.
    force = combine(last.weights, model.rows) + last.dual @ A
    held = (-force @ normals.T).clamp(min=0) * (misses[:, len(A) :] == 0)
    start = torch.cat([last.weights, last.dual, held], 1)
    z, move = solve_dual(qp, start)

    weights, dual, held = z.split([own, len(A), len(box)], 1)
    target = (x + move).clamp(*model.box.unbind(1))
    if len(box):
        for side, sign in zip(model.box.unbind(1), (-1, 1), strict=True):
            target = side.where(held @ (sign * normals).clamp(min=0) > 0, target)
        move = (target - x).where((target[:, None] == model.box).any(1), move)
    after, own_rows = move @ A.T + misses[:, : len(A)], equality[: len(A)]
    allowed = _MISS * ((x.abs() + move.abs()) @ A.abs().T)
    missed = (after.abs().where(own_rows, after) > allowed).any(1)
    push = -combine(z, rows)
    found = ~missed & dot(move, push).isfinite()
    return Step(target, move, push, weights, weights, dual @ mix, dual), found
