"""Share jobs among processes. The methods take many small steps, which threads cannot speed up."""

from __future__ import annotations

import multiprocessing
import pickle
import signal
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import torch

_Job = TypeVar("_Job")
_Answer = TypeVar("_Answer")


def in_workers(
    function: Callable[[_Job], _Answer], jobs: Sequence[_Job], workers: int
) -> Generator[tuple[int, _Answer], None, None]:
    """Yield each job's index and answer as it finishes. Closing the generator ends the workers.

    Unlike the standard pools, this neither hangs when a worker is killed nor leaves workers behind
    when the parent is. Plain pickle keeps torch from passing tensors through shared memory.
    """
    context = multiprocessing.get_context("spawn")
    waiting = list(enumerate(jobs))
    idle: list[Any] = []
    busy: dict[Any, int] = {}  # The index of the job that each pipe's worker is running.
    with ExitStack() as cleanup:
        for _ in range(workers):
            parent_end, worker_end = context.Pipe()
            process = context.Process(target=_serve, args=(worker_end,), daemon=True)
            process.start()
            worker_end.close()
            for action in (parent_end.close, process.join, process.terminate):
                cleanup.callback(action)
            idle.append(parent_end)
        try:
            while waiting or busy:
                while waiting and idle:
                    index, job = waiting.pop(0)
                    pipe = idle.pop()
                    pipe.send_bytes(pickle.dumps((function, job)))
                    busy[pipe] = index
                pipe = wait(list(busy))[0]
                idle.append(pipe)
                yield busy.pop(pipe), pickle.loads(idle[-1].recv_bytes())
        except (EOFError, ConnectionError) as error:
            raise ChildProcessError(
                "A worker process ended early. To run in one process, set OMP_NUM_THREADS=1."
            ) from error


def _serve(pipe: Connection) -> None:
    """A worker's loop: answer each job that arrives, until the parent closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    torch.set_num_threads(1)
    with suppress(EOFError, ConnectionError):
        while True:
            function, job = pickle.loads(pipe.recv_bytes())
            pipe.send_bytes(pickle.dumps(function(job)))
