"""Noticing a limit that does nothing: its name is wrong, or its value has no gradient."""

from collections.abc import Collection

from torch_ampd._core.names import OVERDUE, alike
from torch_ampd._core.notices import warn
from torch_ampd._limits.limit_watch import STAND_IN
from torch_ampd._limits.multipliers import Multipliers


def report_unused(own: Multipliers, new_tasks: Collection[str], steps: int) -> None:
    """Warn of a limit that does nothing. `new_tasks` first appeared in the latest step."""
    limit = own.limit
    if (twins := [t for t in new_tasks if alike(limit.name, t)]) and not own.has_values:
        warn(
            f"{limit} names no entry of the losses, and {twins[0]!r} is being minimised as a "
            "task. If they are meant to be the same, correct the name."
        )
    if steps != OVERDUE or own.scales.probed_at >= 0:
        return
    if own.has_values:
        warn(
            f"{limit} is not enforced: its value has no gradient. Check for .item(), .detach() "
            f"and torch.no_grad(). {STAND_IN}"
        )
    else:
        warn(
            f"{limit} is not enforced: in {steps} steps the losses had no value for "
            f"{limit.name!r}. Add it to them, or correct the name."
        )
