"""Time methods in turn within one process, so that the machine's drift falls on all alike."""

from __future__ import annotations

import ctypes
import platform
import time
from collections.abc import Callable, Mapping
from functools import partial
from statistics import fmean, median

import torch

from benchmarks.cost._memory import M_MMAP_THRESHOLD, M_TRIM_THRESHOLD
from benchmarks.cost._methods import ADAM, AUTOGRAM, AUTOJAC, EAGER, FAMO, METHODS, AMPDStep
from benchmarks.cost._models import Case, Cell
from torch_ampd import project_onto_hull

FIRST_STEPS = 100
# A turn is long enough that caches left cold by the last method count for little. It ends after
# this many steps, and a peer's also ends after this long.
TURN_STEPS, TURN_SECONDS = 5, 0.1
ROUNDS = 3
QP_PROBLEMS, QP_POINTS, QP_DIMENSION = 100, 3, 20

Call = Callable[[], object]


def keep_freed_memory() -> None:
    """Stop glibc from returning freed gradients to the system, and faulting them in again.

    Whether it does so depends on the heap's layout, and adds up to a fifth to any method's step.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in [(M_MMAP_THRESHOLD, 2**25), (M_TRIM_THRESHOLD, 2**30)]:
            ctypes.CDLL(None).mallopt(option, value)


def _timed(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _turn(call: Call) -> list[float]:
    times = [_timed(call)]
    while len(times) < TURN_STEPS and sum(times) < TURN_SECONDS:
        times.append(_timed(call))
    return times


def _interleave(calls: Mapping[str, Call]) -> dict[str, float]:
    """Return each call's seconds: the median over some rounds of its mean in a turn."""
    rounds = [{name: fmean(_turn(call)) for name, call in calls.items()} for _ in range(ROUNDS)]
    return {name: median(turns[name] for turns in rounds) for name in calls}


def _started(method: str, case: Case, variant: int = 0) -> Call:
    step = METHODS[method][variant](Cell(case))
    step()  # The first step allocates the state, and may import modules.
    return step


def time_training(case: Case, seconds: float) -> dict[str, float]:
    """Return AMPD's and FAMO's mean time a step over Adam's, and Adam's in seconds.

    The settled run is whole cycles, each ending in a refresh, until they have taken `seconds`.
    """
    _started(EAGER, Case("tiny", case.tasks, case.kind))
    adam, famo, ours = _started(ADAM, case), _started(FAMO, case), AMPDStep(Cell(case))
    first, beside_first, famo_ratios = [], [], []
    for turn in range(FIRST_STEPS // TURN_STEPS):
        first += [_timed(ours) for _ in range(TURN_STEPS)]
        if turn % 2:
            beside_first.append(fmean(_turn(adam)))
        if turn % 4 == 1:
            famo_ratios.append(fmean(_turn(famo)) / beside_first[-1])

    ours.settle()
    ordinary: list[float] = []
    refreshes: list[float] = []
    beside = _turn(adam)
    while not (ours.refreshed and sum(ordinary) + sum(refreshes) >= seconds):
        elapsed = _timed(ours)
        (refreshes if ours.refreshed else ordinary).append(elapsed)
        if (len(ordinary) + len(refreshes)) % TURN_STEPS == 0:
            beside += _turn(adam)
    return {
        "adam": fmean(beside),
        "settled": fmean(ordinary + refreshes) / fmean(beside),
        "ordinary": fmean(ordinary) / fmean(beside),
        "interval": len(ordinary + refreshes) / len(refreshes),
        "first": fmean(first) / fmean(beside_first),
        "famo": median(famo_ratios),
    }


def time_task_gradients(case: Case) -> dict[str, float]:
    """Return the seconds a step of Adam, and of the methods that take every task's gradient."""
    variants = (_started(AUTOJAC, case, i) for i in range(len(METHODS[AUTOJAC])))
    calls = {name: _started(name, case) for name in (ADAM, EAGER, AUTOGRAM)}
    return _interleave(calls | {AUTOJAC: min(variants, key=lambda step: min(_turn(step)))})


def time_projections() -> dict[str, float]:
    """Return each backend's seconds for a batch of QPs, and how far their answers differ."""
    torch.manual_seed(0)
    points = torch.randn(QP_PROBLEMS, QP_POINTS, QP_DIMENSION, dtype=torch.float64)
    target = torch.randn(QP_PROBLEMS, QP_DIMENSION, dtype=torch.float64)
    calls = {
        b: partial(project_onto_hull, points, target, backend=b) for b in ("torch", "cvxpylayers")
    }
    ours, theirs = (call()[0] for call in calls.values())
    return _interleave(calls) | {"difference": (ours - theirs).abs().max().item()}
