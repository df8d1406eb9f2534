"""The kernels and the waits that an accelerator would get, counted on a simulated one."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable
from statistics import median

import torch

from benchmarks.cost._constraints import KINDS
from benchmarks.cost._methods import ADAM, BALANCER, OURS
from benchmarks.cost._models import Case
from torch_ampd import AMPD, Balancer

# A case's model is this, and its number of tensors.
MODEL, SHAPE = "tensors-", (8, 8)
# The first steps all refresh, and the last ones none.
STEPS, LAST = 26, 5


def count_work(case: Case) -> dict[str, float]:
    """Return the counts, from a process of their own: a device cannot be unregistered."""
    command = [sys.executable, "-m", __name__, json.dumps(case)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _measure(case: Case, method: str) -> dict[str, float]:
    """The model's own forward and backward passes are left out, also those of the probes."""
    from benchmarks.cost._strict_device import ACC, Work

    def counted(call: Callable[[], object]) -> tuple[object, dict[str, int]]:
        with Work() as work:
            return call(), work.counts

    torch.manual_seed(0)
    count = int(case.model.removeprefix(MODEL))
    params = [torch.randn(SHAPE).to(ACC).requires_grad_() for _ in range(count)]
    constraints = [c for p in params for c in KINDS[case.kind].stated(p)]
    options = {"constraints": constraints, "refresh_every": 1000}
    ours = AMPD(params, **options) if method == OURS else None
    optimizer = ours or torch.optim.AdamW(params, fused=True)
    ours = Balancer(optimizer, **options) if method == BALANCER else ours
    combine, kernels, waits = ours.combine if ours else sum, [], []
    for _ in range(STEPS):
        optimizer.zero_grad()
        losses = [(torch.stack(params) - task).square().mean() for task in range(case.tasks)]
        loss, combining = counted(lambda losses=losses: combine(losses))
        loss.backward()
        _, stepping = counted(optimizer.step)
        kernels.append((combining["kernels"], stepping["kernels"]))
        waits.append(combining["waits"] + stepping["waits"])
    loss = (torch.stack(params) - 1).square().mean()
    _, one_pass = counted(lambda: torch.autograd.grad(loss, params))
    return {
        f"{method}, kernels": min(map(sum, kernels[-LAST:])),
        f"{method}, waits": median(waits[-LAST:]),
        f"{method}, refresh": kernels[1][0] - case.tasks * one_pass["kernels"],
    }


if __name__ == "__main__":
    given = Case(*json.loads(sys.argv[1]))
    found = [_measure(given, method) for method in (ADAM, OURS, BALANCER)]
    print(json.dumps(found[0] | found[1] | found[2]), flush=True)
    os._exit(0)  # Autograd's thread for the device would never end.
