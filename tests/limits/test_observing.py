"""A limit that is observed holds for what is observed. Any warning is an error."""

import copy
import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from limited import Fit, both_optimizers, bowl
from torch import nn

from torch_ampd import Limit, TensorBoardLogger, positive_rate

pytestmark = pytest.mark.filterwarnings("error")


def on_the_sum(x, _):
    return {"task": bowl(x, 1 + 0.3 * torch.randn(4)), "c": x.sum() + 0.05 * torch.randn(())}


@both_optimizers
@pytest.mark.long(quick=1)
def test_a_miss_rate_holds_on_new_data_though_the_model_overfits(kind):
    def data(count):
        x = torch.randn(count, 20)
        return x, x[:, :9].sum(1) / 2 + torch.randn(count) > 1

    (x, y), validation, test = data(600), data(4000), data(20_000)
    net = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))

    def losses(*_):
        rows = torch.randint(600, (64,))
        logits, labels = net(x[rows]), y[rows]
        loss = F.binary_cross_entropy_with_logits(logits, labels.float())
        return {"label": loss, "c": 1 - positive_rate(logits, labels)}

    def missed(inputs, labels):
        return (net(inputs)[labels] <= 0).float().mean()

    fit = Fit(losses, Limit("c", upper=0.2), params=net.parameters(), lr=3e-3, kind=kind)
    fit.run(700, decay=True, observe=(35, lambda _: missed(*validation)))
    assert missed(x, y) < 0.1
    assert 0.15 < missed(*test) < 0.22


@both_optimizers
@pytest.mark.parametrize("unit", [1e-2, 1.0, 1e2])
@pytest.mark.long(quick=1)
def test_an_episodes_cost_holds_whatever_the_units_of_the_entry(kind, unit):
    """The entry starts again from 0 with each rollout, as a policy gradient's surrogate does."""
    start = [0.0]

    def rollout(x):
        start[0] = x.sum().item()
        return unit * (start[0] + 0.05 * torch.randn(()))

    def losses(x, step):
        return (own := on_the_sum(x, step)) | {"c": own["c"] - start[0]}

    fit = Fit(losses, Limit("c", upper=unit), lr=0.01, kind=kind)
    assert 0.75 < fit.run(700, decay=True, observe=(10, rollout)).sum() < 1.05


@pytest.mark.long
def test_rare_costs_count_in_full():
    fit = Fit(on_the_sum, Limit("c", upper=0.1), lr=0.005)
    x = fit.run(1200, decay=True, observe=(1, lambda x: float(torch.rand(()) < x.sum() / 10)))
    assert 0.4 < x.sum() < 1.1


def test_the_aim_lies_further_inside_for_noisier_observations():
    def end(noise):
        signs = iter([1, -1] * 20)
        fit = Fit(on_the_sum, Limit("c", upper=1.0))
        return fit.run(400, decay=True, observe=(10, lambda x: x.sum() + noise * next(signs))).sum()

    assert 0.5 < end(0.3) < 0.9 < end(0.0) < 1


def test_a_limit_that_is_met_elsewhere_is_slack_whatever_its_entry():
    fit = Fit(on_the_sum, Limit("c", upper=1.0))
    x = fit.run(400, decay=True, observe=(20, lambda x: x.sum() - 5))
    assert x.sum().item() == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("groups", [4, 2000])
@pytest.mark.long(quick=1)
def test_a_group_that_is_never_observed_goes_by_its_entry(groups):
    def losses(x, _):
        return {"task": bowl(x), "c": (torch.arange(4), x + 0.02 * torch.randn(4))}

    fit = Fit(losses, Limit("c", upper=1.0, groups=groups))
    x = fit.run(500, decay=True, observe=(20, lambda x: ([0, 2], x[::2] + 0.5)))
    assert x.tolist() == pytest.approx([0.5, 1, 0.5, 1], abs=0.06)


def test_one_wild_observation_is_soon_forgotten():
    wild = iter(range(40))
    fit = Fit(on_the_sum, Limit("c", upper=1.0))
    x = fit.run(800, decay=True, observe=(20, lambda x: 1e9 if next(wild) == 5 else x.sum()))
    assert x.sum().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("position", [0, 1, 2, 8])
