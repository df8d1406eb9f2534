"""Checkpoints of every format that has limits keep loading."""

import pytest
import torch
from limited import Fit, both_optimizers, bowl
from pages import FIXTURES

from torch_ampd import Limit

OBSERVE = (5, lambda x: x.sum() + 0.2)


def started(kind):
    def losses(x, step):
        indices = (torch.arange(4) + step % 3) * 200
        return {"task": bowl(x), "c": x.sum(), "each": (indices, x + indices / 5000)}

    limits = Limit("c", upper=0.8), Limit("each", upper=0.3, groups=1500)
    return Fit(losses, *limits, kind=kind)


def settled(kind):
    def losses(x, _):
        return {"task": bowl(x, 2 + 0.2 * torch.randn(4)), "c": x + 0.1 * torch.randn(4)}

    return Fit(losses, Limit("c", upper=[1, 0.5, 9, 1.5]), kind=kind)


@both_optimizers
def test_a_checkpoint_of_format_2_keeps_its_weights_and_its_limits(kind):
    """Each file holds a run of `settled` after 300 steps, and the multipliers of its next."""
    saved, fit = torch.load(FIXTURES / f"settled/{kind}-2.pt", weights_only=True), settled(kind)
    fit.x.data.copy_(saved["x"])
    fit.optimizer.load_state_dict(saved["optimizer"])
    fit.run(1)
    assert fit.multipliers().tolist() == pytest.approx(saved["multipliers"].tolist(), rel=0.02)
    assert fit.run(300, decay=True).tolist() == pytest.approx([1, 0.5, 2, 1.5], abs=0.06)


def resumed(kind, version):
    """Each file holds a run of `started` after 25 steps."""
    path = FIXTURES / f"many-groups/{kind}-{version}.pt"
    saved, fit = torch.load(path, weights_only=True), started(kind)
    fit.x.data.copy_(saved["x"])
    fit.optimizer.load_state_dict(saved["optimizer"])
    fit.steps = 25
    return fit, saved


@both_optimizers
@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_with_many_groups_goes_on_to_meet_its_limits(kind, version):
    fit, saved = resumed(kind, version)
    fit.run(1)
    assert fit.ours.diagnostics.observed["c"].item() == pytest.approx(saved["x"].sum().item() + 0.2)
    assert fit.multipliers().item() > 1
    assert fit.multipliers("each").any()
    assert fit.run(200, decay=True, observe=OBSERVE).sum().item() == pytest.approx(0.6, abs=0.05)
