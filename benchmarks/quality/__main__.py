"""Multi-task quality, as Δm% against single-task training.

compare           AMPD and Balancer beside searched weights and TorchJD, on the test split
assays            the same on ToxCast's 617 tasks, where a Jacobian costs too much
observe           what observing changes in AMPD at one learning rate, on the test split
soap              Balancer and three peers with SOAP's step, on the test split
long              AMPD and Balancer beside the leading peers alone, on the costly workloads
band              max_reweight beside a recipe's own weights, on DETR and on forces
rerun             Adam on the fixed weights from a Balancer's report, on the test split
constraints       AMPD beside Cooper and projected Adam, with ‖Ax − b‖, on the test split
passes            AMPD's defaults beside lone passes and frequent refreshes, on the test split
ablation          AMPD with one ingredient left out at a time, on the validation split
tune              compare with each --variant added, on the validation split
tune-constraints  constraints with each --variant added, on the validation split

The last three inform AMPD's defaults, so they never see the held-out workloads. Prepared data and
finished runs are kept in OUT/cache by their settings alone: after changing code, pass --discard.
"""

from __future__ import annotations

import argparse
import math
import sys
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from benchmarks._report import argument_parser, save_figure, write_report
from benchmarks.quality import _experiments as rows
from benchmarks.quality._experiments import DEFAULTS, keywords, matches, with_best_weighting
from benchmarks.quality._protocol import Method, Result, Study, concurrently
from benchmarks.quality._runner import OutOfTime, Runner, discard
from benchmarks.quality._summary import Summary
from benchmarks.quality._workloads import LONG, RECIPES, SHORT, SMALL, load


class Experiment(NamedTuple):
    split: str
    others: dict[str, Method]  # What stands beside AMPD's defaults.
    workloads: tuple[str, ...] = SHORT
    constrained: bool = False
    seeds: int = 5


OURS = rows.OBSERVERS | rows.BALANCER
WITH_SOAP = rows.SOAP_BALANCER | rows.SOAP_PEERS
EXPERIMENTS = {
    "compare": Experiment("test", OURS | rows.RULES | rows.PEERS),
    "assays": Experiment("test", OURS | rows.BANDS | rows.SCALAR_PEERS, ("toxcast",)),
    "observe": Experiment("test", rows.SAME_RATE_OBSERVER),
    "soap": Experiment("test", WITH_SOAP, SMALL),
    "long": Experiment("test", rows.BALANCER | rows.LEADING_PEERS | WITH_SOAP, LONG, seeds=3),
    "band": Experiment("test", rows.BANDS, ("detr", "forces"), seeds=3),
    "rerun": Experiment(
        "test", rows.BALANCER | rows.RERUN | {rows.SUM: rows.PEERS[rows.SUM]}, SMALL
    ),
    "constraints": Experiment("test", rows.CONSTRAINED_PEERS, SMALL, constrained=True),
    "passes": Experiment("test", rows.PASSES, SMALL),
    "ablation": Experiment("validation", rows.ABLATIONS, (*SMALL, "helmholtz"), seeds=3),
    "tune": Experiment("validation", rows.PEERS),
    "tune-constraints": Experiment("validation", rows.CONSTRAINED_PEERS, SMALL, constrained=True),
}


def parse_arguments() -> argparse.Namespace:
    parser = argument_parser(__doc__)
    add = parser.add_argument
    add("--experiments", nargs="+", choices=EXPERIMENTS, help="default: all but the last two")
    add("--workloads", nargs="+", choices=RECIPES, default=list(RECIPES))
    add(
        "--methods",
        nargs="+",
        default=["*"],
        help="keep only these rows, and the variants: names, patterns such as 'adam*', or 'peers'",
    )
    add(
        "--variant",
        action="append",
        type=keywords,
        default=[],
        help="AMPD keywords such as 'pull=1,refresh_every=5'; repeatable; implies tune",
    )
    add("--seeds", type=int, help="default: 5, or 3 for long, band and ablation")
    add("--workers", type=int, default=2, help="processes, of one thread each")
    add("--budget", type=float, default=math.inf, help="seconds after which no run starts")
    add(
        "--discard",
        choices=["ampd", "balancer", "all"],
        nargs="+",
        default=[],
        help="first delete these cached runs",
    )
    args = parser.parse_args()
    if args.workers < 1 or (args.seeds is not None and args.seeds < 1):
        parser.error("--seeds and --workers must be at least 1")
    if not args.budget >= 0:
        parser.error(f"--budget must be at least 0, got {args.budget}")
    args.experiments = args.experiments or (["tune"] if args.variant else list(EXPERIMENTS)[:-2])
    names = DEFAULTS | {n: m for e in args.experiments for n, m in EXPERIMENTS[e].others.items()}
    for pattern in args.methods:
        if not any(matches(name, pattern) for name in names):
            parser.error(f"--methods {pattern!r} fits none of: {'; '.join(names)}")
    return args


def applies(experiment: str, workload: str) -> bool:
    setup, recipe = EXPERIMENTS[experiment], RECIPES[workload]
    if workload not in setup.workloads or (setup.split == "validation" and recipe.held_out):
        return False
    return not setup.constrained or load(workload).zero_sums is not None


def chosen_methods(experiment: str, args: argparse.Namespace) -> dict[str, Method]:
    methods = {
        name: method
        for name, method in (DEFAULTS | EXPERIMENTS[experiment].others).items()
        if any(matches(name, pattern) for pattern in args.methods)
    }
    for options in args.variant if experiment.startswith("tune") else []:
        methods[", ".join(f"{k}={value}" for k, value in options.items())] = Method("ampd", options)
    return methods


def run_experiment(name: str, studies: list[Study], methods: dict[str, Method]) -> Summary:
    split, constrained = EXPERIMENTS[name].split, EXPERIMENTS[name].constrained

    def evaluate_all(study: Study) -> dict[str, Result]:
        def evaluate(method: Method) -> Result:
            if constrained and method.builder != "ampd":
                method = with_best_weighting(method, study)
            return study.evaluate(replace(method, constrained=constrained))

        return dict(zip(methods, concurrently(evaluate, methods.values()), strict=True))

    results = dict(zip(studies, concurrently(evaluate_all, studies), strict=True))
    return Summary(results, split, constrained)


def main() -> None:
    args = parse_arguments()
    folder = args.out / "cache"
    for method in args.discard:
        discard(folder, method)
    needed = {name for experiment in args.experiments for name in EXPERIMENTS[experiment].workloads}
    workloads = [name for name in args.workloads if name in needed]
    with closing(Runner(folder, args.workers, workloads, args.budget)) as runner:
        for experiment in args.experiments:
            names = [name for name in args.workloads if applies(experiment, name)]
            methods = chosen_methods(experiment, args)
            if not (names and methods):
                print(f"Skipping {experiment}: it has none of these workloads or methods.")
                continue
            study = partial(Study, runner=runner, seeds=args.seeds or EXPERIMENTS[experiment].seeds)
            summary = run_experiment(experiment, concurrently(study, names), methods)
            write_report(args.out, f"quality_{experiment}", summary.sections(), summary.raw())
            save_figure(args.out, f"quality_{experiment}", summary.figure())


if __name__ == "__main__":
    try:
        main()
    except OutOfTime:
        sys.exit("The time budget is spent. To go on, repeat the command without --discard.")