@pytest.mark.parametrize("factor", [0.0, 10.0, 1e9])
@pytest.mark.long(quick=1)
def test_one_odd_observation_neither_wrecks_the_run_nor_ends_the_limit(position, factor):
    factors = iter([1] * position + [factor] + [1] * 20)
    fit = Fit(on_the_sum, Limit("c", upper=1.0))
    x = fit.run(260, decay=True, observe=(15, lambda x: next(factors) * (x.sum() + 0.3)))
    assert x.sum().item() == pytest.approx(0.7, abs=0.06)


@pytest.mark.long
def test_an_observed_limit_that_cannot_be_met_is_named():
    fit = Fit(on_the_sum, Limit("c", upper=1.0))
    with pytest.warns(RuntimeWarning, match="cannot be met"):
        fit.run(900, observe=(10, lambda _: 2 + 0.01 * torch.randn(())))


@both_optimizers
def test_it_says_whether_all_are_within_their_sides(kind):
    fit = Fit(on_the_sum, Limit("c", upper=0.2), Limit("d", 0, [1, 2]), kind=kind)
    observe = fit.ours.observe
    assert observe({"c": torch.tensor(0.2), "d": np.array([1, 2])}) is True
    assert observe({"d": (torch.nan, 1.5)}) is True
    for outside in ({"c": 0.21}, {"c": 0.1, "d": [1.5, 1.5]}, {"d": [-1e-9, 0]}):
        assert observe(outside) is False
    for unknown in ({"c": torch.nan}, {"c": -torch.inf}, {"c": None, "d": [1, 1]}, {}):
        assert observe(unknown) is False


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (0.5, "dict by the limits' names"),
        ({"c": 9.0, "tusk": 1.0}, r"limits \['c', 'd'\], got one for 'tusk'"),
        ({"c": 9.0, "d": "high"}, "observed value of 'd' must be a tensor"),
        ({"d": [1.0, 2.0], "c": [1.0, 2.0]}, "must keep its 1 groups, got 2"),
        ({"c": 9.0, "d": [1.0, 2.0, 3.0]}, "sides for 2 groups"),
    ],
)
def test_bad_values_are_refused_and_change_nothing(values, message):
    fit = Fit(on_the_sum, Limit("c", upper=0.2), Limit("d", 0, [1, 2]))
    fit.run(2)
    with pytest.raises((TypeError, ValueError), match=message):
        fit.ours.observe(values)
    assert fit.ours.diagnostics.observed == {}


@both_optimizers
def test_an_observation_is_in_the_diagnostics_at_once_and_is_logged_once(kind):
    class Writer(list):
        def add_scalar(self, *record):
            self.append(record)

    def losses(x, _):
        return {"task": bowl(x), "c": x[:2]}

    fit, writer = Fit(losses, Limit("c", upper=[1, 5]), kind=kind), Writer()
    with TensorBoardLogger(fit.ours, writer, every=2):
        fit.run(3)
        assert fit.ours.diagnostics.observed == {}
        fit.ours.observe({"c": [2, 3]})
        assert fit.ours.diagnostics.scalars()["observed/c"] == 2
        fit.run(3)
    assert fit.ours.diagnostics.observed["c"].tolist() == [2, 3]
    written = [record for record in writer if record[0].startswith("observed/")]
    assert written == [("observed/c/0", 2, 3), ("observed/c/1", 3, 3), ("observed/c", 2, 3)]


@both_optimizers
def test_a_resumed_run_equals_an_unbroken_one(kind):
    unbroken, resumed = (Fit(on_the_sum, Limit("c", upper=0.5), kind=kind) for _ in range(2))
    observe = (10, lambda x: x.sum() + 0.3)
    unbroken.run(40, observe=observe)  # The last observation is still waiting.
    torch.save(unbroken.optimizer.state_dict(), file := io.BytesIO())
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.x.data.copy_(unbroken.x)
    resumed.steps, ends = unbroken.steps, []
    for fit in (copy.deepcopy(unbroken), unbroken, resumed):
        torch.manual_seed(1)
        ends.append(fit.run(30, observe=observe).tolist())
    assert ends[0] == ends[1] == ends[2]
