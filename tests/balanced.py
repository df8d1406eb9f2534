"""Real optimizers under a `Balancer`, and the loop that its tests share."""

import importlib

import pytest
import torch
from torch import nn
from training import flat

from torch_ampd import Balancer

# Enough to pass the warm-up and several refreshes.
STEPS = 36


def newer(name):
    """One of torch's optimizers that older releases lack."""
    return getattr(torch.optim, name, None) or pytest.skip(f"this torch has no {name}")


def schedule_free(params):
    optimizer = importlib.import_module("schedulefree").AdamWScheduleFree(params, 0.03)
    optimizer.train()
    return optimizer


def eight_bit(params):
    library = importlib.import_module("bitsandbytes")
    return library.optim.Adam8bit(params, 0.02, min_8bit_size=32)


def muon_and_adamw(params):
    matrices, rest = ([p for p in params if (p.ndim == 2) == wanted] for wanted in (True, False))
    return [newer("Muon")(matrices, 0.03, weight_decay=0.0), torch.optim.AdamW(rest, 0.02)]


OPTIMIZERS = {
    "sgd": lambda params: torch.optim.SGD(params, 0.03, momentum=0.9),
    "adamw": lambda params: torch.optim.AdamW(params, 0.02),
    "fused adamw": lambda params: torch.optim.AdamW(params, 0.02, fused=True),
    "adafactor": lambda params: newer("Adafactor")(params, 0.03),
    "muon and adamw": muon_and_adamw,
    "lbfgs": lambda params: torch.optim.LBFGS(params, max_iter=3, line_search_fn="strong_wolfe"),
    "schedule-free": schedule_free,
    "soap": lambda params: importlib.import_module("pytorch_optimizer").SOAP(params, 0.02),
    "8-bit adam": eight_bit,
}
every_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)


class Net(nn.Module):
    """Two tasks of like scale, and a quantity that may be limited."""

    def __init__(self):
        super().__init__()
        self.trunk, self.a, self.b = nn.Linear(4, 16), nn.Linear(16, 1), nn.Linear(16, 1)

    def forward(self, x, size=False):
        features = self.trunk(x).tanh()
        a, b = self.a(features), self.b(features)
        losses = {
            "a": (a - (x[:, :1] + x[:, 2:3]).sin()).square().mean(),
            "b": (b - (x[:, 1:2] - x[:, 2:3]).sin()).square().mean(),
        }
        return losses | {"size": a.square().mean()} if size else losses


class Run:
    """A seeded model with its optimizers. With `balanced=False` it trains on the plain sum."""

    def __init__(self, kind, balanced=True, constraints=lambda model: [], double=False, **options):
        torch.manual_seed(0)
        self.model = Net().double() if double else Net()
        made = OPTIMIZERS.get(kind, kind)(list(self.model.parameters()))
        self.optimizers = made if isinstance(made, list) else [made]
        self.optimizer, self.balancer = self.optimizers[0], None
        constraints = constraints(self.model)
        self.limited = any(not c.params for c in constraints)
        if balanced:
            self.balancer = Balancer(made, constraints=constraints, **options)

    def batch(self, step):
        """A line search gets the same batch in every step."""
        seed = 0 if isinstance(self.optimizer, torch.optim.LBFGS) else step
        x = torch.randn(128, 4, generator=torch.Generator().manual_seed(seed))
        return x.to(self.model.trunk.weight.dtype)

    def loss(self, step, edit=lambda losses, step: losses):
        losses = edit(self.model(self.batch(step), self.limited), step)
        return self.balancer.combine(losses) if self.balancer else sum(losses.values())

    def step(self, step, edit=lambda losses, step: losses):
        def closure():
            self.model.zero_grad()
            loss = self.loss(step, edit)
            loss.backward()
            return loss

        if isinstance(self.optimizer, torch.optim.LBFGS):
            return self.optimizer.step(closure)
        closure()
        for optimizer in self.optimizers:
            optimizer.step()
        return None

    def train(self, steps=range(STEPS), edit=lambda losses, step: losses, decay=False):
        groups = [(group, group["lr"]) for own in self.optimizers for group in own.param_groups]
        for i in steps:
            for group, lr in groups if decay else ():
                group["lr"] = lr * min(1, 2 * (1 - i / len(steps)))
            self.step(i, edit)
        return flat(self.model)

    @torch.no_grad()
    def errors(self):
        x = torch.randn(4000, 4, generator=torch.Generator().manual_seed(10**6))
        return {name: loss.item() for name, loss in self.model(x.to(self.batch(0)), True).items()}


def far_apart(losses, _):
    return losses | {"a": 1e-3 * losses["a"], "b": 1e3 * losses["b"]}
