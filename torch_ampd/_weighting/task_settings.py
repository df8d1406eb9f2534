"""The user's choices of how the tasks are weighed."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torch_ampd._utils.checks import flag, number
from torch_ampd._weighting.preference import Preference, read_preference

Weighting = Callable[[Tensor], Any]


class Settings(NamedTuple):
    """The arguments of `AMPD` and `Balancer` that have these names."""

    preference: Preference = None
    pull: float = 3.0
    normalize: bool = True
    max_reweight: float | None = None
    weighting: Weighting | None = None

    def checked(self) -> "Settings":
        """These settings in their plain types. Raises `TypeError` or `ValueError` for a bad one."""
        if self.weighting is not None and (
            isinstance(self.weighting, type) or not callable(self.weighting)
        ):
            raise TypeError(
                "weighting must be a function from the tasks' Gramian to their weights, got "
                f"{reprlib.repr(self.weighting)}. From TorchJD, pass an object such as "
                "UPGradWeighting()."
            )
        band = self.max_reweight
        return Settings(
            read_preference(self.preference),
            number("pull", self.pull, finite=False),
            flag("normalize", self.normalize),
            None if band is None else number("max_reweight", band, minimum=1),
            self.weighting,
        )

    def saved(self) -> dict[str, Any]:
        """All the settings but `weighting`, since a checkpoint cannot hold a function."""
        saved = self._asdict() | {"preference": read_preference(self.preference)}
        return {key: value for key, value in saved.items() if key != "weighting"}

    def loaded(self, saved: dict[str, Any]) -> "Settings":
        """A checkpoint's settings, with these in place of any that it lacks."""
        band = saved.get("max_reweight", self.max_reweight)
        return Settings(
            saved["preference"], saved["pull"], saved["normalize"], band, self.weighting
        )
