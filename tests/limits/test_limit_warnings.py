"""A limit that is not doing its job is named. Any warning that a test does not expect fails it."""

import pytest
import torch
from limited import Fit, bowl

from torch_ampd import Limit

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("noise", "start"), [(0.0, 0.0), (0.05, 0.5)])
@pytest.mark.long(quick=1)
def test_a_limit_out_of_reach_is_named_once_and_can_be_loosened(noise, start):
    def losses(x, _):
        return {"task": bowl(x), "c": x.square().sum() + noise * torch.randn(())}

    limit = Limit("c", upper=-1.0)
    fit = Fit(losses, limit, start=start)
    with pytest.warns(RuntimeWarning, match=r"Limit\('c'.* cannot be met") as caught:
        assert fit.run(330).abs().max() < 0.2
    assert len(caught) == 1
    limit.upper = 4.0
    assert fit.run(260).square().sum().item() == pytest.approx(4, rel=0.1)


def test_the_group_that_cannot_be_met_is_named():
    limit = Limit("c", upper=[1.0, 1.0, -1.0, 1.0])
    fit = Fit(lambda x, _: {"task": bowl(x), "c": x.square()}, limit, start=1.0)
    with pytest.warns(RuntimeWarning, match="the value of group 2 has stalled"):
        fit.run(300)


@pytest.mark.long
def test_a_rare_group_is_named_once_it_has_come_often_enough():
    def losses(x, step):
        absent = torch.tensor([False, False, step % 10 > 0, False])
        return {"task": bowl(x), "c": x.square().masked_fill(absent, torch.nan)}

    fit = Fit(losses, Limit("c", upper=[1.0, 1.0, -1.0, 1.0]), start=1.0)
    fit.run(400)
    with pytest.warns(RuntimeWarning, match="the value of group 2 has stalled"):
        fit.run(800)


def test_limits_that_contradict_each_other_are_named():
    limits = Limit("low", upper=1.0), Limit("high", lower=3.0)
    fit = Fit(lambda x, _: {"task": bowl(x), "low": x.sum(), "high": x.sum()}, *limits)
    with pytest.warns(RuntimeWarning, match="cannot be met"):
        assert 0.9 < fit.run(400).sum() < 3.1


@pytest.mark.parametrize("lr", [0.0, 1e-5, 1e-3])
@pytest.mark.long(quick=1)
def test_a_slow_approach_is_no_failure(lr):
    fit = Fit(lambda x, _: {"task": bowl(x), "c": x.sum()}, Limit("c", upper=-10.0), lr=lr)
    assert fit.run(300).sum().item() == pytest.approx(-4 * 300 * lr, rel=0.3)


def test_a_measurement_that_is_reused_for_many_steps_is_no_stall():
    def losses(x, _):
        return {"task": bowl(x), "c": (x - x.detach()).sum()}  # As it was at the start.

    assert Fit(losses, Limit("c", upper=-1.0), lr=2e-3).run(400).sum() < -1


@pytest.mark.parametrize("cut", [torch.detach, torch.sign, torch.Tensor.item])
def test_a_value_with_no_gradient_is_named_and_costs_nothing(cut):
    fit = Fit(lambda x, _: {"task": bowl(x), "c": cut(x.sum())}, Limit("c", upper=-0.5))
    with pytest.warns(RuntimeWarning, match=r"Limit\('c'.* no gradient") as caught:
        x = fit.run(130)
    assert len(caught) == 1
    assert torch.equal(x, Fit(lambda x, _: {"task": bowl(x)}).run(130))


@pytest.mark.parametrize("entry", [{}, {"gap": None}, {"gap": torch.nan}])
def test_a_limit_that_never_has_a_value_is_named(entry):
    fit = Fit(lambda x, _: {"task": bowl(x)} | entry, Limit("gap", upper=1.0))
    with pytest.warns(RuntimeWarning, match="had no value for 'gap'"):
        fit.run(50)


@pytest.mark.parametrize("name", ["Old loss", "old_los", "old_lsos"])
def test_a_slip_in_the_name_is_reported_at_once(name):
    fit = Fit(lambda x, _: {"task": bowl(x), "old_loss": x.sum()}, Limit(name, upper=1.0))
    with pytest.warns(RuntimeWarning, match="'old_loss' is being minimised as a task"):
        fit.run(1)


@pytest.mark.parametrize(("task", "name"), [("loss_a", "loss_b"), ("head1", "head2"), ("a", "b")])
def test_a_sibling_that_comes_later_is_no_slip(task, name):
    fit = Fit(lambda x, step: {name if step else task: bowl(x)}, Limit(name, upper=1e3))
    fit.run(2)
    assert fit.optimizer.diagnostics.tasks == (task,)
