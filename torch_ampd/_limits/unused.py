"""Noticing a limit that does nothing: its name is wrong, or its value has no gradient."""

import difflib
import re
from collections.abc import Collection

from torch_ampd._core.notices import warn
from torch_ampd._limits.multipliers import Multipliers

# A limit that has had no value, or none with a gradient, is reported after this many steps.
_OVERDUE = 50
# Two names with this similarity, by `difflib`, are taken for one.
_TYPO = 0.8


def report_unused(own: Multipliers, new_tasks: Collection[str], steps: int) -> None:
    """Warn of a limit that does nothing. `new_tasks` first appeared in the latest step."""
    limit = own.limit
    if not own.groups and (twins := [t for t in new_tasks if _alike(limit.name, t)]):
        warn(
            f"{limit} names no entry of the losses, and {twins[0]!r} is being minimised as a "
            "task. If they are meant to be the same, correct the name."
        )
    if steps != _OVERDUE or own.scales.probed_at >= 0:
        return
    if own.value.count.any():
        warn(
            f"{limit} is not enforced: its value has no gradient. Check for .item(), .detach() "
            "and torch.no_grad(). For a count or a rate, pass rate + (smooth - smooth.detach()), "
            "with a smooth stand-in."
        )
    else:
        warn(
            f"{limit} is not enforced: in {steps} steps the losses had no value for "
            f"{limit.name!r}. Add it to them, or correct the name."
        )


def _alike(name: str, other: str) -> bool:
    """Whether one looks like a slip for the other. "loss_a" and "loss_b" do not."""
    stems = [re.sub(r"(\d+|[\W_][^\W_])$", "", text) for text in (name, other)]
    if stems[0] == stems[1]:
        return False
    name, other = (re.sub(r"[\W_]", "", text.casefold()) for text in (name, other))
    similarity = difflib.SequenceMatcher(None, name, other).ratio()
    return sorted(name) == sorted(other) or similarity >= _TYPO
