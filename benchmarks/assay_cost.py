"""The time of a run on ToxCast's 617 tasks, over that of fused Adam on their sum.

The methods take turns within one process, so that the machine's drift falls on all alike.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import torch

from benchmarks._report import argument_parser, markdown_table, write_report
from benchmarks.quality._experiments import BALANCER, BANDS, DEFAULTS, PEERS, SUM
from benchmarks.quality._methods import BUILDERS, Batch, Setup
from benchmarks.quality._protocol import Method
from benchmarks.quality._workloads import RECIPES, load

WORKLOAD, TURN_STEPS = "toxcast", 20
METHODS = {SUM: PEERS[SUM]} | DEFAULTS | BALANCER | BANDS


def start(method: Method) -> Callable[[], None]:
    """A function that takes a step of a new run."""
    workload, recipe = load(WORKLOAD), RECIPES[WORKLOAD]
    torch.manual_seed(0)
    model = workload.model()
    setup = Setup(model, recipe.rate, torch.ones(workload.loss_count), constraint=None)
    _, update = BUILDERS[method.builder](setup, **method.options)

    def step() -> None:
        rows = torch.randint(len(workload.train.inputs), (recipe.batch,))
        losses, features = workload.losses(model, workload.train.select(rows))
        update(Batch(losses, features, lambda: losses))

    return step


def main() -> None:
    out = argument_parser(__doc__).parse_args().out
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for method in METHODS.values():  # Lazy imports are no part of a run's time.
        start(method)()
    steps = {name: start(method) for name, method in METHODS.items()}
    seconds = dict.fromkeys(steps, 0.0)
    for _ in range(RECIPES[WORKLOAD].steps // TURN_STEPS):
        for name, step in steps.items():
            began = time.perf_counter()
            for _ in range(TURN_STEPS):
                step()
            seconds[name] += time.perf_counter() - began
    rows = [[name, taken, taken / seconds[SUM]] for name, taken in seconds.items()]
    table = markdown_table(["method", "seconds", "over the sum's"], rows)
    write_report(out, "assay_cost", {"A run on ToxCast": table}, seconds)


if __name__ == "__main__":
    main()
