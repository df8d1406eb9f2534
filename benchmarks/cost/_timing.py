"""Time methods in turn within one process, so that the machine's drift falls on all alike."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial

import torch

from benchmarks.cost._methods import METHODS, Method
from benchmarks.cost._models import Cell
from torch_ampd import project_onto_hull

# A turn lasts at least this long, so that caches left cold by the last method count for little.
TURN_SECONDS = 0.1
QP_PROBLEMS, QP_POINTS, QP_DIMENSION = 100, 3, 20

Call = Callable[[], object]


def _seconds_each(call: Call, repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def _turn(call: Call, cycle: int) -> float:
    times: list[float] = []
    while cycle * math.fsum(times) < TURN_SECONDS:
        times.append(_seconds_each(call, cycle))
    return statistics.fmean(times)


def _interleave(calls: Mapping[str, tuple[Call, int]], rounds: int) -> dict[str, list[float]]:
    """Return each call's seconds in each round, over whole cycles of the given length."""
    turns = [{name: _turn(*call) for name, call in calls.items()} for _ in range(rounds)]
    return {name: [turn[name] for turn in turns] for name in calls}


def _fastest_variant(method: Method, model: str, tasks: int) -> tuple[str, Call]:
    steps = {variant: method.start(variant, Cell(model, tasks)) for variant in method.variants}
    if len(steps) == 1:
        return steps.popitem()
    trials = _interleave({variant: (step, 1) for variant, step in steps.items()}, rounds=3)
    best = min(trials, key=lambda variant: min(trials[variant]))
    return best, steps[best]


def time_steps(
    model: str, tasks: int, rounds: int
) -> tuple[dict[str, list[float]], dict[str, str]]:
    """Return each method's seconds a step in each round, and the variant that was timed."""
    calls, variants = {}, {}
    for name, method in METHODS.items():
        variants[name], step = _fastest_variant(method, model, tasks)
        _seconds_each(step, method.warm_up)
        calls[name] = (step, method.cycle)
    return _interleave(calls, rounds), variants


def time_projections(rounds: int) -> tuple[dict[str, list[float]], float]:
    """Return each backend's seconds for a batch of QPs, and how far their answers differ."""
    torch.manual_seed(0)
    points = torch.randn(QP_PROBLEMS, QP_POINTS, QP_DIMENSION, dtype=torch.float64)
    target = torch.randn(QP_PROBLEMS, QP_DIMENSION, dtype=torch.float64)
    calls = {
        b: partial(project_onto_hull, points, target, backend=b) for b in ("torch", "cvxpylayers")
    }
    ours, theirs = (call()[0] for call in calls.values())
    seconds = _interleave({backend: (call, 1) for backend, call in calls.items()}, rounds)
    return seconds, (ours - theirs).abs().max().item()
