"""Record the source and data files that a user's code reads, with a digest of each."""

from __future__ import annotations

import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

#: Each file's digest, by its absolute path. A file that could not be read has `None`.
Digests = dict[str, str | None]

# The kernel's files change by themselves.
_SYSTEM_DIRECTORIES = ("/proc/", "/sys/", "/dev/")
# A data file may not fit in memory, so it is read in pieces.
_CHUNK_BYTES = 2**20

_recording: list[FilesRead] = []


def file_digest(path: str) -> str | None:
    """The SHA-256 of a file, or `None` unless it is a regular file that can be read."""
    if not os.path.isfile(path):  # Reading a pipe would take its content from the user's code.
        return None
    digest = hashlib.sha256()
    try:
        with open(path, "rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                digest.update(chunk)
    except OSError:
        return None
    return digest.hexdigest()


def is_installed(path: str) -> bool:
    """Whether a path belongs to Python, to an installed library or to torch_ampd."""
    return (os.path.realpath(path) + os.sep).startswith(_library_directories())


@cache
def _library_directories() -> tuple[str, ...]:
    directories = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    # On Windows, site also lists the environment's root, where a user may keep files.
    directories += [path for path in site.getsitepackages() if path.endswith("-packages")]
    directories += [site.getusersitepackages(), str(Path(__file__).parents[2])]
    return tuple(os.path.realpath(directory) + os.sep for directory in directories)


class FilesRead:
    """The files, other than libraries', that Python code opened or imported while `recording`.

    Attributes:
        digests: Each file as it was when first read, so that a later edit shows as a change.
    """

    def __init__(self) -> None:
        self.digests: Digests = {}
        self._seen: set[str] = set()

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Add what is read inside this block."""
        _install_hook()
        _recording.append(self)
        try:
            yield
        finally:
            _recording.remove(self)

    def note(self, file: Any, *, is_output: bool = False) -> None:
        """Take a file's digest, unless the code wrote to the file before reading it."""
        path = os.path.abspath(os.fsdecode(file))
        if path in self._seen:
            return
        self._seen.add(path)  # This comes first, because taking the digest opens the file again.
        is_incidental = path.startswith(_SYSTEM_DIRECTORIES) or "__pycache__" in path
        if not (is_output or is_incidental or is_installed(path)):
            self.digests[path] = file_digest(path)


@cache
def _install_hook() -> None:
    """Python cannot remove an audit hook, so one hook serves every recording."""
    _library_directories()  # Finding them imports a module, which the hook must not hear.
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if not _recording or event not in ("open", "exec"):
        return
    # An error here would replace the one that the user's own call gives for a bad path.
    with suppress(OSError, ValueError):
        if event == "exec":  # A module that is loaded from cached bytecode never opens its source.
            source = getattr(arguments[0], "co_filename", "")
            if source.endswith(".py"):
                _recording[-1].note(source)
        elif not isinstance(arguments[0], int):
            file, _, flags = arguments
            is_output = bool(flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL))
            _recording[-1].note(file, is_output=is_output)
