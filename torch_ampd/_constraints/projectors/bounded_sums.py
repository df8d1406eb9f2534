"""Fixed sums together with bounds, such as rows on the simplex.

The projection of a row z is clip(z − τ), with the threshold τ that gives it the right sum. That
sum is piecewise linear in τ, so Newton's method finds τ exactly, in a few steps from the last one.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import (
    Projected,
    joint_norm,
    scratch,
    widened,
    working_dtype,
)
from torch_ampd._constraints.projectors.bounds import BoxProjector, EntryBounds
from torch_ampd._constraints.projectors.sums import SumProjector
from torch_ampd._constraints.region import Box
from torch_ampd._constraints.region.sum_axes import SumAxes

# A sum is right when it misses by this many roundings of its terms, which adding them may cause.
_SUM_ROUNDINGS = 2.0
# Newton's method can cycle between two bounds, or crawl from afar. After this many steps, sort.
_NEWTON_STEPS = 12
# A threshold far larger than the entries leaves its own rounding, which a second search removes.
_SORTS = 2
# With fewer entries than this, picking out the unfinished rows costs more than it saves.
_FEW_ENTRIES = 2**15
# Picking them out also pays only once no more than one row in this many is unfinished.
_FEW_ROWS = 3


class SimplexProjector(SumProjector):
    """Keeps fixed sums and a box on one tensor.

    Its methods work on arrays `(sums, terms)`, in which each row holds the terms of one sum. An
    entry is *free* if it lies within its bounds without being clipped.

    Attributes:
        iterates: Whether to use Newton's method, which reads values to know when to stop. If not,
            every projection sorts, and the host never waits.
    """

    def __init__(self, param: Tensor, axes: SumAxes, values: Tensor, box: Box) -> None:
        super().__init__(param, axes, values)
        self.iterates = param.is_cpu
        self._box = BoxProjector(param, box)
        self._bounds = EntryBounds.like(param, box, working_dtype(param)).map(self._rows)
        self._free = scratch((axes.count, axes.width), working_dtype(param), param.device)
        self._nonnegative = bool((box.lower >= 0).all())

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        (param,) = self.params
        values = self._values.view(-1, 1)
        z = self._rows(widened(param))
        if self.iterates:
            start = torch.zeros_like(values) if dual is None else dual.to(z).view(-1, 1)
            # Subtracting a threshold that is larger than the entries would cost them their digits.
            start = start.where(start.abs() <= values.abs(), 0)
            shift, free = self._search(z.sub_(start), values, self._bounds)
            dual = shift.add_(start).view(-1)
        else:
            z.sub_(_sorted_threshold(z, values, self._bounds))
            for _ in range(_SORTS):
                x = self._bounds.clip(z)
                excess = self.sum(x, (1,)).sub_(values)
                z.sub_(excess.div_(self._count(x.eq_(z))))
            free = self._bounds.clip(z).eq_(z)
            dual = None
        self._store(z, param)
        self._box.inner.clip(param, out=param)

        count = self._count(free)
        allowed = None
        for velocity in velocities:
            self._store(self._along_face_(self._rows(velocity).mul_(free), free, count), velocity)
        for vector in direction:
            if self._free is None:
                allowed = joint_norm([self._along_face_(self._rows(vector) * free, free, count)])
            else:  # This needs no copy, but loses half the digits of a nearly blocked direction.
                along = free.mul_(self._rows(vector))
                blocked = self.sum(along, (1,)).square_().div_(count).sum()
                allowed = joint_norm([along]).square_().sub_(blocked).relu_().sqrt_()
        return Projected(dual, allowed)

    def violation(self) -> Tensor:
        return super().violation().hypot(self._box.violation())

    def release_scratch(self) -> None:
        self._along = self._free = None
        self._box.release_scratch()

    def within_bounds(self) -> bool:
        return self._box.within_bounds()

    def _search(
        self, z: Tensor, values: Tensor, bounds: EntryBounds, first_step: int = 1
    ) -> tuple[Tensor, Tensor]:
        """Subtract each row's threshold from z `(sums, terms)`, so that its clipped sum is right.

        Returns the thresholds `(sums, 1)`, and an array like z that is 1 at the free entries.
        `first_step` continues the count of steps in a call on the unfinished rows alone.
        """
        shift = torch.zeros_like(values)
        x = self._free if first_step == 1 and self._free is not None else torch.empty_like(z)
        rounding = _SUM_ROUNDINGS * torch.finfo(z.dtype).eps
        last_step = (_SORTS + 1) * _NEWTON_STEPS
        for step in range(first_step, last_step + 1):
            excess = self.sum(bounds.clip(z, out=x), (1,)).sub_(values)
            if step == first_step or not self._nonnegative:
                tolerance = rounding * (values if self._nonnegative else self.sum(x.abs(), (1,)))
            wrong = excess.abs() > tolerance
            free = x.eq_(z)
            wrong_count = int(wrong.sum())
            if not wrong_count or step == last_step:
                break
            if step % _NEWTON_STEPS:
                change = excess.div_(self._count(free)).mul_(wrong)
            else:
                change = _sorted_threshold(z, values, bounds).mul_(wrong)
            shift += change
            if _FEW_ROWS * wrong_count > len(z) or z.numel() < _FEW_ENTRIES:
                z.sub_(change)
                continue
            rows = wrong.view(-1).nonzero().view(-1)
            unfinished = z.index_select(0, rows).sub_(change[rows])
            their_bounds = bounds.map(lambda side, rows=rows: side[rows])  # type: ignore[misc]
            change, free[rows] = self._search(unfinished, values[rows], their_bounds, step + 1)
            z.index_copy_(0, rows, unfinished)
            return shift.index_add_(0, rows, change), free
        return shift, free

    def _along_face_(self, x: Tensor, free: Tensor, count: Tensor) -> Tensor:
        """Subtract each row's mean from its free entries, in place. The others must be zero."""
        return x.addcmul_(free, self.sum(x, (1,)).div_(count), value=-1)

    def _count(self, free: Tensor) -> Tensor:
        """The number of free entries in each row, but at least 1, since it is a divisor."""
        return self.sum(free, (1,)).clamp_min_(1)

    def _rows(self, x: Tensor) -> Tensor:
        """A tensor shaped like the parameter as `(sums, terms)`: a view, if its layout allows."""
        return self._terms_last(x).reshape(self._values.numel(), -1)

    def _store(self, rows: Tensor, x: Tensor) -> None:
        """The inverse of `_rows`, into x."""
        if rows.data_ptr() != x.data_ptr():
            target = self._terms_last(x)
            target.copy_(rows.view(target.shape))

    def _terms_last(self, x: Tensor) -> Tensor:
        return x.movedim(self.axes.dims, tuple(range(-len(self.axes.dims), 0)))


