"""State that has some numbers for each group of a limit, and how it is stored."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt
import torch

Vector = npt.NDArray[np.float64]
Mask = npt.NDArray[np.bool_]
Self = TypeVar("Self", bound="Columns")

# Keeps a divisor from being 0. Its square is still a normal number.
TINY = 1e-100


@dataclass
class Columns:
    """Each field is a vector with an entry for each group. A new group's are all 0.

    The fields' names are a checkpoint's keys, and their order is that of a table's columns.
    """

    @classmethod
    def width(cls) -> int:
        return len(fields(cls))

    @classmethod
    def empty(cls: type[Self], groups: int) -> Self:
        return cls(*np.zeros((cls.width(), groups)))

    def columns(self) -> list[Vector]:
        return [getattr(self, field.name) for field in fields(self)]

    def saved(self) -> dict[str, Any]:
        return {field.name: torch.from_numpy(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def loaded(cls: type[Self], saved: dict[str, Any]) -> Self:
        return cls(*(saved[field.name].numpy() for field in fields(cls)))


def clip(values: Vector, low: Vector | float, high: Vector | float) -> Vector:
    """`np.clip`, at a third of its cost on short vectors."""
    return np.minimum(np.maximum(values, low), high)


def outside(values: Vector, sides: Vector) -> Vector:
    """How far each value lies outside its sides `(2, groups)`."""
    return np.abs(values - clip(values, *sides))


def nearer_side(values: Vector, sides: Vector) -> Vector:
    """The nearer of each value's sides `(2, groups)`, or 0 if both are open."""
    lower, upper = sides
    side = np.where(np.abs(values - lower) < np.abs(values - upper), lower, upper)
    return side * (np.abs(side) < 1 / TINY)
