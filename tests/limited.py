"""Small limited problems whose answers are known."""

import pytest
import torch

from torch_ampd import AMPD, Balancer

both_optimizers = pytest.mark.parametrize("kind", ["AMPD", "Balancer"])
CURVATURE = torch.linspace(0.5, 2, 4)


def bowl(x, centre=2.0):
    return (CURVATURE * (x - centre).square()).sum()


class Fit:
    """Trains one vector, or `params`. `losses(x, step)` gives the dict for each step."""

    def __init__(
        self, losses, *constraints, size=4, start=0.0, lr=0.02, params=None, kind="AMPD", **options
    ):
        self.x, self.losses, self.steps = torch.full((size,), start, requires_grad=True), losses, 0
        constraints = [c(self.x) if callable(c) else c for c in constraints]
        if kind == "AMPD":
            self.optimizer = AMPD(params or [self.x], lr=lr, constraints=constraints, **options)
            self.ours = self.optimizer
        else:
            self.optimizer = torch.optim.Adam(params or [self.x], lr)
            self.ours = Balancer(self.optimizer, constraints=constraints, **options)

    def step(self):
        self.optimizer.zero_grad()
        self.ours.combine(self.losses(self.x, self.steps)).backward()
        self.optimizer.step()

    def run(self, steps, *, decay=False, observe=None):
        """Return the last iterate. `observe` is a period, and a function from x to the value."""
        group = self.optimizer.param_groups[0]
        lr = group["lr"]
        for step in range(steps):
            group["lr"] = lr * min(1, 2 * (1 - step / steps)) if decay else lr
            self.step()
            self.steps += 1
            if observe and self.steps % observe[0] == 0:
                self.ours.observe({"c": observe[1](self.x.detach())})
        group["lr"] = lr
        return self.x.detach().clone()

    def multipliers(self, name="c"):
        return self.ours.diagnostics.multipliers[name]
