"""The diagnostics of a healthy run and of two sick ones."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure

from benchmarks._report import argument_parser, save_figure
from benchmarks.quality._workloads import load
from examples.multitask_digits import warm_up_and_decay
from torch_ampd import AMPD, FixedSum

STEPS, BATCH, EVERY = 1000, 64, 10
RATES = {"healthy": 0.01, "too slow": 1e-6, "dead": 0.3}
# The tags of each row of panels begin with these.
ROWS = ("kkt/relative", "loss/", "trunk/")


def train(lr: float) -> dict[int, dict[str, float]]:
    """Return the logged numbers, by step and tag."""
    workload = load("digits")
    torch.manual_seed(0)
    model, (inputs, targets) = workload.model(), workload.train
    filters = FixedSum(next(model.parameters()), 0.0, dim=(1, 2, 3))
    optimizer = AMPD(model.parameters(), lr, constraints=[filters])
    scheduler = warm_up_and_decay(optimizer, STEPS)

    log = {}
    for step in range(1, STEPS + 1):
        rows = torch.randint(len(inputs), (BATCH,))
        triples = zip(workload.tasks, model(inputs[rows])[0], targets, strict=True)
        losses = {task.name.split()[0]: task.loss(output, y[rows]) for task, output, y in triples}
        optimizer.zero_grad()
        optimizer.combine(losses).backward()
        optimizer.step()
        scheduler.step()
        if step % EVERY == 0 and optimizer.diagnostics is not None:
            log[step] = optimizer.diagnostics.scalars()
    return log


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    figure = Figure(figsize=(9, 6), layout="constrained")
    columns = figure.subplots(len(ROWS), len(RATES), sharex=True, sharey="row").T
    for panels, (title, lr) in zip(columns, RATES.items(), strict=True):
        log = train(lr)
        for panel, prefix in zip(panels, ROWS, strict=True):
            for tag in (tag for tag in log[STEPS] if tag.startswith(prefix)):
                curve = {step: scalars[tag] for step, scalars in log.items() if tag in scalars}
                panel.plot(list(curve), list(curve.values()), lw=1.2, label=tag.split("/")[1])
        panels[0].set_title(f"{title}: lr = {lr:g}")
        panels[-1].set_xlabel("step")
        print(f"{title}: kkt/relative ends at {log[STEPS]['kkt/relative']:.3f}")
    for panel, prefix in zip(columns[0], ROWS, strict=True):
        panel.set_ylabel(f"{prefix}…" if prefix.endswith("/") else prefix)
    columns[0][0].set_ylim(0, 1.05)
    columns[0][1].set_yscale("log")
    for panel in columns[1][1:]:
        panel.legend(fontsize="small")
    save_figure(args.out, "curves", figure)


if __name__ == "__main__":
    main()
