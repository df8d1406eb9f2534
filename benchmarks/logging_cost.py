"""What TensorBoard logging adds to a step, and what the diagnostics cost while nobody reads them.

Both are timed inside the steps of one run, so that the machine's drift falls on them and on the
steps alike. A record is timed until it is in the file, although training does not wait for that.
No step of AMPD refreshes, which makes its steps as cheap as they get.
"""

from __future__ import annotations

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter

from benchmarks._report import argument_parser, markdown_table, write_report
from benchmarks.cost._models import Case, Cell
from torch_ampd import AMPD, AMPDQP, Bounds, FixedSum, FullBatchAMPD, TensorBoardLogger
from torch_ampd._monitoring.reporter import Reporter

TASKS, EVERY, STEPS = 3, 10, 120
# The relative residual is sampled ever more rarely until about this step.
WARM_UP = 200
# An optimizer, and a function that takes one step.
Run = tuple[Optimizer, Callable[[], object]]


def minibatch(model: str) -> Run:
    cell = Cell(Case(model, TASKS))
    optimizer = AMPD(cell.model.parameters(), refresh_every=10**9)

    def step() -> None:
        optimizer.zero_grad()
        optimizer.combine(cell.forward()[0]).backward()
        optimizer.step()

    for _ in range(WARM_UP):
        step()
    return optimizer, step


def least_squares(published: bool) -> Run:
    """200 unknowns that sum to 1. `FullBatchAMPD` also keeps them positive."""
    torch.manual_seed(0)
    A = torch.randn(TASKS, 400, 200, dtype=torch.float64) * torch.logspace(0, -2, 200)
    b, x = torch.randn_like(A[..., 0]), torch.zeros_like(A[0, 0], requires_grad=True)
    optimizer = (
        AMPDQP([x], L=4.0, constraints=[FixedSum(x, 1.0)])
        if published
        else FullBatchAMPD([x], constraints=[FixedSum(x, 1.0), Bounds(x, 0.0)])
    )
    return optimizer, lambda: optimizer.step(lambda: (A @ x - b).square().mean(1))


RUNS: dict[str, Callable[[], Run]] = {
    **{name: partial(minibatch, name) for name in ("tiny", "cnn", "transformer", "mlp")},
    "FullBatchAMPD": partial(least_squares, published=False),
    "AMPDQP": partial(least_squares, published=True),
}


def measure(run: Run, steps: int) -> dict[str, float]:
    """The seconds that a step takes in all, in logging, and in keeping AMPD's diagnostics."""
    (optimizer, step), record = run, Reporter.record
    before, after, keeping = [], [], []

    def timed_record(*arguments: Any) -> Any:
        start = time.perf_counter()
        report = record(*arguments)
        keeping.append(time.perf_counter() - start)
        return report

    with tempfile.TemporaryDirectory() as directory, SummaryWriter(directory) as writer:

        def after_logging(steps: int, _: object) -> None:
            if steps % EVERY == 0:
                writer.flush()
            after.append(time.perf_counter())

        optimizer._log.listen(lambda *_: before.append(time.perf_counter()))
        with (
            TensorBoardLogger(optimizer, writer, every=EVERY),
            mock.patch.object(Reporter, "record", timed_record),
        ):
            optimizer._log.listen(after_logging)
            for _ in range(steps):
                step()
    logging = [end - start for start, end in zip(before, after, strict=True)]
    rounds = [statistics.fmean(logging[i : i + EVERY]) for i in range(0, steps, EVERY)]
    return {
        "step": statistics.median(
            end - start for start, end in zip(after, before[1:], strict=False)
        ),
        "logging": statistics.median(rounds),
        "unread": sum(keeping) / steps,
    }


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    args = parser.parse_args()
    results = {name: measure(RUNS[name](), STEPS) for name in args.runs}
    rows = [
        [name, 1e3 * times["step"]]
        + [
            f"{times[key] / times['step']:.1%}" if times[key] else ""
            for key in ("logging", "unread")
        ]
        for name, times in results.items()
    ]
    header = ["run", "ms a step", f"logging every {EVERY}th step", "unread diagnostics"]
    write_report(args.out, "logging_cost", {"Logging": markdown_table(header, rows)}, results)


if __name__ == "__main__":
    main()
