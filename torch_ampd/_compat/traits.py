"""What can be told about another optimizer's step."""

import functools
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch.optim import Optimizer

# The attributes under which a wrapper keeps the optimizer that takes the steps. SAM has the second.
_INNER = ("optimizer", "base_optimizer")
# Those of torch's optimizers whose steps grow with the gradient.
_PROPORTIONAL = (torch.optim.SGD, torch.optim.ASGD, torch.optim.LBFGS)
# A trial is long enough to outlast a warm-up such as RAdam's. It compares gradients of two sizes.
_TRIAL_STEPS, _TRIAL_RATIO = 12, 100.0


def unwrapped(given: Any) -> list[Any]:
    """What the user gave, and then each optimizer inside the one before."""
    chain = [given]
    while inside := [
        inner
        for name in _INNER
        if hasattr(inner := getattr(chain[-1], name, None), "step")
        and not isinstance(inner, type)
        and inner not in chain
    ]:
        chain.append(inside[0])
    return chain


def searches_a_line(optimizer: Optimizer) -> bool:
    """Whether it compares the closure's values, as one that cannot step without a closure may."""
    return _requires_closure(optimizer.__class__.step) or isinstance(optimizer, torch.optim.LBFGS)


def is_adaptive(optimizer: Optimizer) -> bool:
    """Whether it divides by the gradient's size. A class that is not known is tried out."""
    optimizer = getattr(optimizer, "optim", optimizer)  # As in `ZeroRedundancyOptimizer`.
    if isinstance(optimizer, _PROPORTIONAL) or searches_a_line(optimizer):
        return False
    for kind in set(type(optimizer).__mro__) - {Optimizer}:
        if kind.__module__.startswith("torch.optim.") or "Adam" in kind.__name__:
            return True
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            short, long = (_trial_move(optimizer, size) for size in (1.0, _TRIAL_RATIO))
    except Exception:  # Taking it for SGD is the safe error: no factor then grows far.
        return False
    return long < _TRIAL_RATIO**0.5 * short


def learning_rates(groups: Sequence[dict[str, Any]]) -> list[float]:
    """Each group's rate, or 1 if its optimizer finds one by itself."""
    return [1.0 if group.get("lr") is None else float(group["lr"]) for group in groups]


def steady_gain(optimizers: Sequence[Optimizer]) -> float:
    """SGD's step for each unit of a gradient that stays the same. 0 beside other optimizers."""
    if not all(isinstance(optimizer, torch.optim.SGD) for optimizer in optimizers):
        return 0.0
    groups = [g for optimizer in optimizers for g in optimizer.param_groups if g["momentum"] < 1]
    pairs = zip(learning_rates(groups), groups, strict=True)
    return max((lr * (1 - g["dampening"]) / (1 - g["momentum"]) for lr, g in pairs), default=0.0)


@functools.lru_cache(maxsize=32)
def _requires_closure(step: Any) -> bool:
    closure = inspect.signature(step).parameters.get("closure")
    return closure is not None and closure.default is inspect.Parameter.empty


def _trial_move(optimizer: Optimizer, size: float) -> float:
    """How far a new optimizer of the same class moves a small matrix on gradients of this size."""
    device = optimizer.param_groups[0]["params"][0].device
    generator = torch.Generator().manual_seed(0)
    start, *gradients = torch.randn(1 + _TRIAL_STEPS, 4, 4, generator=generator, device="cpu")
    matrix = start.to(device, copy=True).requires_grad_()
    settings = optimizer.defaults | {"lr": 1e-3, "weight_decay": 0.0}
    kind: Any = type(optimizer)
    accepted = inspect.signature(kind).parameters
    twin = kind([matrix], **{k: x for k, x in settings.items() if k in accepted})
    getattr(twin, "train", lambda: None)()  # As a schedule-free one needs.
    for gradient in gradients:
        matrix.grad = size * gradient.to(device)
        twin.step()
    return (matrix.detach().cpu() - start).norm().item()
