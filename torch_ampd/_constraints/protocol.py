"""What the optimizers ask of a constraint. They never look at its type or its fields."""

import reprlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_ampd._constraints.region import Block, Box, System

if TYPE_CHECKING:
    from torch_ampd._constraints.limit import Limit


class Constraint:
    """A constraint states any of three things: linear rows, bounds on entries, limits on losses.

    Attributes:
        params: The tensors that its rows and bounds are on. x is their entries, flattened and
            joined in order.
    """

    params: tuple[Tensor, ...] = ()
    _shapes: Sequence[torch.Size] = ()

    def __init__(self, params: Tensor | Iterable[Tensor]) -> None:
        self.params = _read_params(type(self).__name__, params)
        self._shapes = [p.shape for p in self.params]

    def linear_system(self) -> System | None:
        """Its rows, A x = b or A x ≤ b."""
        return None

    def factored_system(self) -> Block | None:
        """The same rows, if it has factored them already."""
        return None

    def entry_bounds(self) -> Mapping[Tensor, Box]:
        """The bounds on each tensor's entries."""
        return {}

    def loss_limits(self) -> Sequence["Limit"]:
        """Its limits on entries of the losses."""
        return ()

    def fingerprint(self) -> Tensor:
        """A float64 vector that changes with its rows and bounds.

        A checkpoint holds it, to tell whether it is being loaded under the same constraints.
        """
        parts = [torch.zeros(0, dtype=torch.float64, device="cpu")]
        system = self.linear_system()
        if system is not None:
            A, b = system.A, system.b
            vector = _test_vector(self._size).to(b.device)
            parts += [A @ vector if isinstance(A, Tensor) else A.split(vector).sum(-1), b]
        for box in self.entry_bounds().values():
            for side in box:
                pair = side.isfinite().double(), side.nan_to_num(posinf=0, neginf=0)
                parts.append(torch.stack(pair) @ _test_vector(len(side)))
        return torch.cat([part.cpu() for part in parts])

    def require_same_shapes(self) -> None:
        """Refuse tensors that have been resized since the constraint was stated."""
        if any(p.shape != shape for p, shape in zip(self.params, self._shapes, strict=False)):
            raise ValueError(
                f"{self} was stated on shapes {[tuple(shape) for shape in self._shapes]}, which "
                "have changed. Build the constraint and the optimizer again."
            )

    @property
    def _size(self) -> int:
        return sum(p.numel() for p in self.params)

    def __repr__(self) -> str:
        shapes = ", ".join(str(tuple(p.shape)) for p in self.params)
        return f"{type(self).__name__} on {shapes}"


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """Check an optimizer's `constraints` argument, which may also be one constraint or `None`."""
    if isinstance(constraints, Iterable):
        result = tuple(constraints)
    else:
        result = () if constraints is None else (constraints,)
    if not all(isinstance(c, Constraint) for c in result):
        raise TypeError(
            "constraints must be a list of Limit, LinearEquality, LinearInequality, FixedSum or "
            f"Bounds, got {reprlib.repr(constraints)}."
        )
    for i, c in enumerate(result):
        if c.linear_system() is None and not c.entry_bounds() and not c.loss_limits():
            raise TypeError(
                f"constraints[{i}], a {type(c).__name__}, states no rows, bounds or limits, so "
                "nothing would enforce it. Subclass LinearEquality, LinearInequality, FixedSum, "
                "Bounds or Limit."
            )
    names = [limit.name for limit in limits_of(result)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"constraints holds two limits on {repeated[0]!r}. Give one Limit both lower and upper."
        )
    return result


def limits_of(constraints: Iterable[Constraint]) -> list["Limit"]:
    """The limits on losses among some constraints."""
    return [limit for c in constraints for limit in c.loss_limits()]


class ActingOn:
    """An index from tensors to constraints. Call it with tensors to get theirs, in order."""

    def __init__(self, constraints: Iterable[Constraint]) -> None:
        self._constraints = list(constraints)
        self._places: dict[Tensor, list[int]] = {}
        for place, constraint in enumerate(self._constraints):
            for p in constraint.params:
                self._places.setdefault(p, []).append(place)

    def __call__(self, params: Iterable[Tensor]) -> list[Constraint]:
        places = {place for p in params for place in self._places.get(p, ())}
        return [self._constraints[place] for place in sorted(places)]


def systems_of(constraints: Iterable[Constraint]) -> dict[Constraint, System]:
    """The constraints that have rows, each with its rows."""
    return {c: system for c in constraints if (system := c.linear_system()) is not None}


def _test_vector(size: int) -> Tensor:
    """A fixed vector with irregular positive entries, so that a product with it shows changes."""
    return torch.arange(size, dtype=torch.float64, device="cpu").square().sin() + 2


def _read_params(owner: str, params: Any) -> tuple[Tensor, ...]:
    """Check the `params` of the constraint class named `owner`, and return them as a tuple."""
    several = isinstance(params, Iterable) and not isinstance(params, Tensor | set)
    tensors = tuple(params) if several else (params,)
    if not all(isinstance(p, Tensor) and p.dtype.is_floating_point for p in tensors):
        raise TypeError(
            f"{owner}: params must be a floating-point tensor or a list of them, such as "
            f"layer.weight, got {reprlib.repr(params)}."
        )
    if any(map(is_lazy, tensors)):
        raise ValueError(
            f"{owner}: params must have their shapes, but one belongs to a lazy module. Run the "
            "model once before stating the constraint."
        )
    if not any(p.numel() for p in tensors):
        raise ValueError(
            f"{owner}: params holds no entries. If it was a generator such as "
            "model.parameters(), it may have been used up: make a new one."
        )
    if len(set(tensors)) < len(tensors):
        raise ValueError(f"{owner}: params lists a tensor twice. List each one once.")
    return tensors
