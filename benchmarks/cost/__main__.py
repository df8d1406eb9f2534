"""Time and peak memory of a training step, for a shared trunk with m heads.

The baseline is fused Adam on the summed loss, with each projection written by hand. The parts:

  time     the first steps of a run of AMPD and of Balancer, with their defaults, and FAMO
  eager    AMPD with refresh_every=1, and TorchJD's two engines running UPGrad
  memory   peak memory on the CPU, which needs Linux
  counts   the kernels and the host's waits in a step, on a simulated accelerator
  qp       the two backends of project_onto_hull
"""

from __future__ import annotations

import argparse
import json
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from tqdm import tqdm

from benchmarks._report import argument_parser, save_figure, write_report
from benchmarks.cost import _tables
from benchmarks.cost._constraints import KINDS
from benchmarks.cost._counts import MODEL, count_work
from benchmarks.cost._memory import peak_megabytes
from benchmarks.cost._models import Case
from benchmarks.cost._timing import (
    QP_POINTS,
    time_projections,
    time_task_gradients,
    time_training,
)

MODELS, LARGE, PRETRAINED, TASKS = ["mlp", "cnn", "transformer"], "mlp-x10", "minilm", [3, 10, 40]
COUNTED = [Case(f"{MODEL}{count}", 3) for count in (20, 200)]
COUNTED += [COUNTED[0]._replace(kind=kind) for kind in ("sums", "simplex")]
TIMED = ("time", "eager")


class Part(NamedTuple):
    cases: list[Case]
    measure: Callable[[Case], dict[str, float]]
    table: Callable[[_tables.Results], tuple[str, str]]


def _cases(model: str, tasks: Sequence[int], kinds: Sequence[str] = ()) -> list[Case]:
    return [Case(model, m) for m in tasks] + [Case(model, TASKS[0], kind) for kind in kinds]


def _parts(steps: int) -> dict[str, Part]:
    timed = [case for model in MODELS for case in _cases(model, TASKS, list(KINDS)[1:])]
    timed += _cases(LARGE, TASKS[:1]) + _cases(PRETRAINED, TASKS[:1])
    eager = [case for model in MODELS for case in _cases(model, TASKS)]
    weighed = _cases("mlp", [3, 40], ["sums", "bounds", "simplex"])
    weighed += [Case("cnn", 40), Case("transformer", 40), Case(LARGE, 10)]
    return {
        "time": Part(timed, lambda case: time_training(case, steps), _tables.time_table),
        "eager": Part(eager, time_task_gradients, _tables.eager_table),
        "memory": Part(weighed, peak_megabytes, _tables.memory_table),
        "counts": Part(COUNTED, count_work, _tables.counts_table),
        "qp": Part([Case("hull", QP_POINTS)], lambda _: time_projections(), _tables.qp_table),
    }


def _run(name: str, part: Part, args: argparse.Namespace, deadline: float) -> _tables.Results:
    """Return the results of the chosen cases, each of which is saved as soon as it is measured."""
    choices = args.models, args.tasks, args.kinds
    cases = [
        case
        for case in part.cases
        if all(not chosen or value in chosen for value, chosen in zip(case, choices, strict=True))
    ]
    results = {}
    for case in tqdm(cases, desc=name, disable=None):
        key = "-".join(map(str, (name, *case, args.threads, args.device.type)))
        path = args.out / "cost_cells" / f"{key}.json"
        if not (args.resume and path.exists()):
            if time.monotonic() > deadline:
                raise SystemExit(f"Stopped before {path.stem}. Go on with --resume.")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(part.measure(case)), encoding="utf-8")
        results[case] = json.loads(path.read_text(encoding="utf-8"))
    return results


def _device(name: str) -> torch.device:
    try:
        return torch.zeros((), device=name).device
    except (AssertionError, RuntimeError) as error:
        raise argparse.ArgumentTypeError(
            f"{name!r} is no device of this machine: {error}"
        ) from error


def main() -> None:
    parser = argument_parser(__doc__)
    add, names = parser.add_argument, list(_parts(0))
    add("--parts", nargs="+", choices=names, default=names)
    add(
        "--models",
        nargs="+",
        choices=[*MODELS, LARGE, PRETRAINED],
        help="only the cases of these models",
    )
    add("--tasks", nargs="+", type=int, choices=TASKS, help="only those with these values of m")
    add("--kinds", nargs="+", choices=KINDS, help="only those with these constraints")
    add("--steps", type=int, default=1000, help="the length of a timed run")
    add("--threads", type=int, default=torch.get_num_threads())
    add("--device", type=_device, default="cpu", help="where the timed parts run, such as cuda")
    add("--resume", action="store_true", help="keep the cases that are already in --out")
    add("--stop-after", type=float, default=math.inf, help="start no case after these seconds")
    args = parser.parse_args()
    if min(args.threads, args.steps) < 1:
        parser.error("--threads and --steps must be at least 1")

    torch.set_num_threads(args.threads)
    deadline, parts = time.monotonic() + args.stop_after, _parts(args.steps)
    for name in args.parts:
        torch.set_default_device(
            args.device if name in TIMED and args.device.type != "cpu" else None
        )
        if results := _run(name, parts[name], args, deadline):
            title, table = parts[name].table(results)
            raw = [case._asdict() | found for case, found in results.items()]
            on = f", on {args.device}" * (name in TIMED)
            write_report(
                args.out, f"cost_{name}", {f"{title} (threads: {args.threads}{on})": table}, raw
            )
            if name == "time":
                save_figure(args.out, "cost_time", _tables.time_plot(results))


if __name__ == "__main__":
    main()
