"""The tasks of a run, in the order that every array over them has."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torch_ampd._utils.columns import Indices, Vector


class Roster:
    """It never changes. A run's later rosters begin with the same names.

    Attributes:
        names: Every task so far.
        preference: The user's for each.
        trained: The names that may have a gradient, unlike a metric among the losses.
    """

    def __init__(self, preference: Mapping[str, float], trained: Collection[str] = ()) -> None:
        self.names, self.trained = tuple(preference), trained
        self.preference: Vector = np.array(list(preference.values()), dtype=np.float64)
        self.place = {name: place for place, name in enumerate(self.names)}
        self._everyone = np.arange(len(self.names))

    def __len__(self) -> int:
        return len(self.names)

    def by_name(self, values: Vector) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def places(self, names: Collection[str]) -> Indices:
        if names == self.names:
            return self._everyone
        return np.fromiter(map(self.place.__getitem__, names), np.int64, len(names))

    def spread(self, names: Collection[str], values: Vector, missing: float = np.nan) -> Vector:
        """The values of some tasks, as a new array over all."""
        everyone = np.full(len(self.names), missing, dtype=np.float64)
        everyone[self.places(names)] = values
        return everyone

    @staticmethod
    def merged(known: Sequence[str], rosters: Sequence["Roster"]) -> "Roster":
        """The roster of a step's batches, which begins with the `known` names."""
        last = rosters[-1]
        if rosters.count(last) == len(rosters) and last.names[: len(known)] == known:
            return last
        preference = dict.fromkeys(known, 1.0)
        for roster in rosters:
            preference |= roster.by_name(roster.preference)
        return Roster(preference, {name for roster in rosters for name in roster.trained})
