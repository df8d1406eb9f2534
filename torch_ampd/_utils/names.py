"""Telling a misspelt name from one that has not appeared among the losses yet."""

import difflib
import re

# A name that the user has configured, but that no batch has had, is reported after this many steps.
OVERDUE = 50
# Two names at least this similar, by `difflib`'s ratio, are taken for spellings of one name.
_TYPO = 0.8


def alike(name: str, other: str) -> bool:
    """Whether one name looks like a misspelling of the other.

    Names that differ only in a final number or letter, such as "loss_a" and "loss_b", do not.
    """
    stems = [re.sub(r"(\d+|[\W_][^\W_])$", "", text) for text in (name, other)]
    if stems[0] == stems[1]:
        return False
    name, other = (re.sub(r"[\W_]", "", text.casefold()) for text in (name, other))
    similarity = difflib.SequenceMatcher(None, name, other).ratio()
    return sorted(name) == sorted(other) or similarity >= _TYPO
