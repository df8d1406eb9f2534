"""Run trainings in one-thread worker processes, keeping each finished one on disk."""

from __future__ import annotations

import gc
import hashlib
import json
import math
import multiprocessing
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.quality._training import Outcome, Run, train
from benchmarks.quality._workloads import load_through


class OutOfTime(Exception):
    """A run was not started, because the time budget was spent."""


def cache_path(cache: Path, run: Run) -> Path:
    digest = hashlib.sha256(json.dumps(asdict(run), sort_keys=True).encode()).hexdigest()
    return cache / f"{run.method}-{run.workload}-{digest[:16]}.json"


def discard(cache: Path, method: str) -> None:
    """Forget one method's runs, or with ``"all"`` every run and the prepared data."""
    for pattern in ("*.json", "*.pt") if method == "all" else (f"{method}-*.json",):
        for path in cache.glob(pattern):
            path.unlink()


def _prepare_worker(cache: Path, workloads: Sequence[str]) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    torch.set_flush_denormal(True)  # Dead units' moments decay into numbers that are slow to use.
    for name in workloads:
        load_through(cache, name)
    gc.freeze()


def _train_and_store(run: Run, path: Path, deadline: float = math.inf) -> None:
    if time.time() >= deadline:
        raise OutOfTime
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps({"run": asdict(run), "outcome": asdict(train(run))}))
    unfinished.replace(path)


class Runner:
    """Gives the outcomes of runs, training each at most once. Several threads may share it.

    The data of ``workloads`` is kept in the cache too. After ``budget`` seconds the runs under way
    finish, and asking for another that is not in the cache raises ``OutOfTime``.
    """

    def __init__(
        self, cache: Path, workers: int, workloads: Sequence[str] = (), budget: float = math.inf
    ) -> None:
        cache.mkdir(parents=True, exist_ok=True)
        self._cache, self._deadline = cache, time.time() + budget
        torch.set_num_threads(1)  # A process with threads is not safe to fork.
        for name in workloads:
            load_through(cache, name)
        # Forked workers start at once, with torch imported. Only Linux forks safely.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._pool = ProcessPoolExecutor(workers, context, _prepare_worker, (cache, workloads))
        self._pool.submit(int).result()  # Fork now, before any search has a thread.
        self._started: dict[Path, Future[None]] = {}
        self._lock = threading.Lock()
        self._progress = tqdm(desc="trained", unit=" runs", disable=None)

    def outcomes(self, runs: Iterable[Run]) -> list[Outcome]:
        paths = [self._start(run) for run in runs]
        for path in paths:
            if path in self._started:
                self._started[path].result()
        return [Outcome(**json.loads(path.read_text())["outcome"]) for path in paths]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._progress.close()

    def _start(self, run: Run) -> Path:
        path = cache_path(self._cache, run)
        with self._lock:
            if path not in self._started and not path.exists():
                self._started[path] = self._pool.submit(_train_and_store, run, path, self._deadline)
                self._started[path].add_done_callback(lambda _: self._progress.update())
        return path
