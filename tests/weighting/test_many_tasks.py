"""Hundreds and thousands of tasks, of which only a sample is probed."""

import pytest
import torch
from limited import Fit, both_optimizers
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from training import same, through_a_file

pytestmark = pytest.mark.filterwarnings("error")


class Assays:
    """Sparsely labelled tasks on one trunk. Every other loss is in units `ratio` times as large."""

    def __init__(self, kind, tasks=300, ratio=1.0, **options):
        torch.manual_seed(0)
        self.x = torch.randn(2000, 16)
        self.labels = (self.x @ torch.randn(16, tasks) > 0).float()
        self.known = torch.rand(2000, tasks) < torch.logspace(-1.5, -0.1, tasks)
        self.net = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, tasks))
        self.units, self.passes = ratio ** (torch.arange(tasks) % 2), 0
        self.fit = Fit(self.losses, params=list(self.net.parameters()), kind=kind, **options)

    def losses(self, _, step):
        rows = torch.randint(2000, (64,), generator=torch.Generator().manual_seed(step))
        logits = self.net(self.x[rows])
        logits.register_hook(self.count)
        each = binary_cross_entropy_with_logits(logits, self.labels[rows], reduction="none")
        return self.units * (each * self.known[rows]).mean(0)

    def count(self, _):
        self.passes += 1

    def errors(self):
        return ((self.net(self.x) > 0) != self.labels).float().mean(0)


@both_optimizers
@pytest.mark.parametrize("extra_passes", [True, False], ids=["side", "lone"])
@pytest.mark.long(quick=2)
def test_hundreds_of_sparse_tasks_all_learn_in_few_passes(kind, extra_passes):
    run = Assays(kind, extra_passes=extra_passes)
    run.fit.run(400, decay=True)
    assert run.errors().mean() < 0.1
    assert run.errors().max() < 0.3
    assert run.passes < 1.25 * 400


@both_optimizers
def test_tasks_that_are_never_probed_are_balanced_too(kind):
    run = Assays(kind, ratio=1000.0)
    run.fit.run(100)
    small, large = run.fit.ours.diagnostics.factors[-100:].view(50, 2).unbind(1)
    assert 500 < (small / large).median() < 2000


@both_optimizers
def test_4096_tasks_are_taken_and_one_more_is_refused(kind):
    run = Assays(kind, 4096)
    run.fit.run(12)
    scalars = run.fit.ours.diagnostics.scalars()
    assert sum(x for tag, x in scalars.items() if tag.startswith("share/")) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"at most 4,?096"):
        Assays(kind, 4097).fit.run(1)


@both_optimizers
def test_a_crowd_goes_through_a_checkpoint(kind):
    first, second = Assays(kind), Assays(kind)
    first.fit.run(13)
    second.net.load_state_dict(first.net.state_dict())
    second.fit.optimizer.load_state_dict(through_a_file(first.fit.optimizer.state_dict()))
    second.fit.steps = 13
    first.fit.run(20), second.fit.run(20)
    same(second.net[0].weight, first.net[0].weight)


def test_refresh_every_probes_every_task():
    run = Assays("Balancer", 70, refresh_every=10)
    run.fit.run(1)
    assert run.passes == 71
