"""Limits with AMPD's defaults, beside Cooper at its best dual rate and at its recommended one.

  cooper    every problem on its training data, with the losses compared at equal violation
  observe   the problems on their test data, with and without observations of the validation data
  adult     the census problem of TensorFlow Constrained Optimization, beside its published result
  cost      the time of a step, for limits with up to ten million groups

The runs of the first two are kept in OUT/limits-cache, so they can be stopped and started again.
"""

from __future__ import annotations

import json
import multiprocessing
import sys
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks._report import argument_parser, write_report
from benchmarks.limits import _adult, _cost, _tables
from benchmarks.limits._problems import BUILDERS, load
from benchmarks.limits._training import Outcome, Run, train

PARTS = ["cooper", "observe", "adult", "cost"]


def prepare() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # A dead unit's moments decay into numbers that are slow.


def cached(pool: Executor, cache: Path, deadline: float, runs: Sequence[Run]) -> list[Outcome]:
    """Each run's outcome, from the cache if it is there."""
    paths = {run: cache / f"{run.method}_{'_'.join(map(str, run))}.json" for run in runs}
    missing = [run for run, path in paths.items() if not path.exists()]
    if missing and time.monotonic() > deadline:
        sys.exit("The time is spent. Run the command again to go on.")
    for run, outcome in zip(missing, pool.map(train, missing), strict=True):
        paths[run].write_text(json.dumps(outcome))
    return [Outcome(*json.loads(paths[run].read_text())) for run in runs]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", choices=list(BUILDERS), default=list(BUILDERS))
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--budget", type=float, default=np.inf, help="stop after these seconds")
    methods = ["AMPD", "Balancer", "Cooper", "Adam"]
    parser.add_argument("--redo", nargs="+", choices=methods, default=[], help="forget their runs")
    args = parser.parse_args()

    cache, deadline = args.out / "limits-cache", time.monotonic() + args.budget
    cache.mkdir(parents=True, exist_ok=True)
    for path in [path for method in args.redo for path in cache.glob(f"{method}_*.json")]:
        path.unlink()
    torch.set_num_threads(1)
    for name in args.problems if {"cooper", "observe"} & set(args.parts) else ():
        load(name)  # Before forking, so that the workers inherit the data.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(args.workers, context, prepare) as pool:
        outcomes = partial(cached, pool, cache, deadline)
        parts = {
            "cooper": partial(_tables.beside_cooper, args.problems, outcomes),
            "observe": partial(_tables.on_test_data, args.problems, outcomes),
            "adult": partial(_adult.report, pool),
            "cost": _cost.report,
        }
        for part in args.parts:
            write_report(args.out, f"limits_{part}", *parts[part]())


if __name__ == "__main__":
    main()
