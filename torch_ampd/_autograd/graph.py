"""What must be known of the autograd graph behind some losses."""

import contextlib
import functools
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_ampd._compat import torch_private
from torch_ampd._compat.torch_private import operation, operation_of

# Operations that pick, join or convert losses, without changing their values.
_MOVES = frozenset(
    [
        "Unbind",
        "Select",
        "Slice",
        "Stack",
        "Cat",
        "View",
        "Reshape",
        "Squeeze",
        "Unsqueeze",
        "ToCopy",
        "Clone",
        "_DDPSink",
    ]
)
# With these, all that may lie between a mean over the batch and the loss that is made from it.
_LOSS_ARITHMETIC = _MOVES | {"Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Abs"}
_FIRST = operator.itemgetter(0)


def nodes(losses: Iterable[Tensor], past: Callable[[Any], bool] | None = None) -> list[Any]:
    """Each node behind the losses once, going on only `past` the nodes that it accepts."""
    return behind([loss.grad_fn for loss in losses], past)


def behind(roots: list[Any], past: Callable[[Any], bool] | None = None) -> list[Any]:
    """The same, from some nodes on."""
    stack, seen = list(roots), {None: None}
    while stack:
        node = stack.pop()
        if node not in seen:
            seen[node] = None
            if past is None or past(node):
                stack += map(_FIRST, node.next_functions)
    return list(seen)[1:]


def leaf_nodes(roots: list[Any]) -> dict[Tensor, Any]:
    """The leaves behind some nodes, each with the node that would write its `.grad`."""
    return {node.variable: node for node in behind(roots) if hasattr(node, "variable")}


def leaves(losses: Sequence[Tensor]) -> list[Tensor]:
    """The tensors that `backward` on the losses would give a `.grad`."""
    own = [loss for loss in losses if loss.is_leaf and loss.requires_grad]
    return [*own, *leaf_nodes([loss.grad_fn for loss in losses])]


def reaches_no_parameter(root: Any, params: Collection[Tensor]) -> bool:
    """Whether the running pass through a node is for other tensors alone, such as the inputs."""
    if torch_private.is_full_pass():
        return False
    ends = leaf_nodes([root])
    # FSDP puts other tensors into the graph.
    own = (ends.keys() & set(params)) or {p for p in ends if isinstance(p, nn.Parameter)}
    return bool(own) and not any(torch_private.will_run(ends[p]) for p in own)


@contextlib.contextmanager
def side_passes(losses: Iterable[Tensor], params: Iterable[Tensor]) -> Iterator[None]:
    """A context in which `autograd.grad` can take the losses' gradients, as often as needed."""
    graph = nodes(losses)
    # Reentrant checkpoints hide their parameters from `autograd.grad`, sometimes silently.
    if any(operation(node) == "CheckpointFunction" for node in graph):
        raise ValueError(
            "Per-task gradients cannot pass through reentrant activation checkpointing. "
            "Call torch.utils.checkpoint.checkpoint with use_reentrant=False."
        )
    with torch_private.side_passes(graph), without_autocast(params):
        yield


def without_autocast(params: Iterable[Tensor]) -> contextlib.AbstractContextManager[Any]:
    """A context in which autocast is off on the parameters' devices."""
    if not torch_private.any_autocast():
        return contextlib.nullcontext()
    stack = contextlib.ExitStack()
    for kind in {"cpu", *(p.device.type for p in params)}:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def silence_empty_means(losses: Iterable[Tensor], values: Tensor) -> None:
    """Give a masked mean over no labels, 0 / 0, the zero gradient that torch's own means have.

    `values` holds the losses' values. Nothing changes unless one of them is NaN, and that is
    decided on the device.
    """
    found = nodes(losses, lambda node: operation_of(node.__class__) in _LOSS_ARITHMETIC)
    if divisions := [node for node in found if operation_of(node.__class__) == "Div"]:
        hook = functools.partial(_drop_division_by_zero, values.isnan().any())
        for node in divisions:
            node.register_hook(hook)


def common_factor(losses: Iterable[Tensor]) -> Tensor | None:
    """The one float32 scalar that all the losses were multiplied by, as `GradScaler.scale` does."""

    def scale(node: Any) -> Tensor | None:
        factor = torch_private.constant_factor(node)
        plain = factor is not None and factor.ndim == 0 and factor.dtype == torch.float32
        return factor if plain else None

    def passes(node: Any) -> bool:
        return operation(node) in _MOVES | {"Mul", "Div"} and scale(node) is None

    factors = [scale(node) for node in nodes(losses, passes) if not passes(node)]
    first = factors[0] if factors else None
    return first.clone() if first is not None and all(f is first for f in factors) else None


def _drop_division_by_zero(
    empty: Tensor, results: tuple[Tensor | None, ...], given: tuple[Tensor | None, ...]
) -> tuple[Tensor | None, ...]:
    if given[0] is None:
        return results
    blamed = empty.to(given[0].device) & given[0].isfinite().all()
    return tuple(g if g is None else g.masked_fill(blamed & ~g.isfinite(), 0) for g in results)
