"""Users' nonlinear constraints, checked and stacked into one function with two sides."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_ampd._constraints.region import read_sides
from torch_ampd._utils.checks import exact_device
from torch_ampd._utils.notices import warn_of_argument

_USE_TORCH = (
    "Its gradient comes from autograd, so write it with torch operations: torch.sin for np.sin or "
    "math.sin, torch.stack for np.array or torch.tensor, and tensors for NumPy constants."
)
# SciPy's dicts mean fun(x) = 0 and fun(x) ≥ 0.
_SIDES_OF_TYPE = {"eq": (0.0, 0.0), "ineq": (0.0, torch.inf)}
_DICT_KEYS = {"type", "fun", "args", "jac"}


class NonlinearRows(NamedTuple):
    """lower ≤ fun(x) ≤ upper. Equal sides make an equality, and either or both may be infinite.

    Attributes:
        fun: Maps one point `(n,)`, in the dtype and on the device of x0, to `(k,)`. It is
            differentiable, and runs under `torch.vmap` if the user's functions do.
        lower: `(k,)` in float64, on the region's device.
        upper: `(k,)` in float64, on the region's device.
        names: What a message should call each row, such as "constraints[1], entry 0".
    """

    fun: Callable[[Tensor], Tensor]
    lower: Tensor
    upper: Tensor
    names: tuple[str, ...] = ()


def read_nonlinear(constraints: Mapping[str, Any], start: Tensor) -> NonlinearRows | None:
    """Stack named `NonlinearConstraint`s and dicts. Returns `None` if they have no values.

    Each function is called once at `start` `(n,)`, to check it and to count its values.
    """
    functions, sides, names = [], [], []
    for name, constraint in constraints.items():
        fun, args, lb, ub = _fields(name, constraint)
        function = _Function(name, fun, args, start)
        functions.append(function)
        sides.append(read_sides(name, lb, ub, function.size))
        if function.size == 1:
            names.append(name)
        else:
            names += [f"{name}, entry {i}" for i in range(function.size)]
    if not names:
        return None
    device = exact_device(start.device)
    lower, upper = (torch.cat(side).to(device) for side in zip(*sides, strict=True))
    return NonlinearRows(lambda x: torch.cat([f(x) for f in functions]), lower, upper, tuple(names))


def _fields(name: str, constraint: Any) -> tuple[Any, Sequence[Any], Any, Any]:
    """The function, its further arguments, and its lower and upper sides."""
    if not isinstance(constraint, Mapping):
        if np.any(getattr(constraint, "keep_feasible", False)):
            warn_of_argument(
                f"{name} has keep_feasible=True, which is ignored: functions may be called where "
                "a nonlinear constraint does not hold. Use bounds to stay in their domain."
            )
        return constraint.fun, (), constraint.lb, constraint.ub
    if not {"type", "fun"} <= constraint.keys() <= _DICT_KEYS:
        raise ValueError(
            f"{name} must have the keys 'type' and 'fun', and may have 'args' and 'jac', got "
            f"{reprlib.repr(list(constraint))}."
        )
    kind, args = constraint["type"], constraint.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in _SIDES_OF_TYPE:
        raise ValueError(
            f"{name}['type'] must be 'eq', for fun(x) == 0, or 'ineq', for fun(x) >= 0, got "
            f"{reprlib.repr(kind)}."
        )
    args = args if isinstance(args, tuple | list) else (args,)
    return constraint["fun"], args, *_SIDES_OF_TYPE[kind.lower()]


class _Function:
    """One constraint's function, which returns a flat tensor of `size` values."""

    def __init__(self, name: str, fun: Any, args: Sequence[Any], start: Tensor) -> None:
        if not callable(fun):
            raise TypeError(f"The fun of {name} must be a function, got {reprlib.repr(fun)}.")
        self._name, self._fun, self._args = name, fun, args
        with torch.inference_mode(False), torch.enable_grad():
            x = start.clone().requires_grad_()
            try:
                with _RefuseFloat():
                    returned = fun(x, *args)
            except (RuntimeError, TypeError) as error:
                raise TypeError(
                    f"The function of {name} failed on a torch tensor of shape {tuple(x.shape)} "
                    f"and dtype {x.dtype}, that of x0: {str(error).rstrip('.')}. {_USE_TORCH}"
                ) from error
            values = self._flatten(returned)
            self.size = len(values)
            if self.size and values.isfinite().all() and not _depends(values, x):
                raise TypeError(
                    f"The function of {name} returned values with no gradient with respect to x. "
                    + _USE_TORCH
                )

    def __call__(self, x: Tensor) -> Tensor:
        values = self._flatten(self._fun(x, *self._args))
        if len(values) != self.size:
            raise ValueError(
                f"The function of {self._name} must return as many values at every point, but "
                f"gave {self.size} and then {len(values)}."
            )
        return values

    def _flatten(self, returned: Any) -> Tensor:
        parts = returned if isinstance(returned, list | tuple) and returned else [returned]
        if not all(isinstance(part, Tensor) and part.is_floating_point() for part in parts):
            raise TypeError(
                f"The function of {self._name} must return a floating-point tensor or a list of "
                f"them, not a comparison or plain numbers, got {reprlib.repr(returned)}. "
                + _USE_TORCH
            )
        return torch.cat([part.reshape(-1) for part in parts])


class _RefuseFloat(TorchFunctionMode):
    """Catches `x[0] + math.sin(x[1])`, which runs but silently loses part of its gradient."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__float__ and args[0].requires_grad:
            raise TypeError(
                "a value that depends on x was turned into a Python float, which drops its "
                "gradient (to log a value, detach it first)"
            )
        return func(*args, **(kwargs or {}))


def _depends(values: Tensor, x: Tensor) -> bool:
    """Whether autograd links any of `values` to x."""
    if not values.requires_grad:
        return False
    # The graph may run through tensors that the function keeps between calls.
    (gradient,) = torch.autograd.grad(values.sum(), x, retain_graph=True, allow_unused=True)
    return gradient is not None
