"""The constraints under which another optimizer can reach the right point."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from torch_ampd._constraints.protocol import ActingOn, Constraint
from torch_ampd._parameters.flat_parameters import linked

# These step along the gradient or its momentum, with one step length for a whole tensor.
_EUCLIDEAN = (torch.optim.SGD, torch.optim.ASGD)
# A step of these can be turned, from their state, into one with a single step length.
_ADAM = (torch.optim.Adam, torch.optim.AdamW)
# These add any weight decay to the gradient, unless they are told to decouple it.
_DECAY_IN_GRADIENT = ("Adadelta", "Adagrad", "Adamax", "NAdam", "RAdam", "RMSprop")
# These give each entry a step length of its own, so clipping to bounds is the right projection.
_ENTRYWISE = (*_DECAY_IN_GRADIENT, "Adafactor", "Rprop", "SparseAdam")
# These libraries have low-precision forms of Adam, under names that contain "Adam".
_ADAM_LIBRARIES = ("bitsandbytes", "torchao")
# The wrappers of these frameworks pass a step on unchanged.
_FRAMEWORKS = ("accelerate", "lightning", "lightning_fabric", "pytorch_lightning")


def needs_one_step_length(group: dict[str, Any], optimizer: Optimizer, bounded: bool) -> bool:
    """Whether Adam needs one step length for a block with rows, which may be `bounded` too.

    Under equalities alone it is enough to take the forbidden part out of `.grad`, unless the
    optimizer then adds a weight decay to it.
    """
    return isinstance(optimizer, _ADAM) and (bounded or _decays_in_gradient(optimizer, group))


def has_inequalities(constraints: Sequence[Constraint]) -> bool:
    """Whether any of the constraints states bounds, or rows A x ≤ b."""
    systems = (c.linear_system() for c in constraints)
    return any(c.entry_bounds() for c in constraints) or any(s and s.inequality for s in systems)


def require_reachable(chain: Sequence[Any], constraints: Sequence[Constraint]) -> None:
    """Refuse constraints under which an optimizer would stop at a point that is not a solution.

    `chain` is what the user gave, and then each optimizer inside the one before.
    """
    optimizer = chain[-1]
    acting_on = ActingOn(constraints)
    for group in optimizer.param_groups:
        params = set(group["params"])
        on_group = acting_on(params)
        rows = [c for c in on_group if c.linear_system() is not None]
        for block in linked([p for c in on_group for p in c.params if p in params], rows):
            acting = acting_on(block)
            if reason := _obstacle(chain, group, acting):
                raise ValueError(
                    f"{type(chain[0]).__name__} cannot reach the right point under "
                    f"{' with '.join(map(str, acting))}: {reason}. Use AMPD for this model, or "
                    "give those tensors to an SGD or Adam of their own, and pass Balancer a list "
                    "of both optimizers."
                )


def _obstacle(chain: Sequence[Any], group: dict[str, Any], acting: Sequence[Constraint]) -> str:
    """Why a projection after each step would not do for the `acting` constraints, or ""."""
    *wrappers, optimizer = chain
    rows = any(c.linear_system() is not None for c in acting)
    # A schedule-free optimizer swaps its other iterate in when `eval` is called.
    if hasattr(optimizer, "eval") or any(
        _library(wrapper) not in _FRAMEWORKS for wrapper in wrappers
    ):
        return "it may keep a second copy of the parameters, which no projection reaches"
    if isinstance(optimizer, _EUCLIDEAN + _ADAM):
        return ""
    if rows and _is(optimizer, ["SparseAdam"]):
        return "rows make the gradient dense"
    if rows and has_inequalities(acting):
        return "rows with bounds, and inequalities, need one step length for all their entries"
    if rows:
        decays = _is(optimizer, _DECAY_IN_GRADIENT) and _decays_in_gradient(optimizer, group)
        return "its weight decay would push against the rows" if decays else ""
    low_precision = _library(optimizer) in _ADAM_LIBRARIES and "Adam" in type(optimizer).__name__
    if low_precision or _is(optimizer, _ENTRYWISE):
        return ""
    return "bounds need a step that is known to treat each entry on its own"


def _decays_in_gradient(optimizer: Optimizer, group: dict[str, Any]) -> bool:
    decoupled = isinstance(optimizer, torch.optim.AdamW) or group.get("decoupled_weight_decay")
    return bool(group.get("weight_decay")) and not decoupled


def _is(optimizer: Optimizer, names: Sequence[str]) -> bool:
    """Whether the optimizer is of a class of `torch.optim` with one of these names.

    Names are used because older releases of torch lack some of the classes.
    """
    return any(isinstance(optimizer, getattr(torch.optim, name, ())) for name in names)


def _library(optimizer: Any) -> str:
    return type(optimizer).__module__.partition(".")[0]
