"""The file or module that defines a user's problems, with its imports kept apart from all others.

Python keeps one module for each name, so two problem files that each `import data` would share
whichever came first. An `Origin` puts its own modules in place only while its code may run.
"""

from __future__ import annotations

import importlib
import os
import runpy
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from types import ModuleType
from typing import Any

from torch_ampd.suite._problems.files_read import Digests, FilesRead, is_installed

# A second copy of either would be a second program, with another `Problem` class.
_ALWAYS_SHARED = ("__main__", "torch_ampd")


def is_python_file(text: str) -> bool:
    """Whether a command line's argument names a Python file, and not a module or a problem."""
    return text.lower().endswith(".py")


class Origin:
    """A user's file or module. As when Python runs a script, it can import the modules beside it.

    Args:
        source: A path that ends in `.py`, or a module's name.
        directory: The working directory, from which `source` is found.

    Attributes:
        files: What its code has read so far.
        files_at_load: The digests of what it had read when `load` ended.
    """

    def __init__(self, source: str, directory: str) -> None:
        self.source = source
        self.directory = directory
        self.files = FilesRead()
        self.files_at_load: Digests = {}
        self._is_file = is_python_file(source)
        self._file = os.path.join(directory, source)
        root = os.path.dirname(self._file) if self._is_file else directory
        self._path = [os.path.realpath(root)]
        self._working_directory = directory
        self._modules: dict[str, ModuleType] = {}

    def load(self) -> dict[str, Any]:
        """Run the code, and return the names that it defines."""
        importlib.invalidate_caches()
        with self.active():
            if self._is_file:
                names = runpy.run_path(self._file)
            else:
                names = vars(importlib.import_module(self.source))
        self.files_at_load = dict(self.files.digests)
        return names

    @contextmanager
    def active(self) -> Iterator[None]:
        """Switch to this origin's modules, import path and working directory, and then back."""
        caller_path = list(sys.path)
        caller_directory = os.getcwd()
        caller_skips_bytecode = sys.dont_write_bytecode
        os.chdir(self._working_directory)
        shadowed = {name for name in _top_level(sys.modules) if self._shadows(name)}
        caller_modules = _take_modules(shadowed | _top_level(self._modules))
        shared = _top_level(sys.modules)
        sys.modules.update(self._modules)
        sys.path[:0] = self._path
        # Cached bytecode hides an edit that keeps the file's size and falls in the same second.
        sys.dont_write_bytecode = True
        try:
            with self.files.recording():
                yield
        finally:
            for_libraries = self._adopt_path_entries(caller_path)
            imported = _top_level(sys.modules) - shared
            private = {name for name in imported if self._provided(sys.modules.get(name))}
            self._modules = _take_modules(private | _top_level(caller_modules))
            sys.modules.update(caller_modules)
            sys.path[:] = caller_path + for_libraries
            sys.dont_write_bytecode = caller_skips_bytecode
            self._working_directory = os.getcwd()
            os.chdir(caller_directory)

    def _adopt_path_entries(self, caller_path: list[str]) -> list[str]:
        """Remember what the code added to `sys.path`, and return the entries of libraries.

        A library that was first imported here may have extended the path, and still needs that.
        """
        added = [entry for entry in sys.path if entry not in caller_path]
        for_libraries = [entry for entry in added if is_installed(entry)]
        private = {*self._path, *added} - {*for_libraries}
        self._path = [entry for entry in dict.fromkeys(sys.path) if entry in private]
        for entry in self._path:
            if not os.path.isabs(entry):  # For another origin, it may name another directory.
                sys.path_importer_cache.pop(entry, None)
        return for_libraries

    def _shadows(self, name: str) -> bool:
        """Whether a fresh Python would import `name` from this origin's directories."""
        spec = PathFinder.find_spec(name, self._path)
        if spec is None or name in _ALWAYS_SHARED:
            return False
        loaded = getattr(sys.modules.get(name), "__spec__", None)
        loaded_from = getattr(loaded, "origin", None)
        if spec.origin is None:  # A directory without __init__.py yields to any ordinary module.
            return loaded_from is None
        return loaded_from not in ("built-in", "frozen") and not is_installed(spec.origin)

    def _provided(self, module: ModuleType | None) -> bool:
        """Whether a top-level module came from this origin's directories."""
        spec = getattr(module, "__spec__", None)
        if spec is None:
            return False
        places = list(spec.submodule_search_locations or [spec.origin] * spec.has_location)
        # `python -m` adds the working directory to the path, and its modules are no libraries.
        directories = {os.path.realpath(entry) for entry in [*self._path, self.directory]}
        return any(
            os.path.realpath(os.path.dirname(place)) in directories and not is_installed(place)
            for place in places
        )


def _top_level(names: Collection[str]) -> set[str]:
    return {name.partition(".")[0] for name in list(names)}


def _take_modules(packages: set[str]) -> dict[str, ModuleType]:
    """Remove these top-level modules and their submodules from `sys.modules`, and return them."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}
