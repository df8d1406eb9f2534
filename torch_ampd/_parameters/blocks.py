"""The pieces that are measured and stepped one at a time: a tensor, or tensors tied by rows.

A *row* is one linear equality or inequality. A block's *direction* is its gradient, less the part
that its equalities forbid, as one tensor for each of its parameters.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ampd._autograd.passes import Gradients
from torch_ampd._compat import torch_private
from torch_ampd._constraints.projectors import Projector
from torch_ampd._constraints.projectors.base import condensed
from torch_ampd._constraints.projectors.stacked import StackedProjector, stacking_key
from torch_ampd._constraints.protocol import ActingOn, Constraint
from torch_ampd._parameters.flat_parameters import linked, signature
from torch_ampd._parameters.general_projector import make_projector
from torch_ampd._utils.checks import exact
from torch_ampd._utils.host import floats

# A gradient and its projection carry about this many roundings, so a smaller direction is noise.
_ROUNDINGS = 8

Groups = Sequence[dict[str, Any]]
# `cached(name, key, build)` gives the result of `build`, made again whenever `key` changes.
Cache = Callable[[str, Any, Callable[[], Any]], Any]


def params_of(groups: Groups) -> list[Tensor]:
    """The parameters of all the groups, in order."""
    return [p for group in groups for p in group["params"]]


def state_dtype(param: Tensor) -> torch.dtype:
    """The dtype of a parameter's state: that of its real entries, but at least float32."""
    return torch.promote_types(param.dtype.to_real(), torch.float32)


def entry_count(param: Tensor) -> int:
    """The number of its real entries. A complex number is two."""
    return param.numel() * (1 + param.is_complex())


