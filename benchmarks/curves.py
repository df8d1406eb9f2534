"""The diagnostics of a healthy run and of a sick one."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks._report import argument_parser, save_figure
from benchmarks.quality._workloads import load
from examples.multitask_digits import warm_up_and_decay
from torch_ampd import AMPD, Diagnostics, FixedSum

STEPS, BATCH, EVERY = 1000, 64, 10
RATES = {"healthy": 0.01, "sick": 0.3}


def train(lr: float) -> tuple[list[Diagnostics], list[float]]:
    """Return the logged records, and the residual on the whole training set at every fifth."""
    workload = load("digits")
    torch.manual_seed(0)
    model, (inputs, targets) = workload.model(), workload.train
    filters = FixedSum(next(model.parameters()), 0.0, dim=(1, 2, 3))
    optimizer = AMPD(model.parameters(), lr, constraints=[filters])
    scheduler = warm_up_and_decay(optimizer, STEPS)

    def losses(rows: Tensor | slice = slice(None)) -> dict[str, Tensor]:
        triples = zip(workload.tasks, model(inputs[rows])[0], targets, strict=True)
        return {task.name.split()[0]: task.loss(output, y[rows]) for task, output, y in triples}

    records, residuals = [], []
    for step in range(1, STEPS + 1):
        optimizer.step(lambda: losses(torch.randint(len(inputs), (BATCH,))))
        scheduler.step()
        if step % EVERY == 0 and optimizer.diagnostics is not None:
            records.append(optimizer.diagnostics)
        if step % (5 * EVERY) == 0:
            residuals.append(optimizer.kkt_residual(losses))
    return records, residuals


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    figure = Figure(figsize=(8, 6), layout="constrained")
    columns = figure.subplots(3, len(RATES), sharex=True, sharey="row").T
    for (kkt, loss, weights), (title, lr) in zip(columns, RATES.items(), strict=True):
        records, residuals = train(lr)
        steps = [record.step for record in records]
        kkt.semilogy(steps, [record.kkt for record in records], "k", lw=1, label="logged")
        kkt.semilogy(steps[4::5], residuals, "C3.-", lw=1, label="kkt_residual, all data")
        loss.semilogy(steps, torch.stack([r.losses for r in records]), lw=1, label=records[0].tasks)
        weights.plot(steps, torch.stack([record.weights for record in records]), lw=1)
        kkt.set_title(f"{title}: lr = {lr}")
        weights.set_xlabel("step")
    for panel, label in zip(columns[0], ("kkt/residual", "loss/…", "weights/…"), strict=True):
        panel.set_ylabel(label)
    columns[0][0].legend(fontsize="small")
    columns[1][1].legend(fontsize="small")
    save_figure(args.out, "curves", figure)


if __name__ == "__main__":
    main()
