"""The projector for the bounds and sums on one tensor."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import Projector, Terms
from torch_ampd._constraints.projectors.bounded_sums import SimplexProjector
from torch_ampd._constraints.projectors.bounds import BoxProjector
from torch_ampd._constraints.projectors.sums import SumProjector
from torch_ampd._constraints.protocol import Constraint, systems_of
from torch_ampd._constraints.region import Box, require_ordered
from torch_ampd._constraints.region.sum_axes import SumAxes


def choose_projector(
    params: Sequence[Tensor], constraints: Sequence[Constraint]
) -> Projector | None:
    """The projector of one trainable tensor under bounds, a fixed sum or both.

    Returns `None` for any other block, and for sums that cannot be reached within the bounds.
    """
    if len(params) != 1 or not params[0].requires_grad:
        return None
    (param,) = params
    acting = [c for c in constraints if any(p is param for p in c.params)]
    for c in acting:
        c.require_same_shapes()
    entry_bounds = [c.entry_bounds() for c in acting]
    boxes = [bounds[param] for bounds in entry_bounds if param in bounds]
    box = intersection(boxes) if boxes else None
    systems = list(systems_of(acting).values())
    if not systems:
        return None if box is None else projector_for(param, Terms(None, None, box))
    axes, values = systems[0].A, systems[0].b
    if len(systems) > 1 or not isinstance(axes, SumAxes) or systems[0].inequality or not param.ndim:
        return None
    if box is None or not any(side.isfinite().any() for side in box):
        return projector_for(param, Terms(axes, values, None))
    least, most = (
        side * axes.width if len(side) == 1 else axes.split(side).sum(-1) for side in box
    )
    fits = ((least <= values.cpu()) & (values.cpu() <= most)).all()
    return projector_for(param, Terms(axes, values, box)) if fits else None


def projector_for(param: Tensor, terms: Terms) -> Projector:
    """The projector that keeps a tensor on these terms, which must be feasible."""
    axes, values, box = terms
    projector: Projector
    if axes is None or values is None:
        assert box is not None
        projector = BoxProjector(param, box)
    elif box is None:
        projector = SumProjector(param, axes, values)
    else:
        projector = SimplexProjector(param, axes, values, box)
    projector.terms = terms
    return projector


def intersection(boxes: Sequence[Box]) -> Box:
    """The points in all the boxes. A side that is one number stays a single entry."""
    lowers, uppers = (
        [side if side.stride(0) else side[:1] for side in sides]
        for sides in zip(*boxes, strict=True)
    )
    box = Box(functools.reduce(torch.maximum, lowers), functools.reduce(torch.minimum, uppers))
    require_ordered(Box(*torch.broadcast_tensors(*box)))
    return box
