"""A user's problem, named on the command line as `file.py:name` or `module:name`."""

from __future__ import annotations

import copy
import os
import reprlib
from collections.abc import Iterable
from functools import partial
from typing import Any

from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._problems.origin import Origin, is_python_file


def load_problems(arguments: Iterable[str]) -> list[str | Problem]:
    """Replace each location among the `--problem` arguments by its problems, and keep the names.

    A file with no `:name` gives every problem that it defines. Each file or module is run once.
    """
    problems: list[str | Problem] = []
    loaded: dict[str, tuple[Origin, dict[str, Any]]] = {}
    for argument in arguments:
        if is_python_file(argument):
            source, variable = argument, ""
        elif ":" in argument:
            source, _, variable = argument.rpartition(":")
        else:
            problems.append(argument)
            continue
        if source not in loaded:
            origin = Origin(source, os.getcwd())
            loaded[source] = origin, _load(origin, argument)
        origin, defined = loaded[source]
        chosen = _problem_variables(defined, variable, argument)
        problems += [_tied_to(origin, defined[name], name) for name in chosen]
    return problems


def _load(origin: Origin, argument: str) -> dict[str, Any]:
    try:
        return origin.load()
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"--problem {argument!r} could not be loaded: {type(error).__name__}: {error}"
        ) from error


def _problem_variables(defined: dict[str, Any], variable: str, argument: str) -> list[str]:
    """Check that `variable` is a problem. If it is empty, return one variable for each problem."""
    problems = {name: value for name, value in defined.items() if isinstance(value, Problem)}
    if variable in problems:
        return [variable]
    if problems and not variable:
        return list({problem: name for name, problem in problems.items()}.values())
    got = reprlib.repr(defined[variable]) if variable in defined else "nothing"
    hint = f"It defines {', '.join(problems)}." if problems else "Write name = suite.Problem(...)."
    raise ValueError(f"--problem {argument!r} must name a suite.Problem, got {got}. {hint}")


def _tied_to(origin: Origin, problem: Problem, variable: str) -> Problem:
    """A copy of the problem that knows where it came from. The original may be a library's."""
    problem = copy.copy(problem)
    problem._origin = origin
    problem._load_again = partial(_load_again, origin.source, origin.directory, variable)
    return problem


def _load_again(source: str, directory: str, variable: str) -> Problem:
    origin = Origin(source, directory)
    return _tied_to(origin, origin.load()[variable], variable)
