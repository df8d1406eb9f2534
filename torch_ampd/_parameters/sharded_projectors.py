"""Constraints on sharded parameters, enforced by the projectors of whole ones.

Bounds, and sums within a slice, need nothing of other ranks. Sums across the slices add up their
parts. For any other rows, every rank gathers the tensors and projects them whole.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_ampd._constraints.projectors import Projected, Projector, SumProjector, choose_projector
from torch_ampd._constraints.protocol import Constraint
from torch_ampd._constraints.region import Block, Box, System
from torch_ampd._constraints.region.sum_axes import SumAxes
from torch_ampd._parameters.general_projector import make_projector
from torch_ampd._parameters.shards import Shard


class ShardProjector(Projector):
    """Keeps a rank's slices on their constraints, through an inner projector.

    The norms that it returns are this rank's parts: their squares add up to that of the whole.

    Attributes:
        whole_violation: The violation over all ranks. The layout sets it in each step, so that
            `violation` need not communicate and one rank alone can ask for it.
    """

    def __init__(self, shards: Sequence[Shard], inner: Projector, repeats: int = 1) -> None:
        """`repeats` is the number of ranks on which `inner` finds the very same norms."""
        super().__init__([shard.local for shard in shards])
        self._shards = shards
        self._inner = inner
        self._share = 1 / math.sqrt(repeats)
        self.has_rows = inner.has_rows
        self.whole_violation = torch.full((), math.nan, device="cpu")

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        along, normal = self._inner.split(gradients)
        return along, self._part(normal)

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        """As in `Projector`, with no dual: slices' duals differ, and a checkpoint has only one."""
        return Projected(allowed=self._inner.project_(velocities, direction).allowed)

    def local_violation(self) -> Tensor:
        """This rank's part of the violation."""
        return self._share * self._inner.violation()

    def violation(self) -> Tensor:
        return self.whole_violation

    def start(self) -> list[Tensor] | None:
        return self._inner.start()

    def release_scratch(self) -> None:
        self._inner.release_scratch()

    def _part(self, norm: Tensor | None) -> Tensor | None:
        """This rank's part of a norm that several ranks have found alike."""
        return norm if norm is None or self._share == 1 else self._share * norm


def shard_projector(shards: Sequence[Shard], constraints: Sequence[Constraint]) -> ShardProjector:
    """The projector that communicates least. Every rank chooses the same kind."""
    params = {shard.param for shard in shards}
    acting = [c for c in constraints if not params.isdisjoint(c.params)]
    for c in acting:
        c.require_same_shapes()
    # These stand-ins have the shapes of the whole parameters, but the memory of one entry each.
    blank = {s.param: s.local.new_zeros(()).expand(s.param.shape) for s in shards}
    for param, tensor in blank.items():
        tensor.requires_grad_(param.requires_grad)
    whole = choose_projector(list(blank.values()), [_Restated(c, blank) for c in acting])
    shard = shards[0]
    across = isinstance(whole, SumProjector) and shard.pieces > 1 and shard.dim in whole.axes.dims
    if whole is None or (across and type(whole) is not SumProjector):
        return _Gathering(shards, acting)
    if across:
        (system,) = filter(None, (c.linear_system() for c in acting))
        return ShardProjector(shards, _SumsAcross(shard, system), shard.pieces)
    if not shard.local.numel():
        return ShardProjector(shards, _Empty([shard.local], whole.has_rows))
    return ShardProjector(
        shards, make_projector([shard.local], [_Sliced(c, shard) for c in acting])
    )


