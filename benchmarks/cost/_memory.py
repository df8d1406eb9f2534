"""Peak memory of a few steps, each method in a fresh process. Needs Linux's ``/proc``."""

from __future__ import annotations

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from benchmarks.cost._methods import ADAM, AUTOGRAM, EAGER, METHODS, OURS
from benchmarks.cost._models import Case, Cell

# The second step is the first to begin with all of an optimizer's state in place. AMPD is made to
# refresh in it, which is when it needs most.
STEPS = 2
M_MMAP_THRESHOLD = -3  # From glibc's malloc.h.


def peak_megabytes(case: Case) -> dict[str, float]:
    """Return each method's peak growth of resident memory, and the size of the parameters."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo", "torchjd.aggregation"])
    peaks = {"parameters": sum(p.nbytes for p in Cell(case).model.parameters()) / 1e6}
    for method in [ADAM, OURS] + [AUTOGRAM] * (case.kind == "none"):
        with ProcessPoolExecutor(1, context) as pool:
            peaks[method] = pool.submit(_measure, method, case, torch.get_num_threads()).result()
    return peaks


def _measure(method: str, case: Case, threads: int) -> float:
    torch.set_num_threads(threads)
    # A fixed threshold makes malloc return freed tensors at once, so they are not counted.
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 64 * 1024)
    build = METHODS[EAGER if method == OURS else method][0]
    # Lazy imports are no part of a step's memory.
    build(Cell(case._replace(model="tiny")))()
    before, code_before = _status("VmRSS"), _status("RssFile")
    step = build(Cell(case))
    for _ in range(STEPS):
        step()
    return _status("VmHWM") - before - (_status("RssFile") - code_before)


def _status(field: str) -> float:
    (kibibytes,) = re.findall(rf"^{field}:\s*(\d+) kB", Path("/proc/self/status").read_text(), re.M)
    return int(kibibytes) * 1024 / 1e6
