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
# Float64 parameters carry the projection's own rounding, which is larger than that of storing them.
_PROJECTION_ROUNDING = 1e-12


class FlatParameters:
    """Some tensors, flattened and joined in order into a vector x `(n,)`.

    A frozen tensor is pinned to its value. With `strict`, a parameter is written just inside its
    bounds, where x log x has a gradient.

    Attributes:
        params: The tensors.
        sizes: The number of entries in each.
        device: Where x lives. It is the first tensor's device, or the CPU if that has no float64.
        systems: The rows of each constraint that has some on these tensors.
        region: The values of x that the constraints allow.
    """

    def __init__(
        self, params: Sequence[Tensor], constraints: Sequence[Constraint], *, strict: bool = False
    ) -> None:
        self._strict = strict
        self._interiors: dict[Tensor, Box] = {}
        self.params = tuple(params)
        self.sizes = [p.numel() for p in params]
        self.device = exact_device(params[0].device)
        members = set(params)
        acting = [c for c in constraints if not members.isdisjoint(c.params)]
        for c in acting:
            c.require_same_shapes()
        self.systems = systems_of(acting)
        self._bounds = [c.entry_bounds() for c in acting]
        self._rows = _ranges(list(self.systems), [len(s.b) for s in self.systems.values()])
        self._columns = _ranges(params, self.sizes)
        constrained = {p for c in acting for p in c.params}
        blocks = linked([p for p in params if p in constrained], acting)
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
        """The indices of the user's rows that constrain `params`, which are whole blocks."""
        members = set(params)
        return _indices(self._rows[c] for c in self.systems if c.params[0] in members)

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
        rounding = max(
            _PROJECTION_ROUNDING,
            *(_FEASIBLE_ROUNDINGS * torch.finfo(p.dtype).eps for p in self.params),
        )
        moved = any(
            (nearest - x)[columns].norm() > rounding * x[columns].norm()
            for _, columns, _ in self.region.parts
        )
        return nearest if moved or not torch.equal(self.region.clip(x), x) else None

    def _part(self, params: list[Tensor]) -> Part:
        """The part of the region for some tensors that rows tie together, or for a single one."""
        local = _ranges(params, [p.numel() for p in params])
        acting = [c for c in self.systems if c.params[0] in local]
        box = self._box(params)
        factored = None
        # A constraint that is alone on its tensors may have factored its rows already.
        if len(acting) == 1 and list(map(id, acting[0].params)) == list(map(id, params)):
            factored = acting[0].factored_system()
        if factored is not None and factored.to_given.device == self.device:
            block = with_box(factored, box)
        else:
            columns = None
            if len(params) > 1:
                columns = [_indices(local[p] for p in c.params) for c in acting]
            size = sum(p.numel() for p in params)
            block = make_block([self.systems[c] for c in acting], size, box, self.device, columns)
        if len(params) == len(self.params):
            return Part(block, slice(None), slice(None))
        where = _indices(self._columns[p] for p in params)
        return Part(block, where.to(self.device), self.rows_of(params).to(self.device))

    def _box(self, params: list[Tensor]) -> Box | None:
        """The flat bounds on some tensors, or `None` if none is bounded or frozen."""
        stated = [[boxes[p] for boxes in self._bounds if p in boxes] for p in params]
        if not any(stated) and all(p.requires_grad for p in params):
            return None
        boxes = [_intersection(p, boxes) for p, boxes in zip(params, stated, strict=True)]
        for i, p in enumerate(params):
            if not self._strict:
                boxes[i] = round_inward(boxes[i], p.dtype)
            elif stated[i] and p.requires_grad and p.numel():
                self._interiors[p] = _interior(p, boxes[i])
        return Box(*(torch.cat(sides) for sides in zip(*boxes, strict=True)))


def linked(params: Sequence[Tensor], constraints: Sequence[Constraint]) -> list[list[Tensor]]:
    """The parameters in sets that rows tie together, leaving out sets in which none can move.

    A parameter that no row ties to another is a set by itself.
    """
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
    """The flat box in which all the `boxes` hold. For a frozen parameter it is its value alone."""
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
    """For each key, the positions that it takes when parts of these sizes are joined in order."""
    ranges = {}
    start = 0
    for key, size in zip(keys, sizes, strict=True):
        ranges[key] = range(start, start + size)
        start += size
    return ranges


def _indices(ranges: Iterable[range]) -> Tensor:
    """The positions in all the ranges, which may be none, as one tensor on the CPU."""
    return torch.cat([torch.arange(r.start, r.stop, device="cpu") for r in (range(0), *ranges)])
