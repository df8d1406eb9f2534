"""How much each task matters to the user."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

from torch_ampd._core.checks import number

Preference = dict[str, float] | list[float] | None


def read_preference(preference: Any) -> Preference:
    """Check a preference given by task name or in the tasks' order."""
    if preference is None:
        return None
    preference = preference.tolist() if hasattr(preference, "tolist") else preference
    if not isinstance(preference, Mapping | list | tuple):
        raise TypeError(
            "preference must be a dict by task name or a list with one number for each task, "
            f"got {reprlib.repr(preference)}."
        )
    items = preference.items() if isinstance(preference, Mapping) else enumerate(preference)
    weights = {str(key): number(f"preference[{key!r}]", value) for key, value in items}
    if not any(weights.values()):
        raise ValueError(f"preference needs a positive entry, got {reprlib.repr(preference)}.")
    return weights if isinstance(preference, Mapping) else list(weights.values())


def by_task(preference: Preference, tasks: Sequence[str], named: Sequence[str]) -> dict[str, float]:
    """The preference for each of `tasks`, which are all that the run has had, in order.

    It must cover the tasks `named` in this batch. One that is no longer in use may be left out.
    """
    if preference is None:
        return dict.fromkeys(tasks, 1.0)
    if isinstance(preference, list):
        if len(preference) != len(tasks):
            raise ValueError(
                f"preference has {len(preference)} entries, but the tasks are {list(tasks)}. Give "
                "one for each task; a dict by task name also allows tasks to be missing."
            )
        return dict(zip(tasks, preference, strict=True))
    if not preference.keys() >= set(named):
        raise ValueError(
            f"preference names the tasks {list(preference)}, but the losses name "
            f"{list(named)}. Give a preference for every task."
        )
    return {name: preference.get(name, 0.0) for name in tasks}
