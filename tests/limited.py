"""Small limited problems whose answers are known."""

import torch

from torch_ampd import AMPD

CURVATURE = torch.linspace(0.5, 2, 4)


def bowl(x, centre=2.0):
    return (CURVATURE * (x - centre).square()).sum()


class Fit:
    """Trains one vector. `losses(x, step)` gives the dict for each step."""

    def __init__(self, losses, *constraints, size=4, start=0.0, lr=0.02, **options):
        self.x, self.losses, self.steps = torch.full((size,), start, requires_grad=True), losses, 0
        constraints = [c(self.x) if callable(c) else c for c in constraints]
        self.optimizer = AMPD([self.x], lr=lr, constraints=constraints, **options)

    def step(self):
        self.optimizer.zero_grad()
        self.optimizer.combine(self.losses(self.x, self.steps)).backward()
        self.optimizer.step()

    def run(self, steps, *, decay=False):
        """Return the last iterate."""
        group = self.optimizer.param_groups[0]
        lr = group["lr"]
        for step in range(steps):
            group["lr"] = lr * min(1, 2 * (1 - step / steps)) if decay else lr
            self.step()
            self.steps += 1
        group["lr"] = lr
        return self.x.detach().clone()

    def multipliers(self, name="c"):
        return self.optimizer.diagnostics.multipliers[name]
