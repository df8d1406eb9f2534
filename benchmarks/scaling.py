"""Time and peak memory of `solve` as the number of variables n grows, at 50 dense constraints.

Three quadratics of condition number 10 are solved from one start, each size in a new process.
Memory is read from /proc, so this needs Linux. At n = 1e6 it takes about 2.6 GB.
"""

from __future__ import annotations

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from benchmarks._report import argument_parser, markdown_table, write_report
from torch_ampd import solve

ROWS, OBJECTIVES, TOLERANCE = 50, 3, 1e-6


def _megabytes(field: str) -> float:
    (kibibytes,) = re.findall(rf"^{field}:\s*(\d+) kB", Path("/proc/self/status").read_text(), re.M)
    return int(kibibytes) * 1024 / 1e6


def _problem(n: int) -> dict[str, Any]:
    """Centres and starts have a length near 1 at every n, so the iterations stay comparable."""
    torch.manual_seed(0)
    points = torch.randn(OBJECTIVES + 1, n, dtype=torch.float64) / n**0.5
    weights = torch.logspace(0, 1, n, dtype=torch.float64)
    return {
        "objectives": lambda x: (x - points[1:]).square() @ weights,
        "x0": points[0],
        "A_eq": torch.empty(ROWS, n, dtype=torch.float64).uniform_(-1, 1),
        "b_eq": torch.empty(ROWS, dtype=torch.float64).uniform_(-1, 1),
        "tol": TOLERANCE,
    }


def measure(n: int) -> dict[str, Any]:
    """Solve once, after a small solve that loads torch's code."""
    solve(**_problem(10 * ROWS))
    before, problem = _megabytes("VmRSS"), _problem(n)
    began = time.perf_counter()
    result = solve(**problem)
    return {
        "n": n,
        "seconds": time.perf_counter() - began,
        "megabytes": _megabytes("VmHWM") - before,
        "evaluations": int(result.evaluations),
        "kkt": float(result.kkt),
    }


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**4, 10**5, 10**6], metavar="N")
    args = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, args.sizes))
    header = ["n", "evaluations", "KKT", "seconds", "µs / n", "peak MB, with A", "peak / size of A"]
    body = [
        [
            f"{row['n']:,}",
            row["evaluations"],
            f"{row['kkt']:.0e}",
            row["seconds"],
            1e6 * row["seconds"] / row["n"],
            f"{row['megabytes']:,.0f}",
            1e6 * row["megabytes"] / (8 * ROWS * row["n"]),
        ]
        for row in rows
    ]
    title = f"One solve with {ROWS} dense constraints, on {torch.get_num_threads()} thread(s)"
    write_report(args.out, "scaling", {title: markdown_table(header, body)}, rows)


if __name__ == "__main__":
    main()