def _sorted_threshold(z: Tensor, values: Tensor, bounds: EntryBounds) -> Tensor:
    """Each row's threshold `(sums, 1)`, by bisection over the kinks of its clipped sum.

    The kinks are the thresholds at which an entry comes off its upper bound or reaches its lower.
    """
    enters, leaves = z - bounds.upper, z - bounds.lower
    ends = torch.full_like(values, math.inf)
    finite = [
        kink
        for kink, side in ((enters, bounds.upper), (leaves, bounds.lower))
        if isinstance(side, Tensor) or math.isfinite(side)
    ]
    kinks = torch.cat([-ends, *finite, ends], dim=1).sort(dim=1).values

    def excess(threshold: Tensor) -> Tensor:
        x = z - threshold
        return bounds.clip(x, out=x).sum(1, keepdim=True).sub_(values)

    # Find the last kink, short of the end, at which the sum is still large enough.
    index = torch.zeros_like(values, dtype=torch.int64)
    last = kinks.shape[1] - 2
    for bit in reversed(range(last.bit_length())):
        trial = (index + 2**bit).clamp_max_(last)
        index = trial.where(excess(kinks.gather(1, trial)) >= 0, index)
    low, high = kinks.gather(1, index), kinks.gather(1, index + 1)
    anchor = torch.zeros_like(values).clamp(low, high).nan_to_num_(posinf=0, neginf=0)
    slope = ((enters <= low) & (leaves >= high)).sum(1, keepdim=True).clamp_min_(1)
    return anchor + excess(anchor) / slope
