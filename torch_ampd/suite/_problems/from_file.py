"""A user's problem, named on the command line as `file.py:name` or `module:name`."""

from __future__ import annotations

import importlib
import reprlib
import runpy
import sys
from pathlib import Path
from typing import Any

from torch_ampd.suite._problems.definition import Problem


def is_location(text: str) -> bool:
    """No built-in problem has such a name."""
    return ":" in text or text.endswith(".py")


def load_problems(location: str) -> list[Problem]:
    """Run the user's code. A file with no `:name` gives every problem that it defines."""
    source, _, name = (location, "", "") if location.endswith(".py") else location.rpartition(":")
    try:
        defined = _definitions(source)
    except Exception as error:
        raise ValueError(
            f"--problem {location!r} could not be loaded: {type(error).__name__}: {error}"
        ) from error
    problems = {key: own for key, own in defined.items() if isinstance(own, Problem)}
    if name in problems:
        return [problems[name]]
    if problems and not name:
        return list(dict.fromkeys(problems.values()))
    found = reprlib.repr(defined[name]) if name in defined else "nothing"
    hint = f"It defines {', '.join(problems)}." if problems else "Write name = suite.Problem(...)."
    raise ValueError(f"--problem {location!r} must name a suite.Problem, got {found}. {hint}")


def _definitions(source: str) -> dict[str, Any]:
    """As when Python runs it, the modules beside it can be imported."""
    is_file = source.endswith(".py")
    sys.path.insert(0, str(Path(source).parent.resolve() if is_file else Path.cwd()))
    return runpy.run_path(source) if is_file else vars(importlib.import_module(source))
