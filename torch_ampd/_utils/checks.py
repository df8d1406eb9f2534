"""Checks and conversions of users' arguments."""

import math
import numbers
import reprlib
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

# The cap wherever the QP is always solved: its cost grows as the third or fourth power of its size.
MOST_OBJECTIVES = 512
# The cap of `AMPD` and `Balancer`, which weigh many tasks without the QP. More losses than this
# are probably those of single samples, passed by mistake.
MOST_TASKS = 4096


class SparseArray(Protocol):
    """A SciPy sparse matrix or array."""

    def tocoo(self) -> Any: ...


ArrayLike: TypeAlias = Tensor | npt.ArrayLike
MatrixLike: TypeAlias = ArrayLike | SparseArray


def number(
    name: str, value: Any, *, minimum: float = 0.0, strict: bool = False, finite: bool = True
) -> float:
    """Return `value` as a float that is at least `minimum`, or above it if `strict`.

    `name` is the argument's name, for the error. Infinity passes only if `finite` is false.
    """
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {reprlib.repr(value)}.")
    result = float(value)
    if not (result > minimum if strict else result >= minimum) or (finite and math.isinf(result)):
        kind = "a finite number" if finite else "a number"
        raise ValueError(
            f"{name} must be {kind} {'>' if strict else '>='} {minimum:g}, got {value}."
        )
    return result


def integer(name: str, value: Any, *, minimum: int = 1) -> int:
    """Return `value` as an int that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {reprlib.repr(value)}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}, got {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a bool."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {reprlib.repr(value)}.")
    return value


def require_mu_within(mu: float, L: float | None) -> None:
    """Refuse a strong convexity constant above the Lipschitz constant, if there is one."""
    if L is not None and mu > L:
        raise ValueError(f"mu must be at most L = {L:g}, got {mu:g}. Use 0 if unsure.")


def require_few(name: str, count: int, remedy: str, most: int = MOST_OBJECTIVES) -> None:
    """Refuse a `count` of tasks, objectives or points above `most`, and suggest the `remedy`."""
    if count > most:
        raise ValueError(f"{name} must number at most {most:,}, got {count:,}. {remedy}")


def real_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a floating tensor, which may share its memory.

    A floating tensor or array keeps its dtype. Lists, numbers and integer arrays become float64.
    """
    if not isinstance(value, Tensor):
        try:
            array = _numeric_array(value)
            shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
            value = torch.from_numpy(array if shareable else array.copy())
        except (TypeError, ValueError, RuntimeError, OverflowError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a rectangular list of real numbers, "
                f"got {reprlib.repr(value)}."
            ) from error
    if hasattr(value, "full_tensor"):  # A `DTensor` is gathered from all ranks.
        value = value.full_tensor()
    if value.is_complex():
        raise TypeError(f"{name} must be real, got dtype {value.dtype}.")
    return value if value.is_floating_point() else value.to(exact_device(value.device)).double()


def _numeric_array(value: Any) -> np.ndarray:
    """As `np.asarray`, but also for pandas' nullable dtypes, whose missing entries become NaN."""
    array = np.asarray(value)
    if array.dtype == object:
        if hasattr(value, "isna"):
            array = np.where(value.isna(), np.nan, array)
        if all(isinstance(entry, numbers.Real) for entry in array.flat):
            return array.astype(np.float64)
    return array


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinite entries."""
    # A finite sum proves every entry finite, and is much quicker to compute than a mask.
    if math.isfinite(values.sum().item()):
        return
    finite = values.isfinite()
    if not finite.all():
        raise ValueError(
            f"{name} must be finite, but holds {values[~finite][0].item()} "
            f"({int((~finite).sum())} of {values.numel()} entries). Replace or remove them."
        )


def exact_device(device: torch.device) -> torch.device:
    """Where float64 arithmetic for tensors on `device` runs: MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def exact(values: Tensor) -> Tensor:
    """Return `values` in float64, outside the autograd graph. May share their memory."""
    return values.detach().to(exact_device(values.device)).double()
