"""Time methods in turn within one process, so that the machine's drift falls on all alike."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from statistics import fmean, median

import torch

from benchmarks.cost._methods import ADAM, AUTOGRAM, AUTOJAC, BALANCER, EAGER, FAMO, METHODS, OURS
from benchmarks.cost._models import Case, Cell
from torch_ampd import project_onto_hull

# A turn is long enough that caches left cold by the last method count for little. It ends after
# this many steps, and a peer's also ends after this long.
TURN_STEPS, TURN_SECONDS = 5, 0.1
LONG_TURN_STEPS, ROUNDS = 20, 3
QP_PROBLEMS, QP_POINTS, QP_DIMENSION = 100, 3, 20

Call = Callable[[], object]


def _timed(call: Call, times: int = 1) -> float:
    """Return the seconds for some calls in a row, until the device has done their work."""
    start = time.perf_counter()
    for _ in range(times):
        call()
    torch.zeros(()).item()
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
    _timed(step)  # The first step allocates the state, and may import modules.
    return step


def time_training(case: Case, steps: int) -> dict[str, float]:
    """Return the time of each method's first steps over Adam's, and a step of Adam's in seconds.

    Ours take every step. Adam's and FAMO's steps all cost the same, so they take fewer.
    """
    for method in EAGER, BALANCER:  # Lazy imports are no part of a run's time.
        _started(method, Case("tiny", case.tasks, case.kind))
    ours = {name: METHODS[name][0](Cell(case)) for name in (OURS, BALANCER)}
    adam, famo = _started(ADAM, case), _started(FAMO, case)
    times: dict[str, list[float]] = {name: [] for name in ours}
    beside, famo_ratios = [], []
    for turn in range(math.ceil(steps / LONG_TURN_STEPS)):
        for name, step in ours.items():
            times[name].append(_timed(step, min(LONG_TURN_STEPS, steps - turn * LONG_TURN_STEPS)))
        beside.append(_timed(adam, LONG_TURN_STEPS // 2) / (LONG_TURN_STEPS // 2))
        if turn % 5 == 0:
            famo_ratios.append(fmean(_turn(famo)) / beside[-1])
    ratios = {name: sum(turns) / steps / fmean(beside) for name, turns in times.items()}
    return ratios | {ADAM: fmean(beside), FAMO: median(famo_ratios)}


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
