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
# Only these operations may lie between a mean over the batch and the loss that is made from it.
_LOSS_ARITHMETIC = _MOVES | {"Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Abs"}
# An entry of `next_functions` is a pair of a node and the number of its input.
_NODE_OF_EDGE = operator.itemgetter(0)


def nodes(losses: Iterable[Tensor], past: Callable[[Any], bool] | None = None) -> list[Any]:
    """Each node behind the losses, once. If `past` is given, the search stops where it is false."""
    return behind([loss.grad_fn for loss in losses], past)


def behind(roots: list[Any], past: Callable[[Any], bool] | None = None) -> list[Any]:
    """Each node behind the nodes `roots`, once and with the roots. `past` is as in `nodes`."""
    stack = list(roots)
    seen = {None: None}  # An ordered set. `None` is the node of an input that has no gradient.
    while stack:
        node = stack.pop()
        if node not in seen:
            seen[node] = None
            if past is None or past(node):
                stack += map(_NODE_OF_EDGE, node.next_functions)
    return list(seen)[1:]


def leaf_nodes(roots: list[Any]) -> dict[Tensor, Any]:
    """The leaves behind some nodes, each with the node that would write its `.grad`."""
    return {node.variable: node for node in behind(roots) if hasattr(node, "variable")}


def leaves(losses: Sequence[Tensor]) -> list[Tensor]:
    """The tensors that `backward` on the losses would give a `.grad`."""
    leaf_losses = [loss for loss in losses if loss.is_leaf and loss.requires_grad]
    return [*leaf_losses, *leaf_nodes([loss.grad_fn for loss in losses])]


def reaches_no_parameter(root: Any, params: Collection[Tensor]) -> bool:
    """Whether the running pass through `root` is for other tensors alone, such as the inputs."""
    if torch_private.is_full_pass():
        return False
    node_of = leaf_nodes([root])
    trained = node_of.keys() & set(params)
    if not trained:  # Under FSDP the graph holds gathered parameters, not the optimizer's own.
        trained = {p for p in node_of if isinstance(p, nn.Parameter)}
    return bool(trained) and not any(torch_private.will_run(node_of[p]) for p in trained)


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
    arithmetic = nodes(losses, lambda node: operation_of(node.__class__) in _LOSS_ARITHMETIC)
    if divisions := [node for node in arithmetic if operation_of(node.__class__) == "Div"]:
        hook = functools.partial(_drop_division_by_zero, values.isnan().any())
        for node in divisions:
            node.register_hook(hook)


def common_factor(losses: Iterable[Tensor]) -> Tensor | None:
    """The float32 scalar that all the losses were multiplied by, as by `GradScaler.scale`.

    Returns a copy of it, or `None` if there is no one such tensor.
    """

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
    any_loss_is_nan: Tensor,
    input_gradients: tuple[Tensor | None, ...],
    output_gradients: tuple[Tensor | None, ...],
) -> tuple[Tensor | None, ...]:
    """A hook on a division: zero the gradients that it alone made infinite or NaN.

    It acts only if a loss is NaN and the gradient that reached the division was finite.
    """
    if output_gradients[0] is None:
        return input_gradients
    blamed = any_loss_is_nan.to(output_gradients[0].device) & output_gradients[0].isfinite().all()
    return tuple(
        g if g is None else g.masked_fill(blamed & ~g.isfinite(), 0) for g in input_gradients
    )
