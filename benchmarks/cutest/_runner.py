"""Runs in two worker processes, each stored on disk as it ends."""

import functools
import hashlib
import json
import multiprocessing
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scipy
import torch

import torch_ampd
from benchmarks.cutest._judge import Quality, measure
from benchmarks.cutest._problems import Counter, OutOfTime, load
from benchmarks.cutest._solvers import OURS, SOLVERS

WORKERS = 2
SECONDS_PER_RUN = 30.0
# The parts of the package that `solve` runs through. A change in them outdates its results.
_PACKAGES = "_utils", "_constraints", "_method", "_solvers"

Record = dict[str, Any]


def run(solver: str, problem: Any) -> Record:
    """Solve and measure one problem. An error or a run out of time counts as unsolved."""
    counter, began = Counter(SECONDS_PER_RUN), time.perf_counter()
    x, claimed = None, False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The problems overflow at wild trial points.
        try:
            x, claimed, message = SOLVERS[solver](problem, counter)
        except OutOfTime:
            message = f"Out of time after {SECONDS_PER_RUN:g} s."
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
        seconds = time.perf_counter() - began
        quality = Quality() if x is None else measure(problem, x)
    return {
        "x": None if x is None else x.tolist(),
        "claimed": claimed,
        "message": message,
        "evaluations": len(counter.points),
        "derivatives": len(counter.derivative_points),
        "seconds": seconds,
        "quality": quality._asdict(),
    }


def run_missing(cache: Path, jobs: Sequence[tuple[str, str]], seconds: float) -> int:
    """Run the (solver, problem) pairs not yet stored, beginning none after `seconds`.

    Returns how many remain.
    """
    missing = [job for job in jobs if not _path(cache, *job).exists()]
    if missing:
        work = functools.partial(_run_and_store, cache, time.time() + seconds)
        with multiprocessing.get_context("spawn").Pool(WORKERS, torch.set_num_threads, [1]) as pool:
            pool.starmap(work, missing, chunksize=1)
    return sum(not _path(cache, *job).exists() for job in missing)


def stored(cache: Path, solver: str, name: str) -> Record:
    """The record of a finished run."""
    return json.loads(_path(cache, solver, name).read_text(encoding="utf-8"))


def _run_and_store(cache: Path, deadline: float, solver: str, name: str) -> None:
    if time.time() < deadline:
        path = _path(cache, solver, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".part")
        partial.write_text(json.dumps(run(solver, load(name))), encoding="utf-8")
        partial.replace(path)


def _path(cache: Path, solver: str, name: str) -> Path:
    version = _source_digest() if solver == OURS else f"scipy-{scipy.__version__}"
    return cache / f"{solver.replace(' ', '-')}-{version}" / f"{name}.json"


@functools.cache
def _source_digest() -> str:
    root = Path(torch_ampd.__file__).parent
    files = sorted(file for package in _PACKAGES for file in (root / package).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
