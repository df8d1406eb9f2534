"""The time that a limit costs: in a step of a long run, and in a whole short fine-tune."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import nn

from benchmarks._report import markdown_table
from benchmarks.limits._catalogue import load
from benchmarks.limits._methods import Run
from benchmarks.limits._tables import OURS, Report
from benchmarks.limits._training import fit
from torch_ampd import AMPD, Limit, TensorBoardLogger

WIDTH, BATCH, TURNS, TURN_STEPS = 512, 256, 50, 20
FINE_TUNES, REPEATS = ("kl", "retention", "drift"), 3
ADAM, NO_LIMIT, SCALAR = "Adam", "No limit", "One value"
GROUPS = (8, 1000, 10_000, 10_000_000)


def _stepper(case: str | int, logs: Path, stack: ExitStack) -> Callable[[], None]:
    """A case is one of the names above, or a number of groups, which come as pairs."""
    torch.manual_seed(0)
    layers = [layer for _ in range(3) for layer in (nn.Linear(WIDTH, WIDTH), nn.ReLU())]
    model, inputs = nn.Sequential(*layers, nn.Linear(WIDTH, 1)), torch.randn(16, BATCH, WIDTH)
    groups = case if isinstance(case, int) else None
    limits = [] if case == NO_LIMIT else [Limit("size", upper=0.1, groups=groups)]
    if case == ADAM:
        optimizer = torch.optim.Adam(model.parameters(), fused=True)
    else:
        optimizer = AMPD(model.parameters(), constraints=limits)
        stack.enter_context(TensorBoardLogger(optimizer, logs / str(case)))

    def step() -> None:
        x = inputs[torch.randint(len(inputs), ())]
        output = model(x).squeeze(1)
        losses, sizes = {"error": (output - x[:, 0]).square().mean()}, output.square()
        if groups or case == SCALAR:
            losses["size"] = (torch.randint(groups, (BATCH,)), sizes) if groups else sizes.mean()
        optimizer.zero_grad()
        (losses["error"] if case == ADAM else optimizer.combine(losses)).backward()
        optimizer.step()

    return step


def report() -> Report:
    """The cases take turns, so that the machine's drift falls on all alike."""
    torch.set_flush_denormal(True)
    (steps, step_seconds), (fine_tunes, fine_tune_seconds) = _steps(), _fine_tunes()
    return steps | fine_tunes, step_seconds | fine_tune_seconds


def _fine_tunes() -> Report:
    """Each method's fastest run, over that of Adam with a fixed penalty."""

    def timed(name: str, method: str) -> float:
        problem, start = load(name), time.perf_counter()
        fit(problem, Run(name, method, 0, rate=1.0))
        return time.perf_counter() - start

    methods, seconds = ("Penalty", *OURS), {}
    for name in FINE_TUNES:
        turns = [[timed(name, method) for method in methods] for _ in range(REPEATS)]
        seconds[name] = dict(zip(methods, map(min, *turns), strict=True))
    rows = [
        [name, *(f"{taken[method] / taken['Penalty']:.2f}" for method in OURS)]
        for name, taken in seconds.items()
    ]
    table = markdown_table(["Problem", *OURS.values()], rows)
    return {"A fine-tune over one with a fixed penalty": table}, seconds


def _steps() -> Report:
    """`AMPD` with a limit and a TensorBoard logger, over Adam with neither."""
    with tempfile.TemporaryDirectory() as logs, ExitStack() as stack:
        steps = {
            case: _stepper(case, Path(logs), stack) for case in (ADAM, NO_LIMIT, SCALAR, *GROUPS)
        }
        seconds = dict.fromkeys(steps, 0.0)
        for turn in range(TURNS + 1):
            for case, step in steps.items():
                start = time.perf_counter()
                for _ in range(TURN_STEPS if turn else 1):  # The first step may import modules.
                    step()
                seconds[case] += (time.perf_counter() - start) * bool(turn)
    header = [f"{case:,} groups" if isinstance(case, int) else case for case in seconds][1:]
    ratios = [f"{taken / seconds[ADAM]:.2f}" for taken in seconds.values()][1:]
    return {"A step of AMPD over one of Adam": markdown_table(header, [ratios])}, seconds
