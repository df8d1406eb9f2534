"""The pieces that are measured and stepped one at a time: a tensor, or tensors tied by rows."""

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

# The roundings in a gradient and in its projection.
_ROUNDINGS = 8

Groups = Sequence[dict[str, Any]]
# `cached(name, key, build)` gives the result of `build`, made again whenever `key` changes.
Cache = Callable[[str, Any, Callable[[], Any]], Any]


def params_of(groups: Groups) -> list[Tensor]:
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
    """The direction of a block with rows, and what is known of its length."""

    def __init__(self, along: Iterable[Tensor], normal: Tensor | None) -> None:
        super().__init__(along)
        self.normal = normal  # It has the norm of the part that the equalities took away.
        self.norm: float | None = None  # Known once `read_norms` has seen it.


class ParameterBlock:
    """Some parameters, and the projector that keeps them feasible if they are constrained.

    `index` is the position of the first parameter in the optimizer, and `group` its group's.
    `stack` is the one that it belongs to, if it is projected together with other blocks.
    """

    stack: "Stack | None" = None

    def __init__(
        self, index: int, group: int, params: Sequence[Tensor], projector: Projector | None
    ) -> None:
        self.index, self.group, self.params, self.projector = index, group, params, projector
        self.size = sum(map(entry_count, params))
        self.dtype = max((state_dtype(p) for p in params), key=lambda dtype: dtype.itemsize)
        # Rows couple the entries, which must then share one step length.
        self.has_rows = projector is not None and projector.has_rows
        self.bounded = bool(projector and projector.terms and projector.terms.box)

    def direction(self, gradients: Gradients) -> list[Tensor]:
        """Its parameters' gradients as the equalities allow them: dense, in at least float32.

        The result may share their memory.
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
        """`Projector.project_`, with its warm start kept in `duals`. Returns the allowed norm."""
        assert self.projector is not None
        found = self.projector.project_(velocities, direction, duals.pop(str(self.index), None))
        if found.dual is not None:
            duals[str(self.index)] = found.dual
        return found.allowed

    def _widened(self, gradient: Tensor) -> Tensor:
        gradient = real_entries(gradient.to_dense() if gradient.is_sparse else gradient)
        return gradient.to(self.dtype).contiguous() if self.has_rows else gradient.to(self.dtype)


class Stack(NamedTuple):
    """Blocks of one group, each of one tensor, that have one projector between them."""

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
    """The blocks that can move. `cached` keeps their projectors."""
    group = {p: i for i, own in enumerate(groups) for p in own["params"]}
    index = {p: i for i, p in enumerate(group)}
    acting = ActingOn(constraints)

    def block(params: list[Tensor]) -> ParameterBlock:
        first, projector = params[0], None
        if own := acting(params):
            name, key = f"projector {index[first]}", signature(params)
            projector = cached(name, key, lambda: projector_of(params, own))
        return ParameterBlock(index[first], group[first], params, projector)

    blocks = [block(params) for params in linked(list(group), constraints)]
    alike: dict[Hashable, dict[ParameterBlock, Projector]] = {}
    for own in blocks:
        if own.projector is not None and (key := stacking_key(own.projector)) is not None:
            alike.setdefault((own.group, key), {})[own] = own.projector
    for members in (members for members in alike.values() if len(members) > 1):
        stack = Stack(list(members), StackedProjector(list(members.values())))
        for own in members:
            own.stack = stack
    return blocks


def whole_stacks(blocks: Collection[ParameterBlock]) -> list[Stack]:
    """The stacks all of whose blocks are among these."""
    stacks = [block.stack for block in blocks if block.stack and block is block.stack.blocks[0]]
    present = set(blocks)
    return [stack for stack in stacks if present.issuperset(stack.blocks)]


def project_(
    blocks: Collection[ParameterBlock],
    duals: dict[str, Tensor],
    velocities: Mapping[ParameterBlock, Sequence[Tensor]],
    directions: Mapping[ParameterBlock, Sequence[Tensor]],
) -> dict[ParameterBlock, Tensor]:
    """`ParameterBlock.project_` for constrained blocks, of which some have no direction.

    Returns the allowed norms. A stack's first block has that of them all.
    """
    allowed: dict[ParameterBlock, Tensor] = {}
    left = dict.fromkeys(blocks)
    for members, projector in whole_stacks([b for b in blocks if b in directions or not b.bounded]):
        vectors = ([own[b][0] for b in members if b in own] for own in (velocities, directions))
        if (norm := projector.project_(*vectors)) is not None:
            allowed |= dict.fromkeys(members, torch.zeros_like(norm)) | {members[0]: norm}
        for block in members:
            del left[block]
    for block in left:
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
    """The direction of each block for which `gradient` gives some parameter one.

    Where there is no constraint it is the gradient itself, in any dtype and memory format. With
    `keep_sparse`, a sparse one there is given by its values.
    """
    directions, stacked = {}, _split_together(blocks, gradient)
    for block in blocks:
        if block in stacked:
            directions[block] = stacked[block]
        elif block.has_rows:
            found = [gradient(p) if p.requires_grad else None for p in block.params]
            if any(g is not None for g in found):
                directions[block] = block.direction(found)
        elif (g := gradient(block.params[0])) is None:  # It is one trainable tensor.
            continue
        elif g.is_sparse and keep_sparse and block.projector is None:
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
    found = {b: gradient(b.params[0]) for b in blocks if b.stack and b.has_rows}
    dense = {block: g for block, g in found.items() if g is not None and not g.is_sparse}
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
    """Each direction's norm and the entries of `extra`, in one transfer to the host.

    What is left of a gradient normal to the equalities is rounding, and has no scale. Its norm is
    given as 0, and its entries must not be used. Where the tensors are slices, `whole_norms` turns
    their norms into those of the whole tensors.
    """
    tangents = {b: own for b, own in directions.items() if isinstance(own, Tangent)}
    normals = {b: own.normal for b, own in tangents.items() if own.normal is not None}
    tensors = [t for own in directions.values() for t in own] + list(normals.values())
    numbers = floats(torch_private.norms(condensed(tensors)), extra)
    lengths, rest = numbers[: len(tensors)], numbers[len(tensors) :]
    if math.inf in lengths:  # Perhaps only the squares overflowed.
        lengths = [torch.linalg.vector_norm(exact(t)).item() for t in tensors]
    each = iter(lengths)
    norms = {b: math.hypot(*islice(each, len(own))) for b, own in directions.items()}
    removed = dict(zip(normals, each, strict=True))
    if directions and whole_norms:
        norms, removed = whole_norms(norms, removed)
    for block, normal in removed.items():
        if norms[block] < _ROUNDINGS * torch.finfo(block.dtype).eps * normal < math.inf:
            norms[block] = 0.0
    for block, own in tangents.items():
        own.norm = norms[block]
    return norms, rest
