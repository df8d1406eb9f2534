"""Limits with AMPD's defaults, beside Cooper at its best dual rate and at its recommended one.

Finished runs are kept in OUT/limits-cache, so the command can be stopped and started again.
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

from benchmarks._report import argument_parser, markdown_table, write_report
from benchmarks.limits._problems import BUILDERS, HELD_OUT, load
from benchmarks.limits._search import Outcomes, allowance, best_of_cooper, excess, miss, seeded
from benchmarks.limits._training import Outcome, Run, train

SCALES = (1.0, 1e-3, 1e3)
# The dual rate of the example in Cooper's README.
RECOMMENDED = 1e-2
HEADER = [
    "Method", "Seeds met", "Excess, mean", "Excess, worst", "Loss", "Against Cooper's best",
    "Held-out excess", "Held-out loss",
]  # fmt: skip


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


def compare(name: str, outcomes: Outcomes) -> dict[str, list[Outcome]]:
    """Every method's outcomes on one problem, with Cooper's best first."""
    best = best_of_cooper(name, outcomes)
    rule = f"nuPI with K_p / K_i = {best.proportional:g}" if best.proportional else "plain ascent"
    runs = {
        f"Cooper's best: rate {best.rate:g}, {rule}": best,
        f"Cooper at rate {RECOMMENDED:g}": Run(name, "Cooper", 0, rate=RECOMMENDED),
        **{f"AMPD, quantity × {scale:g}": Run(name, "AMPD", 0, scale) for scale in SCALES},
        "Balancer with Adam": Run(name, "Balancer", 0),
        "Adam, no limit": Run(name, "Adam", 0),
    }
    outcomes([run for first in runs.values() for run in seeded(first)])
    return {label: outcomes(seeded(run)) for label, run in runs.items()}


def section(name: str, results: dict[str, list[Outcome]]) -> str:
    best, rows = next(iter(results.values())), []
    for label, found in results.items():
        worst = [excess(name, o.values).max() for o in found]
        loss = np.mean([o.loss for o in found])
        rows.append(
            [
                label,
                f"{sum(miss(name, o) <= 0 for o in found)} of {len(found)}",
                f"{np.mean(worst):+.1%}",
                f"{max(worst):+.1%}",
                f"{loss:.4g}",
                f"{loss / np.mean([o.loss for o in best]) - 1:+.1%}",
                f"{np.mean([excess(name, o.test_values).max() for o in found]):+.1%}",
                f"{np.mean([o.test_loss for o in found]):.4g}",
            ]
        )
    allowed = np.mean([allowance(name, o).max() for o in best])
    sides = f"Lower side {load(name).lower}, upper side {load(name).upper}."
    return f"{sides} The widest allowance is {allowed:.0%}.\n\n{markdown_table(HEADER, rows)}"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(BUILDERS), default=list(BUILDERS))
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--budget", type=float, default=np.inf, help="stop after these seconds")
    methods = ["AMPD", "Balancer", "Cooper", "Adam"]
    parser.add_argument("--redo", choices=methods, help="forget its runs first")
    args = parser.parse_args()

    cache, deadline = args.out / "limits-cache", time.monotonic() + args.budget
    cache.mkdir(parents=True, exist_ok=True)
    for path in cache.glob(f"{args.redo}_*.json"):
        path.unlink()
    torch.set_num_threads(1)
    for name in args.problems:  # Before forking, so that the workers inherit the data.
        load(name)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(args.workers, context, prepare) as pool:
        outcomes = partial(cached, pool, cache, deadline)
        results = {name: compare(name, outcomes) for name in args.problems}
    sections = {
        name + " (held out)" * (name in HELD_OUT): section(name, found)
        for name, found in results.items()
    }
    raw = {n: {k: [o._asdict() for o in v] for k, v in own.items()} for n, own in results.items()}
    write_report(args.out, "limits", sections, raw)


if __name__ == "__main__":
    main()
