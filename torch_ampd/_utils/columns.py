"""State that has some numbers for each task, or each group of a limit, and how it is stored."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt
import torch

Vector = npt.NDArray[np.float64]
Indices = npt.NDArray[np.int64]
Mask = npt.NDArray[np.bool_]
Self = TypeVar("Self", bound="Columns")

# Keeps a divisor from being 0. Its square is still a normal number.
TINY = 1e-100


@dataclass
class Columns:
    """Each field is a vector with an entry for each task or group. A new one's are all 0.

    The fields' names are a checkpoint's keys, and their order is that of a table's columns.
    """

    @classmethod
    def width(cls) -> int:
        return len(fields(cls))

    @classmethod
    def empty(cls: type[Self], groups: int) -> Self:
        return cls(*np.zeros((cls.width(), groups)))

    def columns(self) -> list[Vector]:
        return list(vars(self).values())

    def select(self: Self, places: Indices) -> Self:
        return type(self)(*np.array(self.columns())[:, places])

    def widened(self: Self, count: int) -> Self:
        """The same with new entries at the end, up to this many."""
        if len(self.columns()[0]) == count:
            return self
        rows = np.zeros((self.width(), count))
        rows[:, : len(self.columns()[0])] = self.columns()
        return type(self)(*rows)

    def saved(self) -> dict[str, Any]:
        return {field.name: torch.from_numpy(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def loaded(cls: type[Self], saved: dict[str, Any]) -> Self:
        return cls(*(saved[field.name].numpy() for field in fields(cls)))


def clip(values: Vector, low: Vector | float, high: Vector | float) -> Vector:
    """`np.clip`, at a third of its cost on short vectors."""
    return np.minimum(np.maximum(values, low), high)
