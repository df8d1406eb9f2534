"""Backward passes, one for each task, and what they need to know of the autograd graph."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

Gradients = list[Tensor | None]

# The nodes that take single losses out of a tensor of them.
_INDEXING = ("UnbindBackward", "SelectBackward")


def backward_passes(
    passes: Sequence[Sequence[tuple[Tensor, float]]], params: Sequence[Tensor]
) -> Iterator[Gradients]:
    """For each pass, the dense gradients of its weighted losses. Frees the graphs at the end."""
    passes = [[term for term in terms if term[0].requires_grad and params] for terms in passes]
    last = max((i for i, terms in enumerate(passes) if terms), default=0)
    for i, terms in enumerate(passes):
        yield _gradients(terms, params, retain=i < last) if terms else [None] * len(params)
    _walk((loss for terms in passes[:last] for loss, _ in terms), _release)


def dense(gradient: Tensor | None) -> Tensor | None:
    """A gradient with a sparse layout as an ordinary tensor."""
    return gradient.to_dense() if gradient is not None and gradient.is_sparse else gradient


def refuse_reentrant_checkpoints(losses: Iterable[Tensor]) -> None:
    """Reentrant checkpoints hide their parameters from `autograd.grad`, sometimes silently."""

    def visit(node: Any) -> bool:
        if type(node).__name__ == "CheckpointFunctionBackward":
            raise ValueError(
                "Per-task gradients cannot pass through reentrant activation checkpointing. "
                "Call torch.utils.checkpoint.checkpoint with use_reentrant=False."
            )
        return True

    _walk(losses, visit)


def allow_repeated_compiled_backward() -> None:
    """Stop `torch.compile` from overwriting saved tensors, which a second pass still needs."""
    from torch._dynamo.utils import counters
    from torch._functorch import config

    if config.donated_buffer:
        config.donated_buffer = False
        if counters["aot_autograd"]:  # Code compiled so far would overwrite them, now unchecked.
            torch.compiler.reset()


def common_factor(losses: Any) -> Tensor | None:
    """The tensor that `GradScaler.scale` has multiplied these losses by, if they look that way."""
    values = [losses] if isinstance(losses, Tensor) else losses
    values = values.values() if hasattr(values, "values") else values
    nodes = [loss.grad_fn for loss in values if isinstance(loss, Tensor) and loss.requires_grad]
    while nodes and all(type(node).__name__.startswith(_INDEXING) for node in nodes):
        nodes = [node.next_functions[0][0] for node in nodes if node is not None]
    if not nodes or any(type(node).__name__ != "MulBackward0" for node in nodes):
        return None
    factors = [getattr(node, "_saved_other", None) for node in nodes]
    first = factors[0]
    if first is None or first.ndim or first.requires_grad or first.dtype != torch.float32:
        return None
    return first.clone() if all(factor is first for factor in factors) else None


def without_autocast(params: Iterable[Tensor]) -> contextlib.ExitStack:
    """A context in which autocast is off on the parameters' devices."""
    stack = contextlib.ExitStack()
    if not torch._C._is_any_autocast_enabled():
        return stack
    for kind in {"cpu", *(p.device.type for p in params)}:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def _gradients(
    terms: Sequence[tuple[Tensor, float]], params: Sequence[Tensor], retain: bool
) -> Gradients:
    outputs = [loss for loss, _ in terms]
    seeds = [torch.full_like(loss, weight) for loss, weight in terms]
    try:
        found = torch.autograd.grad(outputs, params, seeds, retain_graph=retain, allow_unused=True)
    except RuntimeError as error:
        if "second time" in str(error):
            error.add_note(
                "The optimizer differentiates the losses itself: do not call .backward() on them, "
                "also not in a closure, and compute them afresh each time."
            )
        raise
    return [dense(g) for g in found]


def _walk(losses: Iterable[Tensor], visit: Any) -> None:
    """Call `visit` on the graph's nodes, going past those for which it returns true."""
    stack: list[Any] = [loss.grad_fn for loss in losses]
    seen = {None}
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            if visit(node):
                stack.extend(child for child, _ in node.next_functions)


def _release(node: Any) -> bool:
    """Drop the tensors saved by a node that the last pass did not reach, such as a task's head."""
    # Raises for a node that is freed already, or whose tensors the user's own hooks manage.
    try:
        for name in _saved_names(type(node)):  # type: ignore[arg-type]
            saved = getattr(node, name)
            for tensor in saved if isinstance(saved, tuple) else (saved,):
                if tensor is not None and tensor.data is not None:
                    tensor.register_hooks(lambda _: None, _already_freed)
    except RuntimeError:
        return False
    return True


@functools.lru_cache(maxsize=1024)
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def _already_freed(_: None) -> Tensor:
    raise RuntimeError(
        "Trying to backward through the graph a second time: the optimizer freed it after its "
        "last pass. Compute the losses again."
    )
