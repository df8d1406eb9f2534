"""Run trainings in one-thread worker processes, keeping each finished one on disk."""

from __future__ import annotations

import hashlib
import json
import multiprocessing
import threading
from collections.abc import Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import asdict
from pathlib import Path

import torch
from tqdm import tqdm

from benchmarks.quality._training import Outcome, Run, train


def cache_path(cache: Path, run: Run) -> Path:
    digest = hashlib.sha256(json.dumps(asdict(run), sort_keys=True).encode()).hexdigest()
    return cache / f"{run.method}-{run.workload}-{digest[:16]}.json"


def _train_and_store(run: Run, path: Path) -> None:
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps({"run": asdict(run), "outcome": asdict(train(run))}))
    unfinished.replace(path)


class Runner:
    """Gives the outcomes of runs, training each at most once. Several threads may share it."""

    def __init__(self, cache: Path, workers: int) -> None:
        cache.mkdir(parents=True, exist_ok=True)
        self._cache = cache
        self._pool = ProcessPoolExecutor(
            workers, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)
        )
        self._started: dict[Path, Future[None]] = {}
        self._lock = threading.Lock()
        self._progress = tqdm(desc="trained", unit=" runs", disable=None)

    def outcomes(self, runs: Iterable[Run]) -> list[Outcome]:
        paths = [self._start(run) for run in runs]
        for path in paths:
            if path in self._started:
                self._started[path].result()
        return [Outcome(**json.loads(path.read_text())["outcome"]) for path in paths]

    def discard(self, pattern: str) -> None:
        """Forget the runs of the methods that match a glob pattern."""
        for path in self._cache.glob(f"{pattern}-*.json"):
            path.unlink()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._progress.close()

    def _start(self, run: Run) -> Path:
        path = cache_path(self._cache, run)
        with self._lock:
            if path not in self._started and not path.exists():
                self._started[path] = self._pool.submit(_train_and_store, run, path)
                self._started[path].add_done_callback(lambda _: self._progress.update())
        return path
