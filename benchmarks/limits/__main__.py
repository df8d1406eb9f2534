"""Limits with nothing tuned, beside peers that have had a search.

  cooper      the long problems on their training data, with the losses compared at equal violation
  short       the short ones, also beside a fixed penalty and the adaptive KL coefficient
  observe     the long problems on their test data, with and without observations
  optimizers  three short problems under AdamW, SGD, Muon and SOAP
  units       the long problems with each quantity multiplied by 1e-3 and by 1e3
  ablation    some problems without each of the controller's rules
  report      the report's verdicts against the truth, and reruns on its weights
  adult       the census problem of TensorFlow Constrained Optimization, beside its published result
  cost        the time of a step, for limits with up to ten million groups

The runs of all but the last three are kept in OUT/limits-cache, so they can be stopped and resumed.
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
from benchmarks.limits import _adult, _cost, _tables, _verdicts
from benchmarks.limits._catalogue import LONG, SHORT, load
from benchmarks.limits._methods import METHODS, Run
from benchmarks.limits._training import Outcome, train

# What makes each part's tables, and on which problems.
TABLES = {
    "cooper": (_tables.beside_cooper, LONG),
    "short": (_tables.beside_all_peers, SHORT),
    "observe": (_tables.on_test_data, LONG),
    # Muon works in bfloat16, which on a CPU takes hours for the other short problems' matrices.
    "optimizers": (_tables.under_other_optimizers, ("kl", "late", "unlearning")),
    "units": (_tables.in_other_units, LONG),
    "ablation": (
        _tables.ablation,
        ("kl", "late", "unlearning", "classes", "sparsity", "experts", "examples"),
    ),
}
PARTS = [*TABLES, "report", "adult", "cost"]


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
    parser.add_argument("--problems", nargs="+", choices=LONG + SHORT, default=LONG + SHORT)
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--budget", type=float, default=np.inf, help="stop after these seconds")
    parser.add_argument("--redo", nargs="+", choices=METHODS, default=[], help="forget their runs")
    args = parser.parse_args()

    cache, deadline = args.out / "limits-cache", time.monotonic() + args.budget
    cache.mkdir(parents=True, exist_ok=True)
    for path in [path for method in args.redo for path in cache.glob(f"{method}_*.json")]:
        path.unlink()
    torch.set_num_threads(1)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    for part in args.parts:
        table, names = TABLES.get(part, (None, LONG + SHORT if part == "report" else ()))
        names = [name for name in names if name in args.problems]
        for name in names:
            load(name)  # Before forking, so that the workers inherit the data.
        with ProcessPoolExecutor(args.workers, context, prepare) as pool:
            if part == "report":
                report = _verdicts.report(names, pool)
            elif table is None:
                report = _adult.report(pool) if part == "adult" else _cost.report()
            elif names:
                report = table(names, partial(cached, pool, cache, deadline))
            else:
                continue
        write_report(args.out, f"limits_{part}", *report)


if __name__ == "__main__":
    main()
