"""Users' bounds, checked and put into one form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_ampd._constraints.region.labels import labels_of, warn_of_disorder
from torch_ampd._utils.checks import exact, real_tensor


class Box(NamedTuple):
    """Flat bounds `(n,)` in float64. A side with one value for all entries may be expanded."""

    lower: Tensor
    upper: Tensor


def read_bounds(lower: Any, upper: Any, shapes: Sequence[torch.Size]) -> list[Box]:
    """Check bounds on tensors of the given shapes, and return one box for each."""
    warn_of_disorder({"lower": labels_of(lower, 0), "upper": labels_of(upper, 0)})
    sides = read_side("lower", lower, shapes), read_side("upper", upper, shapes)
    boxes = [Box(low, high) for low, high in zip(*sides, strict=True)]
    for box in boxes:
        require_ordered(box)
    return boxes


def read_side(name: str, bound: Any, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """The side `name`, "lower" or "upper", as a flat float64 CPU tensor for each of the shapes.

    `None` leaves the side open, for all entries or for a single one.
    """
    opened = _fill_none(bound, -torch.inf if name == "lower" else torch.inf)
    values = exact(real_tensor(name, opened)).cpu().clone()
    sizes = [shape.numel() for shape in shapes]
    if values.numel() == 1:
        return [values.reshape(1).expand(size) for size in sizes]
    if values.shape == (sum(sizes),):
        return list(values.split(sizes))
    if all(broadcasts(values, shape) for shape in shapes):
        return [values.expand(shape).reshape(-1) for shape in shapes]
    raise ValueError(
        f"{name} must be a number, have shape ({sum(sizes)},), or broadcast to "
        f"{' and '.join(str(tuple(shape)) for shape in shapes)}, got shape {tuple(values.shape)}."
    )


def require_ordered(box: Box) -> None:
    """Refuse a box that contains no finite point."""
    empty = ~(box.lower <= box.upper) | (box.lower == torch.inf) | (box.upper == -torch.inf)
    if empty.any():
        i = int(empty.nonzero()[0])
        raise ValueError(
            f"Bounds must satisfy lower <= upper and hold a finite point, but entry {i} has lower "
            f"{box.lower[i]:g} and upper {box.upper[i]:g}, so the feasible set is empty. "
            "Use None or an infinity for an open side."
        )


def _fill_none(value: Any, filler: float) -> Any:
    """The value, which may be a nested list, with `filler` in place of each `None`."""
    if getattr(value, "dtype", None) == np.dtype(object):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_fill_none(entry, filler) for entry in value]
    return filler if value is None else value


def broadcasts(values: Tensor, shape: Sequence[int]) -> bool:
    """Whether `values` can be expanded to `shape`."""
    pairs = zip(reversed(values.shape), reversed(shape), strict=False)
    return values.ndim <= len(shape) and all(have in (1, want) for have, want in pairs)
