"""Bounds on the entries of one tensor."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.projectors.base import (
    Projected,
    Projector,
    joint_norm,
    scratch,
    widened,
)
from torch_ampd._constraints.region import Box, round_inward
from torch_ampd._utils.checks import exact, require_finite

Side = float | Tensor


class EntryBounds(NamedTuple):
    """Bounds on a tensor. Each side is one number for all entries, or a tensor of that shape."""

    lower: Side
    upper: Side

    @classmethod
    def like(cls, param: Tensor, box: Box, dtype: torch.dtype) -> "EntryBounds":
        """A flat box, rounded to `dtype`, in the parameter's layout and on its device."""

        def placed(side: Tensor) -> Side:
            side = side.to(dtype)
            if (side == side[0]).all():
                return side[0].item()
            return torch.empty_like(param, dtype=dtype).copy_(side.view(param.shape))

        return cls(placed(box.lower), placed(box.upper))

    @property
    def uniform(self) -> bool:
        """Whether both sides are single numbers."""
        return isinstance(self.lower, float) and isinstance(self.upper, float)

    def map(self, change: Callable[[Tensor], Tensor]) -> "EntryBounds":
        """The bounds of `change(x)`, for a function that picks or rearranges entries."""
        return EntryBounds(*(side if isinstance(side, float) else change(side) for side in self))

    def clip(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """The nearest point to x within the bounds."""
        lower, upper = self
        if isinstance(lower, float) and isinstance(upper, float):
            return torch.clamp(x, lower, upper, out=out)
        # One side at a time is several times faster than torch's clamp between two tensors.
        return torch.clamp_min(x, lower, out=out).clamp_max_(upper)

    def excess(self, x: Tensor) -> Tensor:
        """The norm of how far x lies outside."""
        x = exact(x)
        bounds = self.map(lambda side: exact(side).to(x.device))  # The model may have moved since.
        return torch.linalg.vector_norm(bounds.clip(x).sub_(x))


def interior(box: Box, dtype: torch.dtype) -> Box:
    """The box less its edge, in numbers of `dtype`, so that x log x has a gradient all over it.

    An entry whose bounds are too close together to leave room keeps them.
    """
    eps = torch.finfo(dtype).eps
    # The margin is a rounding of the bound. At 0 it is eps², whose inverse squared is still finite.
    below, above = ((side.abs() * eps / 4).nan_to_num(posinf=0.0) + eps**2 for side in box)
    room = (box.upper - box.lower > 8 * (below + above)).double()
    return round_inward(Box(box.lower + room * below, box.upper - room * above), dtype)


class BoxProjector(Projector):
    """Keeps a tensor one rounding inside a flat box, whose sides may each be a single entry.

    Attributes:
        inner: The bounds that it clips to.
    """

    def __init__(self, param: Tensor, box: Box) -> None:
        super().__init__([param])
        self.inner = EntryBounds.like(param, interior(box, param.dtype), param.dtype)
        self._stated = EntryBounds.like(param, round_inward(box, param.dtype), param.dtype)
        self._scratch = scratch(param.shape, param.dtype, param.device)
        # For uniform bounds, this open interval contains exactly the numbers within `inner`.
        self._open_interval: list[float] | None = None
        if self.inner.uniform:
            sides = torch.tensor(
                [self.inner, (-math.inf, math.inf)], dtype=param.dtype, device="cpu"
            )
            self._open_interval = sides[0].nextafter(sides[1]).tolist()

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        (param,) = self.params
        allowed = None
        if self._open_interval is not None and all(v.dtype == param.dtype for v in velocities):
            # The derivative of a clamp zeroes the entries outside it, in one pass.
            inside = torch.ops.aten.hardtanh_backward
            for velocity in velocities:
                inside.grad_input(velocity, param, *self._open_interval, grad_input=velocity)
            for vector in direction:
                if not any(vector is velocity for velocity in velocities):
                    out = torch.empty_like(vector) if self._scratch is None else self._scratch
                    vector = inside.grad_input(vector, param, *self._open_interval, grad_input=out)
                allowed = joint_norm([vector])
        elif velocities:
            free = self.inner.clip(param).eq_(param)
            velocities[0].mul_(free)
            for vector in direction:
                allowed = joint_norm([widened(free).mul_(vector)])
        self.inner.clip(param, out=param)
        return Projected(allowed=allowed)

    def violation(self) -> Tensor:
        return self._stated.excess(self.params[0])

    @torch.no_grad()
    def start(self) -> list[Tensor] | None:
        require_finite("A constrained parameter", self.params[0])
        return None if self.within_bounds() else [self.inner.clip(self.params[0])]

    def release_scratch(self) -> None:
        self._scratch = None

    def within_bounds(self) -> bool:
        return torch.equal(self.inner.clip(self.params[0]), self.params[0])
