"""Users' losses, as one tensor for each name."""

import functools
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence, ValuesView
from typing import Any

import torch
from torch import Tensor

from torch_ampd._autograd.group_values import GroupValues, is_pair, read_pair, read_vector
from torch_ampd._constraints.limit import Limit
from torch_ampd._utils.checks import MOST_OBJECTIVES, MOST_TASKS, require_few
from torch_ampd._utils.notices import warn

Losses = Tensor | Sequence[Any] | Mapping[Any, Any]

_PER_SAMPLE = "Are these the losses of single samples? Reduce each task's with .mean()."


class Named(dict[str, Tensor | None]):
    """A batch's losses by name: a scalar for each task, and a vector for each limit.

    The value is `None` where the user passed `None`.

    Attributes:
        indices: For each limit that `is_indexed`, the groups that its values belong to.
        unchecked: For each limit whose indices are on an accelerator, `GroupValues.unchecked`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.indices: dict[str, Tensor] = {}
        self.unchecked: dict[str, Tensor] = {}

    @staticmethod
    def of(losses: "Named | Tensor") -> "Named":
        """A result of `read_batch` by name. A vector of tasks is split into numbered scalars."""
        return read_losses(losses, {}, MOST_TASKS) if isinstance(losses, Tensor) else losses

    def add(self, name: str, entry: GroupValues | None) -> None:
        """Set a limit's entry."""
        self[name] = None if entry is None else entry.values
        if entry is not None and entry.indices is not None:
            self.indices[name] = entry.indices
        if entry is not None and entry.unchecked is not None:
            self.unchecked[name] = entry.unchecked


@functools.lru_cache(maxsize=8)
def numbered(count: int) -> tuple[str, ...]:
    """The names of tasks that come in a list or a vector."""
    return tuple(map(str, range(count)))


def read_batch(losses: Any, limits: Mapping[str, Limit]) -> Named | Tensor:
    """The losses of a training batch by name, with no wait for the device.

    A vector of tasks that needs a gradient is returned whole, since splitting it would cost a
    node of the graph for each task.
    """
    trained = isinstance(losses, Tensor) and losses.requires_grad and not losses.is_complex()
    whole = trained and losses.ndim == 1 and 0 < len(losses) <= MOST_TASKS
    if whole and not any(map(str.isdecimal, limits)):
        return losses
    return read_losses(losses, limits, MOST_TASKS, may_wait=False)


def read_losses(
    losses: Any, limits: Mapping[str, Limit], most: int = MOST_OBJECTIVES, *, may_wait: bool = True
) -> Named:
    """Check the user's losses and name them. At most `most` of them may be tasks.

    The names in `limits` are read as limits. No value is brought to the host, and the indices of a
    limit are only if the host `may_wait` for them.
    """
    if isinstance(losses, Tensor):
        if losses.ndim > 1:
            raise ValueError(
                f"A tensor of losses must be 1-D, one entry for each task, got shape "
                f"{tuple(losses.shape)}. Reduce it over the batch, for example with .mean(0)."
            )
        require_few("Tasks", losses.numel() - len(limits), _PER_SAMPLE, most)
        losses = losses.reshape(-1).unbind()
    if isinstance(losses, ValuesView):
        losses = list(losses)
    if not isinstance(losses, Mapping | list | tuple):
        raise TypeError(
            "losses must be a list, a dict by task name or a 1-D tensor, got "
            f"{reprlib.repr(losses)}. A closure must return its losses, and call no backward."
        )
    require_few("Tasks", len(losses) - len(limits), _PER_SAMPLE, most)
    items = losses.items() if isinstance(losses, Mapping) else enumerate(losses)
    named = Named()
    for key, loss in items:
        name = str(key)
        if name in limits:
            named.add(name, None if loss is None else _limit_values(limits[name], loss, may_wait))
        elif loss is None or (isinstance(loss, Tensor) and not loss.ndim and not loss.is_complex()):
            named[name] = loss
        else:
            named[name] = _task_loss(name, loss)
    if not named and not isinstance(losses, Mapping):
        raise ValueError("losses is empty. Give one loss for each task.")
    if len(named) < len(losses):
        raise ValueError(f"Task names must differ as text, got {reprlib.repr(list(losses))}.")
    return named


def warn_not_finite(tasks: Iterable[str]) -> None:
    """Report a step that was skipped."""
    warn(
        f"Skipped a step: the loss or gradient of task {' or '.join(map(repr, tasks))} is NaN or "
        "infinite. No parameter or optimizer state was changed. Look for log(0), sqrt(0) or an "
        "overflow. If missing labels are NaN, select the others before you take the loss."
    )


def warn_no_gradient() -> None:
    """Report losses that lead to no parameter."""
    warn(
        "No loss has a gradient with respect to this optimizer's parameters, so there is nothing "
        "to step on. Check for torch.no_grad(), .detach() or .item(), frozen parameters, and an "
        "optimizer built for another copy of the model."
    )


def _real(loss: Any, role: str, name: str) -> Tensor:
    """The loss as a real tensor. `role` and `name` say what it is, for the error."""
    if not isinstance(loss, Tensor) and isinstance(loss, numbers.Real):
        loss = torch.tensor(float(loss), dtype=torch.float64, device="cpu")
    if not isinstance(loss, Tensor) or loss.is_complex():
        raise TypeError(f"The {role} {name!r} must be a real tensor, got {reprlib.repr(loss)}.")
    return loss


def _limit_values(limit: Limit, entry: Any, may_wait: bool) -> GroupValues | None:
    if is_pair(entry):
        values = _real(entry[1], "values of limit", limit.name)
        return read_pair(limit, entry[0], values, may_wait=may_wait)
    return read_vector(limit, _real(entry, "value of limit", limit.name))


def _task_loss(name: str, entry: Any) -> Tensor:
    loss = _real(entry, "loss of task", name)
    if loss.numel() != 1:
        raise ValueError(
            f"The loss of task {name!r} must be a scalar, got shape {tuple(loss.shape)}. "
            "Reduce it, for example with .mean(). To limit it for each group, pass "
            f"Limit({name!r}, ...) in the optimizer's constraints."
        )
    return loss.reshape(()) if loss.ndim else loss
