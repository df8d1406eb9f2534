"""A model's exact minimiser, with each row and bound of the region as a row of one program."""

import torch
from torch import Tensor

from torch_ampd._method.dual_qp import ROUNDING, DualQP, solve_dual
from torch_ampd._method.model import LocalModel, Step
from torch_ampd._method.problem import Problem
from torch_ampd._utils.batch import dot
from torch_ampd._utils.hull import combine

# A step that misses a linear row by more than this share of the row's terms has failed: that is too
# much to be rounding.
_MISS = 1e-11


def dense_step(problem: Problem, model: LocalModel, last: Step) -> tuple[Step, Tensor]:
    """The step, and whether it is finite and in the region, `(B,)`. `last` is a warm start."""
    A, b, row_equality, mix = problem.linear_rows
    bounds = problem.bounds
    x = model.point
    count, model_rows = model.rows.shape[:2]
    entries = torch.arange(x.shape[1], device=x.device)
    normals = bounds.sign[:, None] * (bounds.index[:, None] == entries)
    linear = torch.cat([A, normals])
    equality = torch.cat([row_equality, bounds.equality])
    sides = model.box[:, (bounds.sign > 0).long(), bounds.index]
    misses = torch.cat([x @ A.T - b, bounds.sign * (x[:, bounds.index] - sides)], 1)
    terms = x.abs() @ linear.abs().T

    rows = torch.cat([model.rows, linear.expand(count, -1, -1)], 1)
    upper = torch.full_like(misses, torch.inf)
    qp = DualQP(
        rows,
        model.solve(rows),
        torch.cat([model.offsets, misses], 1),
        torch.cat([model.lower, -upper.where(equality, 0)], 1),
        torch.cat([model.upper, upper], 1),
        torch.nn.functional.pad(ROUNDING * terms, (model_rows, 0)),
    )
    # A bound that the point rests on starts with the multiplier that balances the other forces.
    force = combine(last.weights, model.rows) + last.dual @ A
    bound_multipliers = (-force @ normals.T).clamp(min=0) * (misses[:, len(A) :] == 0)
    start = torch.cat([last.weights, last.dual, bound_multipliers], 1)
    z, move = solve_dual(qp, start)

    weights, dual, bound_multipliers = z.split([model_rows, len(A), len(bounds)], 1)
    target = (x + move).clamp(*model.box.unbind(1))
    if len(bounds):
        # An entry whose bound has a multiplier goes exactly onto that bound, despite rounding.
        for side, sign in zip(model.box.unbind(1), (-1, 1), strict=True):
            target = side.where(bound_multipliers @ (sign * normals).clamp(min=0) > 0, target)
        move = (target - x).where((target[:, None] == model.box).any(1), move)
    misses_after = move @ A.T + misses[:, : len(A)]
    allowed = _MISS * ((x.abs() + move.abs()) @ A.abs().T)
    missed = (misses_after.abs().where(row_equality, misses_after) > allowed).any(1)
    push = -combine(z, rows)
    solved = ~missed & dot(move, push).isfinite()
    return Step(target, move, push, weights, weights, dual @ mix, dual), solved
