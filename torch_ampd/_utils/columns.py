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

# The floor that keeps a divisor from being 0. Its square is still a normal float64 number.
TINY = 1e-100


@dataclass
class Columns:
    """A table in which each field is a vector, with an entry for each task or group.

    The entries of a new task or group are all 0. The fields' names are a checkpoint's keys, and
    their order is that of the table's columns, so a subclass must change neither.
    """

    @classmethod
    def width(cls) -> int:
        """The number of columns."""
        return len(fields(cls))

    @classmethod
    def empty(cls: type[Self], groups: int) -> Self:
        """A table of zeros for this many tasks or groups."""
        return cls(*np.zeros((cls.width(), groups)))

    def columns(self) -> list[Vector]:
        """The fields' vectors themselves, in order."""
        return list(vars(self).values())

    def select(self: Self, places: Indices) -> Self:
        """A new table with the entries at these indices."""
        return type(self)(*np.array(self.columns())[:, places])

    def widened(self: Self, count: int) -> Self:
        """The table with zeros appended up to `count` entries, or itself if it has that many."""
        if len(self.columns()[0]) == count:
            return self
        rows = np.zeros((self.width(), count))
        rows[:, : len(self.columns()[0])] = self.columns()
        return type(self)(*rows)

    def saved(self) -> dict[str, Any]:
        """The columns by name, as tensors that share their memory, for a checkpoint."""
        return {field.name: torch.from_numpy(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def loaded(cls: type[Self], saved: dict[str, Any]) -> Self:
        """The inverse of `saved`."""
        return cls(*(saved[field.name].numpy() for field in fields(cls)))


def clip(values: Vector, low: Vector | float, high: Vector | float) -> Vector:
    """`np.clip`, at a third of its cost on short vectors."""
    return np.minimum(np.maximum(values, low), high)
