"""Which graphs can be differentiated again and again, with no effect but the gradients.

Fused kernels overwrite what they saved, reversible layers and reentrant checkpoints write `.grad`
themselves, selective checkpoints use up their cache, and some layers communicate. None of them
says so. A graph therefore counts as repeatable only if every node is of a kind that is known to be.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torch_ampd._autograd import graph, torch_private
from torch_ampd._autograd.pure_backward import is_pure

# The custom functions that `torch_private` knows how to repeat: the compiler's, DDP's and FSDP's.
_KNOWN_MODULES = (
    "torch._functorch._aot_autograd",
    "torch.nn.parallel.distributed",
    "torch.distributed.fsdp._fully_shard",
    "torch_ampd.",
)


def repeatable(losses: Iterable[Tensor]) -> bool:
    """Whether the graph behind the losses bears side passes. It cannot see hooks on tensors."""
    return all(map(_repeats, graph.nodes(losses)))


def opaque(losses: Iterable[Tensor]) -> bool:
    """Whether some node behind the losses runs code that may do anything, even write `.grad`."""
    return not all(map(_is_known, graph.nodes(losses)))


def _repeats(node: Any) -> bool:
    if not _is_known(node):
        return False
    hooks = torch_private.unpack_hooks(node)
    # A compiled pass may overwrite its saved tensors, which hooks leave no way to protect.
    compiled = torch_private.operation(node) == "CompiledFunction"
    return not (hooks and compiled) and all(map(torch_private.unpacks_again, hooks))


def _is_known(node: Any) -> bool:
    if torch_private.is_built_in(node):
        return True
    function = torch_private.custom_function(node)  # One that is written in C++ has none.
    return function is not None and (
        function.__module__.startswith(_KNOWN_MODULES) or is_pure(function.backward, node)
    )
