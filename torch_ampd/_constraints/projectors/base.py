"""What `AMPD` and `Balancer` ask of the constraints on one block of parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_ampd._constraints.region import Box
from torch_ampd._constraints.region.sum_axes import SumAxes
from torch_ampd._utils.checks import require_finite

# A point counts as feasible if its distance from the set is within the rounding of storing it,
# which is this many roundings of its size in the parameters' dtype.
_STORED_ROUNDINGS = 2.0
# It also does within the rounding of the projection's arithmetic, which is this many.
_COMPUTED_ROUNDINGS = 8.0
# From this many entries, keeping `scratch` memory is faster than allocating it in each step.
_MANY_ENTRIES = 2**18
# From this many entries, BLAS's inner product saves more time than its two extra calls cost.
_ENTRIES_FOR_BLAS = 2**16
_BLAS_DTYPES = (torch.float32, torch.float64)


class Projected(NamedTuple):
    """What a projection returns. A field is `None` if the projector has nothing to say of it.

    Attributes:
        dual: Where the next projection should start its search.
        allowed: The direction's norm, less what bounds and inequalities block.
    """

    dual: Tensor | None = None
    allowed: Tensor | None = None


class Terms(NamedTuple):
    """The bounds and the fixed sums on one tensor. Either may be missing.

    Attributes:
        axes: The dimensions that are summed.
        values: What the sums must be, flat and in float64.
        box: The bounds.
    """

    axes: SumAxes | None
    values: Tensor | None
    box: Box | None


class Projector:
    """Keeps some tensors on their constraints. It has no state that changes.

    Attributes:
        params: The tensors. Every list of tensors that a method takes is shaped like them.
        has_rows: Whether rows couple the entries, which must then share one step length.
        terms: What it enforces, if that is no more than bounds and sums on one tensor.
    """

    has_rows = False
    terms: Terms | None = None

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = tuple(params)

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        """Split a gradient into the part that the equalities allow, and the part that they forbid.

        Returns the allowed part, and a tensor with the norm of the forbidden one, or `None` if
        there are no rows. The gradient is in at least float32, and is left as it was. The next call
        may overwrite the result.
        """
        return list(gradients), None

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        """Move the parameters to the nearest feasible point. Call it under `torch.no_grad`.

        Args:
            velocities: The momentum, from which the part that is blocked is removed in place.
            direction: A direction whose unblocked part is only measured, as `Projected.allowed`.
            dual: The `Projected.dual` of the last call.
        """
        raise NotImplementedError

    def violation(self) -> Tensor:
        """The norm of all violations, in the units of the user's rows."""
        raise NotImplementedError

    @torch.no_grad()
    def start(self) -> list[Tensor] | None:
        """The nearest feasible point, for `move_to`, or `None` if the parameters are there.

        Leaving rounding alone lets an optimizer built on a loaded model resume bit for bit.
        """
        for p in self.params:
            require_finite("A constrained parameter", p)
        before = [p.clone() for p in self.params]
        inside = self.within_bounds()
        for _ in range(2):  # From a distant start, one pass leaves rounding of the start's size.
            self.project_()
        nearest = [p.clone() for p in self.params]
        self.move_to(before)
        size = joint_norm([widened(x) for x in before])
        moves = [widened(x).sub_(y) for x, y in zip(before, nearest, strict=True)]
        stored = _STORED_ROUNDINGS * max(torch.finfo(p.dtype).eps for p in self.params)
        rounding = max(stored, _COMPUTED_ROUNDINGS * torch.finfo(size.dtype).eps)
        return None if inside and joint_norm(moves) < rounding * size else nearest

    @torch.no_grad()
    def move_to(self, point: Sequence[Tensor]) -> None:
        """Write a point, such as the result of `start`, into the parameters."""
        for p, values in zip(self.params, point, strict=True):
            p.copy_(values)
        torch.clear_autocast_cache()

    def release_scratch(self) -> None:
        """Keep no memory of the tensors' size between calls, at some cost in time."""

    def within_bounds(self) -> bool:
        """Whether every entry is strictly inside its bounds, where there is room."""
        return True


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype of arithmetic on some tensors: the widest of theirs, and at least float32."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def scratch(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor | None:
    """Memory for a result that every step makes anew, or `None` if that is as cheap without.

    A CPU's allocator gives large blocks back to the system, and then pays for each page again.
    """
    large = device.type == "cpu" and math.prod(shape) >= _MANY_ENTRIES
    return torch.empty(tuple(shape), dtype=dtype, device=device) if large else None


def widened(tensor: Tensor) -> Tensor:
    """The tensor itself, or a float32 copy of one in half precision."""
    return tensor if tensor.element_size() >= 4 else tensor.float()


def joint_norm(tensors: Sequence[Tensor]) -> Tensor:
    """The norm of all the tensors' entries."""
    norms = [torch.linalg.vector_norm(t) for t in condensed(tensors)]
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms))


def condensed(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors with the same norms as these: a large one on a CPU is replaced by its norm.

    There, BLAS's inner product is several times faster than torch's norm.
    """
    result = list(tensors)
    for place, t in enumerate(result):
        large = t.numel() >= _ENTRIES_FOR_BLAS and t.is_cpu
        if large and t.dtype in _BLAS_DTYPES and t.is_contiguous():
            result[place] = t.view(-1).dot(t.view(-1)).sqrt_()
    return result
