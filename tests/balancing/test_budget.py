"""How many backward passes measuring takes."""

import pytest
import torch
from torch import nn

from torch_ampd import AMPD, Balancer, Limit


def extra_passes(tasks, steps, edit=lambda losses, step: losses, balancer=False, **options):
    torch.manual_seed(0)
    model, passes = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, tasks)), []
    model[0].weight.register_hook(lambda _: passes.append(1))
    optimizer = torch.optim.Adam(model.parameters()) if balancer else None
    optimizer = optimizer or AMPD(model.parameters(), **options)
    owner = Balancer(optimizer, **options) if balancer else optimizer
    for step in range(steps):
        losses = (model(torch.randn(32, 4)) - torch.randn(32, tasks)).square().mean(0)
        optimizer.zero_grad()
        owner.combine(edit(losses, step)).backward()
        optimizer.step()
    return len(passes) - steps


@pytest.mark.parametrize("balancer", [False, True])
@pytest.mark.parametrize("tasks", [2, 10, 40])
@pytest.mark.long(quick=2)
def test_a_run_takes_about_as_many_passes_for_any_number_of_tasks(tasks, balancer):
    assert 40 <= extra_passes(tasks, 400, balancer=balancer) <= tasks + 70


def test_losses_that_keep_jumping_cannot_exhaust_the_budget():
    def jumping(losses, _):
        return losses * 1e3 ** torch.randn(len(losses))

    assert extra_passes(10, 400, jumping) <= 2 * (10 + 70) + 20


def test_many_limits_have_one_budget():
    limits = [Limit(i, upper=10.0) for i in range(1, 21)]
    assert extra_passes(21, 400, constraints=limits) <= 3 * (20 + 70)


def test_a_number_as_refresh_every_is_kept_to():
    assert extra_passes(10, 100, refresh_every=10) == 10 * (20 + 8)
