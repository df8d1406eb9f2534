"""Checkpoints of format 3 keep loading."""

import pytest
import torch
from limited import Fit, both_optimizers, bowl
from pages import FIXTURES
from training import same

from torch_ampd import Limit

OBSERVE = (5, lambda x: x.sum() + 0.2)


def started(kind):
    def losses(x, step):
        indices = (torch.arange(4) + step % 3) * 200
        return {"task": bowl(x), "c": x.sum(), "each": (indices, x + indices / 5000)}

    limits = Limit("c", upper=0.8), Limit("each", upper=0.3, groups=1500)
    return Fit(losses, *limits, kind=kind)


@both_optimizers
def test_a_released_checkpoint_with_many_groups_and_observations_goes_on(kind, monkeypatch):
    """Each file holds a run of `started` after 25 steps, and its parameters six steps later."""
    saved_with = {"controller._QUIET": 6.0, "controller._DOUBTING": 1000}
    saved_with |= {"observations._LATE": 1.0, "observations._NEWS": 60}
    for name, value in saved_with.items():
        monkeypatch.setattr(f"torch_ampd._limits.{name}", value)
    saved, fit = torch.load(FIXTURES / f"many-groups/{kind}-3.pt", weights_only=True), started(kind)
    fit.x.data.copy_(saved["x"])
    fit.optimizer.load_state_dict(saved["optimizer"])
    fit.steps = 25
    fit.run(1)
    assert fit.ours.diagnostics.observed["c"].item() == pytest.approx(saved["x"].sum().item() + 0.2)
    assert fit.multipliers("each").any()
    same(fit.run(5, observe=OBSERVE), saved["later"], 1e-6)
