"""Keep standard output for a command's result, and send everything else to standard error."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import TextIO

_STDOUT, _STDERR = 1, 2


def tell(text: str) -> None:
    """Print a note for the user, on standard error."""
    print(text, file=sys.stderr)


@contextmanager
def reserved_stdout(*, until_exit: bool) -> Iterator[TextIO]:
    """Yield the only stream that reaches standard output. Other writes go to standard error.

    The file descriptor is diverted too, since C libraries and child processes write to it directly.

    Args:
        until_exit: Leave the descriptor diverted afterwards, so that no thread or `atexit`
            handler can add to the result.
    """
    stdout = sys.stdout
    if stdout is None:  # The program was started with standard output closed.
        yield sys.stderr
        return
    is_real = _descriptor(stdout) == _STDOUT
    _flush_stdout()
    with ExitStack() as cleanup:
        saved = os.dup(_STDOUT)
        cleanup.callback(os.close, saved)
        if not (until_exit and is_real):
            cleanup.callback(os.dup2, saved, _STDOUT)
        os.dup2(_STDERR, _STDOUT)
        cleanup.callback(_flush_stdout)
        if is_real:
            # A problem's name may have letters that the encoding lacks, as in a pipe on Windows.
            stdout = cleanup.enter_context(
                open(saved, "w", encoding=stdout.encoding, errors="backslashreplace", closefd=False)
            )
        with redirect_stdout(sys.stderr):
            yield stdout


def _descriptor(stream: TextIO) -> int | None:
    try:
        return stream.fileno()
    except (AttributeError, OSError):
        return None


def _flush_stdout() -> None:
    """Empty Python's and C's buffers, whose text would otherwise follow the descriptor's switch."""
    for stream in (sys.stdout, sys.__stdout__):
        if stream is not None:
            stream.flush()
    with suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
