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
# The steps of these optimizers grow in proportion to the gradient.
_PROPORTIONAL = (torch.optim.SGD, torch.optim.ASGD, torch.optim.LBFGS)
# The trial of an unknown optimizer is long enough to outlast a warm-up such as RAdam's.
_TRIAL_STEPS = 12
# The trial is run twice, the second time on gradients that are this many times as large.
_TRIAL_RATIO = 100.0


def unwrapped(optimizer: Any) -> list[Any]:
    """The optimizer or wrapper that the user gave, and then each one inside the one before."""
    chain = [optimizer]
    while True:
        for name in _INNER:
            inner = getattr(chain[-1], name, None)
            if hasattr(inner, "step") and not isinstance(inner, type) and inner not in chain:
                chain.append(inner)
                break
        else:
            return chain


def searches_a_line(optimizer: Optimizer) -> bool:
    """Whether it may compare the closure's values: it is LBFGS, or its step needs a closure."""
    return _requires_closure(optimizer.__class__.step) or isinstance(optimizer, torch.optim.LBFGS)


def is_adaptive(optimizer: Optimizer) -> bool:
    """Whether its step divides by the gradient's size. An unknown class is run on a toy problem."""
    optimizer = getattr(optimizer, "optim", optimizer)  # `ZeroRedundancyOptimizer` wraps one so.
    if isinstance(optimizer, _PROPORTIONAL) or searches_a_line(optimizer):
        return False
    for kind in set(type(optimizer).__mro__) - {Optimizer}:
        if kind.__module__.startswith("torch.optim.") or "Adam" in kind.__name__:
            return True
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            short, long = (_trial_move(optimizer, size) for size in (1.0, _TRIAL_RATIO))
    except Exception:  # Mistaking it for SGD is the safer error, since no factor then grows far.
        return False
    # The ratio of the moves is near 1 if it adapts, and near `_TRIAL_RATIO` if it does not.
    return long < _TRIAL_RATIO**0.5 * short


def learning_rates(groups: Sequence[dict[str, Any]]) -> list[float]:
    """Each group's rate, or 1 if its optimizer finds one by itself."""
    return [1.0 if group.get("lr") is None else float(group["lr"]) for group in groups]


def steady_gain(optimizers: Sequence[Optimizer]) -> float:
    """The largest step of SGD for each unit of a constant gradient, with momentum built up.

    It is 0 unless all the optimizers are SGD.
    """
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
    getattr(twin, "train", lambda: None)()  # A schedule-free optimizer steps only in train mode.
    for gradient in gradients:
        matrix.grad = size * gradient.to(device)
        twin.step()
    return (matrix.detach().cpu() - start).norm().item()
