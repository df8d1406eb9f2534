"""A few numbers for each of millions of groups, of which a step touches a handful."""

from typing import Any

import numpy as np

from torch_ampd._utils.columns import Indices, Vector

# Larger numbers are clipped, since they would be stored as infinite.
_LARGEST = float(np.finfo(np.float32).max)


class GroupTable:
    """A float32 row for each group that has been written. Any other group reads as zeros.

    Attributes:
        count: The number of groups that have been written.
    """

    def __init__(self, groups: int, columns: int) -> None:
        # The position of each group's row. Row 0 stays zero, for the unwritten groups.
        self._places = np.zeros(groups, np.int32)
        self._rows = np.zeros((1, columns), np.float32)
        self.count = 0

    def read(self, indices: Indices) -> Vector:
        """The numbers `(columns, len(indices))` of some groups, in float64."""
        return self._rows[self._places[indices]].T.astype(np.float64, order="C")

    def write(self, indices: Indices, columns: Vector) -> None:
        """The inverse of `read`, for indices that all differ."""
        new = indices[self._places[indices] == 0]
        first = self.count + 1
        self.count += len(new)
        if self.count >= len(self._rows):
            size = min(2 * self.count, len(self._places)) + 1
            rows = self._rows
            self._rows = np.zeros((size, rows.shape[1]), np.float32)
            self._rows[:first] = rows[:first]
        self._places[new] = np.arange(first, self.count + 1)
        self._rows[self._places[indices]] = columns.T.clip(-_LARGEST, _LARGEST)

    def saved(self) -> dict[str, Any]:
        indices = np.flatnonzero(self._places).astype(np.int32)
        return {"indices": indices, "rows": self._rows[self._places[indices]]}

    def load(self, saved: dict[str, Any]) -> None:
        """Fill a new table with what `saved` returned."""
        indices = saved["indices"]
        self.count = len(indices)
        self._rows = np.concatenate([self._rows, saved["rows"]])
        self._places[indices] = np.arange(1, self.count + 1)
