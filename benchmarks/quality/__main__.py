"""Multi-task quality on real data, as Δm% against single-task training.

compare      AMPD's defaults beside Adam and TorchJD, on the test split
constraints  AMPD beside Cooper and projected Adam, with ‖Ax − b‖, on the test split
ablation     AMPD with one ingredient changed at a time, on the validation split
tune         each --variant beside the defaults and the peers, on the validation split

The last two inform AMPD's defaults, so they never see the held-out workload. Finished runs are
kept in OUT/cache by their settings alone: after changing code, pass --discard.
"""

from __future__ import annotations

import argparse
from contextlib import closing
from functools import cache

from benchmarks._report import argument_parser, save_figure, write_report
from benchmarks.quality._experiments import (
    ABLATIONS,
    DEFAULTS,
    PEERS,
    constrained_methods,
    keywords,
)
from benchmarks.quality._protocol import Method, Result, Study, concurrently
from benchmarks.quality._runner import Runner
from benchmarks.quality._summary import Summary
from benchmarks.quality._workloads import RECIPES, load

SPLITS = {"compare": "test", "constraints": "test", "ablation": "validation", "tune": "validation"}


def parse_arguments() -> argparse.Namespace:
    parser = argument_parser(__doc__)
    add = parser.add_argument
    add("--experiments", nargs="+", choices=SPLITS, help="default: the first three")
    add("--workloads", nargs="+", choices=RECIPES, default=list(RECIPES))
    add(
        "--variant",
        action="append",
        type=keywords,
        default=[],
        help="AMPD keywords such as 'pull=1,refresh_every=5'; repeatable; implies tune",
    )
    add("--seeds", type=int, default=5)
    add("--workers", type=int, default=2, help="processes, of one thread each")
    add("--discard", choices=["ampd", "all"], help="first delete these cached runs")
    args = parser.parse_args()
    if min(args.seeds, args.workers) < 1:
        parser.error("--seeds and --workers must be at least 1")
    args.experiments = args.experiments or (["tune"] if args.variant else list(SPLITS)[:3])
    return args


def applies(experiment: str, workload: str) -> bool:
    if experiment == "constraints":
        return load(workload).zero_sums is not None
    return experiment == "compare" or not RECIPES[workload].held_out


def run_experiment(experiment: str, studies: list[Study], args: argparse.Namespace) -> None:
    variants = {
        ", ".join(f"{name}={value}" for name, value in options.items()): Method("ampd", options)
        for options in args.variant
    }

    def evaluate(study: Study) -> dict[str, Result]:
        if experiment == "constraints":
            methods = constrained_methods(study)
        else:
            others = {"compare": PEERS, "ablation": ABLATIONS, "tune": variants | PEERS}
            methods = DEFAULTS | others[experiment]
        return dict(zip(methods, concurrently(study.evaluate, methods.values()), strict=True))

    results = dict(zip(studies, concurrently(evaluate, studies), strict=True))
    summary = Summary(results, SPLITS[experiment], constrained=experiment == "constraints")
    sections = summary.details()
    sections[f"{experiment}: {summary.split} Δm%"] = summary.overview()
    if summary.constrained:
        sections["‖Ax − b‖ after training, median over seeds"] = summary.violations()
    write_report(args.out, f"quality_{experiment}", sections, summary.raw())
    save_figure(args.out, f"quality_{experiment}", summary.figure())


def main() -> None:
    args = parse_arguments()
    with closing(Runner(args.out / "cache", args.workers)) as runner:
        if args.discard:
            runner.discard("*" if args.discard == "all" else args.discard)
        study = cache(lambda name: Study(name, runner, args.seeds))
        for experiment in args.experiments:
            if names := [name for name in args.workloads if applies(experiment, name)]:
                run_experiment(experiment, list(map(study, names)), args)
            else:
                print(f"Skipping {experiment}: it applies to none of {', '.join(args.workloads)}.")


if __name__ == "__main__":
    main()
