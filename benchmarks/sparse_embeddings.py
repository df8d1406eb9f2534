"""Time a training step with a large sparse embedding table, beside Adam with SparseAdam.

    python -m benchmarks.sparse_embeddings

Each of 512 examples looks up 8 rows of 32 entries, which feed a network of two hidden layers with
three tasks. The methods take turns, step by step. The mean includes the steps that measure the
tasks' gradients. The warm-up passes the first steps, which all do.
"""

import statistics
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from benchmarks._report import argument_parser, markdown_table, write_report
from torch_ampd import AMPD

BATCH, FIELDS, WIDTH, HIDDEN, TASKS = 512, 8, 32, 256, 3
METHODS = BASELINE, PAIRED, ALONE = "Adam with SparseAdam", "AMPD with SparseAdam", "AMPD alone"
# A dense step is slow, and evicts the others from the caches, so it is timed last and briefly.
_DENSE_STEPS = 5


def make_step(method: str, rows: int) -> Callable[[Tensor], float]:
    """A function that trains a new model on a batch of row numbers, and returns the seconds."""
    torch.manual_seed(0)
    table = nn.Embedding(rows, WIDTH, sparse=True)
    network = nn.Sequential(
        nn.Linear(FIELDS * WIDTH, HIDDEN),
        nn.ReLU(),
        nn.Linear(HIDDEN, HIDDEN),
        nn.ReLU(),
        nn.Linear(HIDDEN, TASKS),
    )
    if method == ALONE:
        optimizers = [AMPD([table.weight, *network.parameters()], refresh_every=10**6)]
    else:
        dense = (torch.optim.Adam if method == BASELINE else AMPD)(network.parameters())
        optimizers = [dense, torch.optim.SparseAdam(table.parameters())]
    combine = torch.sum if method == BASELINE else optimizers[0].combine

    def step(ids: Tensor) -> float:
        start = time.perf_counter()
        for optimizer in optimizers:
            optimizer.zero_grad()
        errors = network(table(ids).flatten(1)) - ids[:, :TASKS] % 2
        combine(errors.square().mean(0)).backward()
        for optimizer in optimizers:
            optimizer.step()
        return time.perf_counter() - start

    return step


def mean_times(methods: Sequence[str], rows: int, warm_up: int, steps: int) -> dict[str, float]:
    """Each method's mean milliseconds a step."""
    steppers = [make_step(method, rows) for method in methods]
    batches = torch.randint(rows, (warm_up + steps, BATCH, FIELDS))
    times = [[step(ids) for step in steppers] for ids in batches][warm_up:]
    means = (1e3 * statistics.mean(column) for column in zip(*times, strict=True))
    return dict(zip(methods, means, strict=True))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--rows", type=int, default=500_000, help="rows of the table")
    parser.add_argument("--warm-up", type=int, default=25, help="steps before the timing")
    parser.add_argument("--steps", type=int, default=300, help="timed steps")
    args = parser.parse_args(argv)
    times = mean_times([BASELINE, PAIRED], args.rows, args.warm_up, args.steps)
    times |= mean_times([ALONE], args.rows, args.warm_up, min(args.steps, _DENSE_STEPS))
    rows = [(method, ms, ms / times[BASELINE]) for method, ms in times.items()]
    table = markdown_table(["Method", "Step (ms)", "Ratio"], rows)
    write_report(args.out, "sparse_embeddings", {f"A table of {args.rows:,} rows": table}, times)


if __name__ == "__main__":
    main()