def real_entries(tensor: Tensor) -> Tensor:
    """The tensor itself, or a complex one as pairs of real numbers."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class Tangent(list[Tensor]):
    """The direction of a block with rows, and what is known of its length.

    Attributes:
        normal: A tensor with the norm of the part that the equalities took away.
        norm: The direction's norm, once `read_norms` has read it.
    """

    def __init__(self, along: Iterable[Tensor], normal: Tensor | None) -> None:
        super().__init__(along)
        self.normal = normal
        self.norm: float | None = None


class ParameterBlock:
    """Some parameters, and the projector that keeps them feasible if they are constrained.

    Attributes:
        index: The position of its first parameter in the optimizer, by which it is known.
        group: The position of its parameter group.
        size: The number of its real entries.
        dtype: The dtype of its state and arithmetic, which is at least float32.
        has_rows: Whether rows couple its entries, which must then share one step length.
        bounded: Whether its projector is one of the in-place ones, with bounds.
        stack: The stack that it belongs to, if it is projected together with other blocks.
    """

    stack: "Stack | None" = None

    def __init__(
        self, index: int, group: int, params: Sequence[Tensor], projector: Projector | None
    ) -> None:
        self.index = index
        self.group = group
        self.params = params
        self.projector = projector
        self.size = sum(map(entry_count, params))
        self.dtype = max((state_dtype(p) for p in params), key=lambda dtype: dtype.itemsize)
        self.has_rows = projector is not None and projector.has_rows
        self.bounded = bool(projector and projector.terms and projector.terms.box)

    def direction(self, gradients: Gradients) -> list[Tensor]:
        """Its direction, dense and in `dtype`, from a gradient or `None` for each parameter.

        The result may share the gradients' memory.
        """
        tensors = [
            p.new_zeros(p.shape, dtype=self.dtype) if g is None else self._widened(g)
            for p, g in zip(self.params, gradients, strict=True)
        ]
        if self.projector is None or not self.has_rows:
            return tensors
        return Tangent(*self.projector.split(tensors))

    def project_(
        self, duals: dict[str, Tensor], velocities: Sequence[Tensor], direction: Sequence[Tensor]
    ) -> Tensor | None:
        """`Projector.project_`, with its warm start kept in `duals`.

        Returns the *allowed norm*: that of `direction`, less what bounds and inequalities block.
        """
        assert self.projector is not None
        result = self.projector.project_(velocities, direction, duals.pop(str(self.index), None))
        if result.dual is not None:
            duals[str(self.index)] = result.dual
        return result.allowed

    def _widened(self, gradient: Tensor) -> Tensor:
        gradient = real_entries(gradient.to_dense() if gradient.is_sparse else gradient)
        return gradient.to(self.dtype).contiguous() if self.has_rows else gradient.to(self.dtype)


class Stack(NamedTuple):
    """Blocks of one group, each of one tensor, that one projector serves together."""

    blocks: list[ParameterBlock]
    projector: StackedProjector


Directions = dict[ParameterBlock, list[Tensor]]
Norms = dict[ParameterBlock, float]


def make_blocks(
    groups: Groups,
    constraints: Sequence[Constraint],
    cached: Cache,
    projector_of: Callable[[Sequence[Tensor], Sequence[Constraint]], Projector] = make_projector,
) -> list[ParameterBlock]:
    """The blocks that can move, in the order of their first parameters.

    `projector_of` makes the projector of a constrained block, and `cached` keeps it between calls.
    """
    group_of = {p: i for i, group in enumerate(groups) for p in group["params"]}
    index_of = {p: i for i, p in enumerate(group_of)}
    constraints_on = ActingOn(constraints)

    def block_of(params: list[Tensor]) -> ParameterBlock:
        index = index_of[params[0]]
        projector = None
        if acting := constraints_on(params):
            name = f"projector {index}"
            projector = cached(name, signature(params), lambda: projector_of(params, acting))
        return ParameterBlock(index, group_of[params[0]], params, projector)

    blocks = [block_of(params) for params in linked(list(group_of), constraints)]
    stackable: dict[Hashable, dict[ParameterBlock, Projector]] = {}
    for block in blocks:
        if block.projector is None:
            continue
        key = stacking_key(block.projector)
        if key is not None:
            stackable.setdefault((block.group, key), {})[block] = block.projector
    for members in stackable.values():
        if len(members) > 1:
            stack = Stack(list(members), StackedProjector(list(members.values())))
            for block in members:
                block.stack = stack
    return blocks


def whole_stacks(blocks: Collection[ParameterBlock]) -> list[Stack]:
    """The stacks that have all their blocks among `blocks`."""
    stacks = [block.stack for block in blocks if block.stack and block is block.stack.blocks[0]]
    present = set(blocks)
    return [stack for stack in stacks if present.issuperset(stack.blocks)]


def project_(
    blocks: Collection[ParameterBlock],
    duals: dict[str, Tensor],
    velocities: Mapping[ParameterBlock, Sequence[Tensor]],
    directions: Mapping[ParameterBlock, Sequence[Tensor]],
) -> dict[ParameterBlock, Tensor]:
    """`ParameterBlock.project_` for constrained blocks, of which some may have no direction.

    Returns the allowed norms. In a stack, the first block has the norm of them all, and the others
    have zero.
    """
    allowed: dict[ParameterBlock, Tensor] = {}
    unstacked = dict.fromkeys(blocks)
    for members, projector in whole_stacks([b for b in blocks if b in directions or not b.bounded]):
        vectors = (
            [by_block[b][0] for b in members if b in by_block]
            for by_block in (velocities, directions)
        )
        norm = projector.project_(*vectors)
        if norm is not None:
            allowed |= dict.fromkeys(members, torch.zeros_like(norm)) | {members[0]: norm}
        for block in members:
            del unstacked[block]
    for block in unstacked:
        norm = block.project_(duals, velocities.get(block, ()), directions.get(block, ()))
        if norm is not None:
            allowed[block] = norm
    return allowed


def directions_of(
    blocks: Sequence[ParameterBlock],
    gradient: Callable[[Tensor], Tensor | None],
    *,
    keep_sparse: bool = False,
) -> Directions:
    """The direction of each block that has a gradient. `gradient(p)` gives p's, or `None`.

    Where there is no constraint the direction is the gradient itself, in any dtype and memory
    format. With `keep_sparse`, a sparse one there is given by its values.
    """
    directions = {}
    stacked = _split_together(blocks, gradient)
    for block in blocks:
        if block in stacked:
            directions[block] = stacked[block]
            continue
        if block.has_rows:
            gradients = [gradient(p) if p.requires_grad else None for p in block.params]
            if any(g is not None for g in gradients):
                directions[block] = block.direction(gradients)
            continue
        g = gradient(block.params[0])  # A block with no rows is one trainable tensor.
        if g is None:
            continue
        if g.is_sparse and keep_sparse and block.projector is None:
            directions[block] = [g.coalesce().values()]
        elif g.is_sparse or g.is_complex() or (block.projector and g.dtype is not block.dtype):
            directions[block] = block.direction([g])
        else:
            directions[block] = [g]
    return directions


def _split_together(
    blocks: Sequence[ParameterBlock], gradient: Callable[[Tensor], Tensor | None]
) -> Directions:
    """The directions of the stacks with rows whose tensors all have a dense gradient."""
    gradients = {b: gradient(b.params[0]) for b in blocks if b.stack and b.has_rows}
    dense = {block: g for block, g in gradients.items() if g is not None and not g.is_sparse}
    directions: Directions = {}
    for members, projector in whole_stacks(dense) if dense else ():
        parts = zip(members, projector.split([dense[block] for block in members]), strict=True)
        directions |= {block: Tangent([along], normal) for block, (along, normal) in parts}
    return directions


def read_norms(
    directions: Directions,
    extra: Sequence[Tensor] = (),
    whole_norms: Callable[[Norms, Norms], list[Norms]] | None = None,
) -> tuple[Norms, list[float]]:
    """Each direction's norm, and the entries of the tensors `extra`, in one transfer to the host.

    If the equalities forbid a whole gradient, the direction that is left is only rounding. Its norm
    is given as 0, and its entries must not be used. Where the tensors are a rank's slices,
    `whole_norms` turns their norms into those of the whole tensors.
    """
    tangents = {
        b: direction for b, direction in directions.items() if isinstance(direction, Tangent)
    }
    normals = {
        b: direction.normal for b, direction in tangents.items() if direction.normal is not None
    }
    tensors = [t for direction in directions.values() for t in direction] + list(normals.values())
    numbers = floats(torch_private.norms(condensed(tensors)), extra)
    lengths = numbers[: len(tensors)]
    extra_values = numbers[len(tensors) :]
    if math.inf in lengths:  # Perhaps only the squares overflowed, so try again in float64.
        lengths = [torch.linalg.vector_norm(exact(t)).item() for t in tensors]
    unread = iter(lengths)
    norms = {b: math.hypot(*islice(unread, len(direction))) for b, direction in directions.items()}
    removed = dict(zip(normals, unread, strict=True))
    if directions and whole_norms:
        norms, removed = whole_norms(norms, removed)
    for block, normal in removed.items():
        if norms[block] < _ROUNDINGS * torch.finfo(block.dtype).eps * normal < math.inf:
            norms[block] = 0.0
    for block, direction in tangents.items():
        direction.norm = norms[block]
    return norms, extra_values
