"""Telling a slip in a name from a name that has not come up yet."""

import difflib
import re

# A name that the losses have not had is reported after this many steps.
OVERDUE = 50
# Two names with this similarity, by `difflib`, are taken for one.
_TYPO = 0.8


def alike(name: str, other: str) -> bool:
    """Whether one looks like a slip for the other. "loss_a" and "loss_b" do not."""
    stems = [re.sub(r"(\d+|[\W_][^\W_])$", "", text) for text in (name, other)]
    if stems[0] == stems[1]:
        return False
    name, other = (re.sub(r"[\W_]", "", text.casefold()) for text in (name, other))
    similarity = difflib.SequenceMatcher(None, name, other).ratio()
    return sorted(name) == sorted(other) or similarity >= _TYPO
