"""Parameters seen as one flat float64 vector, with the region that their constraints allow."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_ampd._compat.torch_private import version
from torch_ampd._constraints.projectors.bounds import interior
from torch_ampd._constraints.protocol import Constraint, systems_of
from torch_ampd._constraints.region import (
    Box,
    Part,
    Region,
    make_block,
    require_ordered,
    round_inward,
    with_box,
)
from torch_ampd._utils.checks import exact, exact_device, require_finite

# A point whose distance from the region is this many roundings of its own size is feasible.
_FEASIBLE_ROUNDINGS = 2.0


class FlatParameters:
    """Some tensors, flattened and joined in order. A frozen one is pinned to its value.

    With `strict`, a parameter is written just inside its bounds, where x log x has a gradient.
    """

    def __init__(
        self, params: Sequence[Tensor], constraints: Sequence[Constraint], *, strict: bool = False
    ) -> None:
        self._strict = strict
        self._interiors: dict[Tensor, Box] = {}
        self.params = tuple(params)
        self.sizes = [p.numel() for p in params]
        self.device = exact_device(params[0].device)
        held = set(params)
        own = [c for c in constraints if not held.isdisjoint(c.params)]
        for c in own:
            c.require_same_shapes()
        self.systems = systems_of(own)
        self._bounds = [c.entry_bounds() for c in own]
        self._rows = _ranges(list(self.systems), [len(s.b) for s in self.systems.values()])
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
                if p in self._interiors:
                    p.clamp_(*self._interiors[p])
        torch.clear_autocast_cache()

    def rows_of(self, params: Iterable[Tensor]) -> Tensor:
        """The indices of the user's rows that constrain any of `params`."""
        held = set(params)
        return _indices(self._rows[c] for c in self.systems if c.params[0] in held)

    def feasible(self) -> Tensor | None:
        """The nearest feasible point, or `None` if the parameters are there already.

        Leaving rounding alone lets an optimizer built on a loaded model resume bit for bit.
        """
        if not self.region.parts:
            return None
        x = self.read()
        require_finite("A constrained parameter", x)
        nearest = self.region.nearest(x)
        if any((p.clamp(*box) != p).any() for p, box in self._interiors.items()):
            return nearest
        # Float64 parameters carry the projection's own rounding, which is a few times more.
        rounding = max(
            1e-12, *(_FEASIBLE_ROUNDINGS * torch.finfo(p.dtype).eps for p in self.params)
        )
        moved = any(
            (nearest - x)[c].norm() > rounding * x[c].norm() for _, c, _ in self.region.parts
        )
        return nearest if moved or not torch.equal(self.region.clip(x), x) else None

    def _part(self, params: list[Tensor]) -> Part:
        local = _ranges(params, [p.numel() for p in params])
        own = [c for c in self.systems if c.params[0] in local]
        box, factored = self._box(params), None
        if len(own) == 1 and list(map(id, own[0].params)) == list(map(id, params)):
            factored = own[0].factored_system()
        if factored is not None and factored.to_given.device == self.device:
            block = with_box(factored, box)
        else:
            columns = (
                [_indices(local[p] for p in c.params) for c in own] if len(params) > 1 else None
            )
            size = sum(p.numel() for p in params)
            block = make_block([self.systems[c] for c in own], size, box, self.device, columns)
        if len(params) == len(self.params):
            return Part(block, slice(None), slice(None))
        where = _indices(self._columns[p] for p in params)
        return Part(block, where.to(self.device), self.rows_of(params).to(self.device))

    def _box(self, params: list[Tensor]) -> Box | None:
        given = [[boxes[p] for boxes in self._bounds if p in boxes] for p in params]
        if not any(given) and all(p.requires_grad for p in params):
            return None
        boxes = [_intersection(p, boxes) for p, boxes in zip(params, given, strict=True)]
        for i, p in enumerate(params):
            if not self._strict:
                boxes[i] = round_inward(boxes[i], p.dtype)
            elif given[i] and p.requires_grad and p.numel():
                self._interiors[p] = _interior(p, boxes[i])
        return Box(*(torch.cat(sides) for sides in zip(*boxes, strict=True)))


def linked(params: Sequence[Tensor], constraints: Sequence[Constraint]) -> list[list[Tensor]]:
    """The sets of parameters that rows tie together, without those that cannot move."""
    tied = {p: [p] for p in params}
    for c in systems_of(constraints):
        for p in c.params[1:]:
            smaller, larger = sorted((tied[c.params[0]], tied[p]), key=len)
            if smaller is not larger:
                larger += smaller
                tied.update(dict.fromkeys(smaller, larger))
    blocks: dict[int, list[Tensor]] = {}
    for p in params:
        blocks.setdefault(id(tied[p]), []).append(p)
    return [b for b in blocks.values() if any(map(can_move, b))]


def can_move(param: Tensor) -> bool:
    """Whether a parameter is trainable and has entries. A lazy one has none until its first use."""
    return param.requires_grad and not is_lazy(param) and param.numel() > 0


def signature(params: Iterable[Tensor]) -> list[Any]:
    """What a layout depends on: it must be rebuilt when this changes."""
    return [
        (id(p), p.device, p.dtype, p.shape, None if p.requires_grad else version(p))
        for p in params
        if not is_lazy(p)
    ]


def _intersection(param: Tensor, boxes: list[Box]) -> Box:
    if not param.requires_grad:
        value = exact(param).reshape(-1).cpu()
        return Box(value, value)
    lower = torch.full((param.numel(),), -torch.inf, dtype=torch.float64, device="cpu")
    upper = -lower
    for box in boxes:
        lower, upper = lower.maximum(box.lower), upper.minimum(box.upper)
    require_ordered(Box(lower, upper))
    return Box(lower, upper)


def _interior(param: Tensor, box: Box) -> Box:
    """The box less its edge, in the parameter's dtype and on its device."""
    inner = interior(box, param.dtype)
    sides = (side[0] if (side == side[0]).all() else side.view(param.shape) for side in inner)
    return Box(*(side.to(param.dtype, copy=True).to(param.device) for side in sides))


def _ranges(keys: Sequence[Any], sizes: Sequence[int]) -> dict[Any, range]:
    ranges, start = {}, 0
    for key, size in zip(keys, sizes, strict=True):
        ranges[key], start = range(start, start + size), start + size
    return ranges


def _indices(ranges: Iterable[range]) -> Tensor:
    return torch.cat([torch.arange(r.start, r.stop, device="cpu") for r in (range(0), *ranges)])
