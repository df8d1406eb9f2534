"""How much each task matters to the user."""

import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from torch_ampd._utils.checks import number
from torch_ampd._utils.names import OVERDUE, alike
from torch_ampd._utils.notices import warn

Preference = dict[str, float] | list[float] | None


def read_preference(preference: Any) -> Preference:
    """A checked copy of the user's preference: a dict by task name, a list, or `None`."""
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
    if isinstance(preference, Mapping):
        return weights
    _require_positive(weights.values(), preference)
    return list(weights.values())


def by_task(
    preference: dict[str, float] | list[float], tasks: Sequence[str], trained: Collection[str]
) -> dict[str, float]:
    """By name, the preference for each of `tasks`, which are all that the run has had, in order.

    A dict may leave out any task, which then counts as 1. A list may leave out those that are not
    `trained`, such as a metric among the losses.
    """
    if isinstance(preference, list):
        listed = tasks if len(preference) == len(tasks) else [n for n in tasks if n in trained]
        if len(preference) != len(listed):
            raise ValueError(
                f"preference has {len(preference)} entries, but the tasks are {listed}. Give "
                "one for each task; a dict by task name also allows tasks to be missing."
            )
        preference = dict(zip(listed, preference, strict=True))
    weights = {name: preference.get(name, 1.0) for name in tasks}
    counted = [weight for name, weight in weights.items() if name in trained]
    if counted:
        _require_positive([*counted, *preference.values()], preference)
    return weights


def report_unknown(
    preference: Mapping[str, float],
    tasks: Sequence[str],
    new: Sequence[str],
    awaited: dict[str, int],
) -> None:
    """After a step, warn once of each name in the preference that is no task's.

    The warning comes at once if the name is like a task's, and otherwise when its task is overdue.

    Args:
        preference: The user's preference, by name.
        tasks: Every task so far.
        new: The tasks that first came in this step.
        awaited: By name, the steps that it has waited for its task. This is updated in place.
    """
    for name in sorted(preference.keys() - set(tasks)):
        awaited[name] = awaited.get(name, 0) + 1
        unnamed = [
            task for task in (tasks if awaited[name] == 1 else new) if task not in preference
        ]
        twins = [task for task in unnamed if alike(name, task)]
        if awaited[name] <= OVERDUE and (twins or awaited[name] == OVERDUE):
            awaited[name] = OVERDUE
            hint = f"Did you mean {twins[0]!r}?" if twins else f"The tasks are {list(tasks)}."
            warn(
                f"preference names {name!r}, which is no task so far. {hint} A task that it "
                "leaves out counts as 1. Correct the name, unless that task is still to come."
            )


def _require_positive(weights: Iterable[float], preference: Any) -> None:
    if not any(weights):
        raise ValueError(f"preference needs a positive entry, got {reprlib.repr(preference)}.")