class _Gathering(ShardProjector):
    """Projects copies of the whole tensors, of which every rank keeps one."""

    def __init__(self, shards: Sequence[Shard], constraints: Sequence[Constraint]) -> None:
        copies = {s.param: s.gather(s.local).clone() for s in shards}
        for param, copy in copies.items():
            copy.requires_grad_(param.requires_grad)
        inner = make_projector(list(copies.values()), [_Restated(c, copies) for c in constraints])
        super().__init__(shards, inner, shards[0].pieces)

    def split(self, gradients: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        along, normal = super().split(self._gathered(gradients))
        return [part.contiguous() for part in self._sliced(along)], normal

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        self._refresh()
        whole = self._gathered(velocities)
        result = self._inner.project_(whole, self._gathered(direction), dual)
        self.move_to(self._inner.params)
        for velocity, part in zip(velocities, self._sliced(whole), strict=True):
            velocity.copy_(part)
        return result._replace(allowed=self._part(result.allowed))

    def start(self) -> list[Tensor] | None:
        self._refresh()
        return super().start()

    @torch.no_grad()
    def move_to(self, point: Sequence[Tensor]) -> None:
        """Move to a point given as whole tensors, rounded as the inner projector rounds it."""
        if point is not self._inner.params:
            self._inner.move_to(point)
        super().move_to(self._sliced(self._inner.params))

    @torch.no_grad()
    def _refresh(self) -> None:
        """Bring the whole copies up to date with every rank's slices."""
        for copy, values in zip(self._inner.params, self._gathered(self.params), strict=True):
            copy.copy_(values)

    def _gathered(self, slices: Sequence[Tensor]) -> list[Tensor]:
        return [shard.gather(x) for shard, x in zip(self._shards, slices, strict=False)]

    def _sliced(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [shard.cut(x) for shard, x in zip(self._shards, tensors, strict=False)]


class _SumsAcross(SumProjector):
    """Keeps sums that run along the dimension that is cut, by adding up the ranks' parts."""

    def __init__(self, shard: Shard, system: System) -> None:
        assert isinstance(system.A, SumAxes)
        super().__init__(shard.local, system.A, system.b)
        self._shard = shard

    def sum(self, x: Tensor, dims: tuple[int, ...]) -> Tensor:
        return self._shard.total(super().sum(x, dims))


class _Empty(Projector):
    """The projector of a rank whose slice has no entries."""

    def __init__(self, params: Sequence[Tensor], has_rows: bool) -> None:
        super().__init__(params)
        self.has_rows = has_rows

    def project_(
        self,
        velocities: Sequence[Tensor] = (),
        direction: Sequence[Tensor] = (),
        dual: Tensor | None = None,
    ) -> Projected:
        return Projected()

    def violation(self) -> Tensor:
        return self.params[0].new_zeros(())


class _Restated(Constraint):
    """A constraint's rows and bounds, on tensors that stand in for some of its own."""

    def __init__(self, constraint: Constraint, tensors: Mapping[Tensor, Tensor]) -> None:
        self.params = tuple(tensors[p] for p in constraint.params if p in tensors)
        self._system = constraint.linear_system()
        self._block = constraint.factored_system()
        self._boxes = {
            tensors[p]: box for p, box in constraint.entry_bounds().items() if p in tensors
        }

    def linear_system(self) -> System | None:
        return self._system

    def factored_system(self) -> Block | None:
        return self._block

    def entry_bounds(self) -> Mapping[Tensor, Box]:
        return self._boxes


class _Sliced(_Restated):
    """The bounds and the sums that lie within a rank's slice."""

    def __init__(self, constraint: Constraint, shard: Shard) -> None:
        super().__init__(constraint, {shard.param: shard.local})
        for local, box in self._boxes.items():
            sides = (shard.cut(side.view(shard.param.shape)).reshape(-1) for side in box)
            self._boxes[local] = Box(*sides)
        system = self._system
        if system is not None and shard.pieces > 1:
            axes = system.A
            assert isinstance(axes, SumAxes)
            dim = shard.dim - sum(summed < shard.dim for summed in axes.dims)
            values = shard.cut(system.b.view(axes.kept), dim).reshape(-1)
            self._system = system._replace(A=SumAxes(tuple(shard.local.shape), axes.dims), b=values)
