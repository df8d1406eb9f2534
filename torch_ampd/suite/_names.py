"""Look names up, and keep users' names plain text in every place that they are written."""

from __future__ import annotations

import difflib
import hashlib
import re
import unicodedata
from collections.abc import Collection

#: Longer names fit neither a table nor a figure's title.
MAX_NAME_LENGTH = 100


def choose(kind: str, name: object, valid: Collection[str]) -> str:
    """The member of `valid` that `name` spells in any letter case. `kind` is for the error."""
    if not isinstance(name, str):
        raise TypeError(f"A {kind} name must be a string, got {name!r}.")
    by_lowercase = {valid_name.lower(): valid_name for valid_name in valid}
    if name.lower() in by_lowercase:
        return by_lowercase[name.lower()]
    similar = difflib.get_close_matches(name.lower()[:MAX_NAME_LENGTH], by_lowercase, n=1)
    hint = f" Did you mean {by_lowercase[similar[0]]}?" if similar else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} The valid names are {', '.join(valid)}.")


def check_name(kind: str, name: object) -> str:
    """Accept one short line of text as the name of a problem or a method."""
    if not isinstance(name, str):
        raise TypeError(f"A {kind} name must be a string, got {name!r}.")
    has_controls = any(unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") for char in name)
    if not name.strip() or len(name) > MAX_NAME_LENGTH or has_controls:
        raise ValueError(
            f"A {kind} name must be one line of 1 to {MAX_NAME_LENGTH} characters, without tabs "
            f"or control characters, got {name[: 2 * MAX_NAME_LENGTH]!r}."
        )
    return name


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "'")) else text


def for_markdown(text: str) -> str:
    """Escape what would start markup, HTML, maths or a new table cell."""
    return re.sub(r"([\\`*_\[\]<>|~&$])", r"\\\1", text)


def for_path(text: str) -> str:
    """One portable path component. A name that had to change ends in a digest of the original."""
    safe = re.sub(r"[^A-Za-z0-9-]+", "_", text)
    is_windows_device = re.fullmatch(r"(?i)con|prn|aux|nul|com\d|lpt\d", safe)
    if is_windows_device or safe != text:
        return f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    return safe
