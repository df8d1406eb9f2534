"""Users' losses, as one scalar for each named task."""

import math
import numbers
import reprlib
import warnings
from collections.abc import Iterable, Mapping, Sequence, ValuesView
from typing import Any

import torch
from torch import Tensor

from torch_ampd._core.checks import require_few

Losses = Tensor | Sequence[Tensor | float | None] | Mapping[str, Any]

_PER_SAMPLE = "Are these the losses of single samples? Reduce each task's with .mean()."


def read_losses(losses: Any) -> dict[str, Tensor | None]:
    """Name the losses. A task sits out, as `None`, if its loss is `None` or a finite constant."""
    if isinstance(losses, Tensor):
        if losses.ndim > 1:
            raise ValueError(
                f"A tensor of losses must be 1-D, one entry for each task, got shape "
                f"{tuple(losses.shape)}. Reduce it over the batch, for example with .mean(0)."
            )
        require_few("Tasks", losses.numel(), _PER_SAMPLE)
        with torch.enable_grad():
            losses = losses.reshape(-1).unbind()
    if isinstance(losses, ValuesView):
        losses = list(losses)
    if not isinstance(losses, Mapping | list | tuple):
        raise TypeError(
            "losses must be a list, a dict by task name or a 1-D tensor, got "
            f"{reprlib.repr(losses)}. A closure must return its losses, and call no backward."
        )
    require_few("Tasks", len(losses), _PER_SAMPLE)
    items = losses.items() if isinstance(losses, Mapping) else enumerate(losses)
    named = {str(name): _scalar(str(name), loss) for name, loss in items}
    if not named and not isinstance(losses, Mapping):
        raise ValueError("losses is empty. Give one loss for each task.")
    if len(named) < len(losses):
        raise ValueError(f"Task names must differ as text, got {reprlib.repr(list(losses))}.")
    return named


def warn_not_finite(tasks: Iterable[str]) -> None:
    """Report a step that was skipped."""
    warn(
        f"Skipped a step: the loss or gradient of task {' or '.join(map(repr, tasks))} is NaN or "
        "infinite. No parameter or optimizer state was changed."
    )


def warn_no_gradient() -> None:
    """Report losses that lead to no parameter."""
    warn(
        "No loss has a gradient with respect to this optimizer's parameters, so there is nothing "
        "to step on. Check for torch.no_grad(), .detach() or .item(), frozen parameters, and an "
        "optimizer built for another copy of the model."
    )


def warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _scalar(name: str, loss: Any) -> Tensor | None:
    if isinstance(loss, numbers.Real):
        loss = torch.tensor(float(loss))
    if loss is None:
        return None
    if not isinstance(loss, Tensor) or loss.is_complex():
        raise TypeError(
            f"The loss of task {name!r} must be a real tensor, got {reprlib.repr(loss)}."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss of task {name!r} must be a scalar, got shape {tuple(loss.shape)}. "
            "Reduce it, for example with .mean()."
        )
    return loss if loss.requires_grad or not math.isfinite(loss.item()) else None
