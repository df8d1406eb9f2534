"""Parameters seen as one flat float64 vector, with the region that their constraints allow."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ampd._checks import exact, exact_device, require_finite
from torch_ampd._constraints import Bounds, Constraint, RowConstraint
from torch_ampd._region import Box, Part, Region, make_block, require_ordered, round_inward

# A point whose distance from the region is this many roundings of its own size is feasible.
_FEASIBLE_ROUNDINGS = 2.0


class Layout:
    """Some tensors, flattened and joined in order. A frozen one is pinned to its value."""

    def __init__(self, params: Sequence[Tensor], constraints: Sequence[Constraint]) -> None:
        self.params = tuple(params)
        self.sizes = [p.numel() for p in params]
        self.device = exact_device(params[0].device)
        held = set(params)
        own = [c for c in constraints if not held.isdisjoint(c.params)]
        self.row_constraints = [c for c in own if isinstance(c, RowConstraint)]
        self._bounds = [c for c in own if isinstance(c, Bounds)]
        self._rows = _ranges(self.row_constraints, [len(c._system.b) for c in self.row_constraints])
        self._columns = _ranges(params, self.sizes)
        constrained = {p for c in own for p in c.params}
        blocks = linked([p for p in params if p in constrained], own)
        self.region = Region(sum(self.sizes), [self._part(block) for block in blocks], self.device)

    def read(self, tensors: Iterable[Tensor] | None = None) -> Tensor:
        """The parameters' values, or tensors shaped like them, as a new vector."""
        tensors = self.params if tensors is None else tensors
        return torch.cat([exact(t).to(self.device).reshape(-1) for t in tensors])

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of a vector, shaped like the parameters."""
        return [t.view(p.shape) for t, p in zip(x.split(self.sizes), self.params, strict=True)]

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        """Move the parameters to x."""
        for p, values in zip(self.params, self.split(x), strict=True):
            if p.requires_grad:
                p.copy_(values)
        torch.clear_autocast_cache()

    def rows_of(self, params: Iterable[Tensor]) -> Tensor:
        """The indices of the user's rows that constrain any of `params`."""
        held = set(params)
        return _indices(self._rows[c] for c in self.row_constraints if c.params[0] in held)

    def feasible(self) -> Tensor | None:
        """The nearest feasible point, or `None` if the parameters are there already.

        Leaving rounding alone lets an optimizer built on a loaded model resume bit for bit.
        """
        if not self.region.parts:
            return None
        x = self.read()
        require_finite("A constrained parameter", x)
        nearest = self.region.nearest(x)
        for block, columns, _ in self.region.parts:
            rounding = _FEASIBLE_ROUNDINGS * max(torch.finfo(p.dtype).eps for p in self.params)
            # Float64 parameters carry the projection's own rounding, which is a few times more.
            rounding = max(rounding, 1e-12) * x[columns].norm()
            outside = block.box is not None and (x[columns].clamp(*block.box) != x[columns]).any()
            if outside or (nearest - x)[columns].norm() > rounding:
                return nearest
        return None

    def _part(self, params: list[Tensor]) -> Part:
        local = _ranges(params, [p.numel() for p in params])
        own = [c for c in self.row_constraints if c.params[0] in local]
        size = sum(p.numel() for p in params)
        columns = [_indices(local[p] for p in c.params) for c in own] if len(params) > 1 else None
        block = make_block([c._system for c in own], size, self._box(params), self.device, columns)
        if len(params) == len(self.params):
            return Part(block, slice(None), slice(None))
        where = _indices(self._columns[p] for p in params)
        return Part(block, where.to(self.device), self.rows_of(params).to(self.device))

    def _box(self, params: list[Tensor]) -> Box | None:
        given = [
            [box for c in self._bounds for q, box in zip(c.params, c._boxes, strict=True) if q is p]
            for p in params
        ]
        if not any(given) and all(p.requires_grad for p in params):
            return None
        boxes = [_intersection(p, boxes) for p, boxes in zip(params, given, strict=True)]
        return Box(*(torch.cat(sides) for sides in zip(*boxes, strict=True)))


def linked(params: Sequence[Tensor], constraints: Sequence[Constraint]) -> list[list[Tensor]]:
    """The sets of parameters that rows tie together, without those that cannot move."""
    label = {p: i for i, p in enumerate(params)}
    for c in constraints:
        if isinstance(c, RowConstraint) and len(c.params) > 1:
            joined = {label[p] for p in c.params}
            label = {p: min(joined) if i in joined else i for p, i in label.items()}
    blocks: dict[int, list[Tensor]] = {}
    for p in params:
        blocks.setdefault(label[p], []).append(p)
    return [b for b in blocks.values() if any(p.requires_grad and p.numel() for p in b)]


def signature(params: Iterable[Tensor]) -> list[Any]:
    """What a layout depends on: it must be rebuilt when this changes."""
    return [(id(p), p.device, p.dtype, None if p.requires_grad else p._version) for p in params]


def _intersection(param: Tensor, boxes: list[Box]) -> Box:
    if not param.requires_grad:
        value = exact(param).reshape(-1).cpu()
        return Box(value, value)
    lower = torch.full((param.numel(),), -torch.inf, dtype=torch.float64)
    upper = -lower
    for box in boxes:
        lower, upper = lower.maximum(box.lower), upper.minimum(box.upper)
    require_ordered(Box(lower, upper))
    return round_inward(Box(lower, upper), param.dtype)


def _ranges(keys: Sequence[Any], sizes: Sequence[int]) -> dict[Any, range]:
    ranges, start = {}, 0
    for key, size in zip(keys, sizes, strict=True):
        ranges[key], start = range(start, start + size), start + size
    return ranges


def _indices(ranges: Iterable[range]) -> Tensor:
    return torch.cat([torch.arange(0), *(torch.arange(r.start, r.stop) for r in ranges)])
