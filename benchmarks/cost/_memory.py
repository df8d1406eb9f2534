"""Peak memory of a few steps, each method in a fresh process. Needs Linux's ``/proc``."""

from __future__ import annotations

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from benchmarks.cost._methods import METHODS
from benchmarks.cost._models import Cell

# The second step is the first to begin with all of an optimizer's state in place.
STEPS = 2
M_MMAP_THRESHOLD = -3  # From glibc's malloc.h.


def peak_megabytes(method: str, model: str, tasks: int, threads: int) -> float:
    """Return the peak growth of resident memory, model included, for the leanest variant."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo", "torchjd.aggregation"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return min(
            pool.submit(_measure, method, variant, model, tasks, threads).result()
            for variant in METHODS[method].variants
        )


def _measure(method: str, variant: str, model: str, tasks: int, threads: int) -> float:
    torch.set_num_threads(threads)
    # A fixed threshold makes malloc return freed tensors at once, so they are not counted.
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 64 * 1024)
    # Lazy imports are no part of a step's memory.
    METHODS[method].start(variant, Cell("tiny", tasks))()
    before, code_before = _status("VmRSS"), _status("RssFile")
    step = METHODS[method].start(variant, Cell(model, tasks))
    for _ in range(STEPS):
        step()
    return _status("VmHWM") - before - (_status("RssFile") - code_before)


def _status(field: str) -> float:
    (kibibytes,) = re.findall(rf"^{field}:\s*(\d+) kB", Path("/proc/self/status").read_text(), re.M)
    return int(kibibytes) * 1024 / 1e6
