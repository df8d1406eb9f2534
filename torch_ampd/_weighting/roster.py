"""The tasks of a run, in the order that every array over them has."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torch_ampd._utils.columns import Indices, Vector


class Roster:
    """The tasks of a run, in order. A roster never changes, and later ones begin with its names.

    Attributes:
        names: Every task so far.
        preference: The user's preference `(tasks,)`.
        trained: The names that may have a gradient, unlike a metric among the losses.
        place: By name, each task's position.
    """

    def __init__(self, preference: Mapping[str, float], trained: Collection[str] = ()) -> None:
        self.names, self.trained = tuple(preference), trained
        self.preference: Vector = np.array(list(preference.values()), dtype=np.float64)
        self.place = {name: place for place, name in enumerate(self.names)}
        self._everyone = np.arange(len(self.names))

    def __len__(self) -> int:
        return len(self.names)

    def by_name(self, values: Vector) -> dict[str, float]:
        """A vector `(tasks,)` as a dict by task name."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def places(self, names: Collection[str]) -> Indices:
        """The positions of these tasks."""
        if names == self.names:
            return self._everyone
        return np.fromiter(map(self.place.__getitem__, names), np.int64, len(names))

    def spread(self, names: Collection[str], values: Vector, missing: float = np.nan) -> Vector:
        """A new vector `(tasks,)`: `values` for the tasks `names`, and `missing` for the others."""
        everyone = np.full(len(self.names), missing, dtype=np.float64)
        everyone[self.places(names)] = values
        return everyone

    @staticmethod
    def merged(earlier_names: Sequence[str], rosters: Sequence["Roster"]) -> "Roster":
        """One roster for all the batches of a step. It begins with the `earlier_names`."""
        last = rosters[-1]
        if (
            rosters.count(last) == len(rosters)
            and last.names[: len(earlier_names)] == earlier_names
        ):
            return last
        preference = dict.fromkeys(earlier_names, 1.0)
        for roster in rosters:
            preference |= roster.by_name(roster.preference)
        return Roster(preference, {name for roster in rosters for name in roster.trained})
