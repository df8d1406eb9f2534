"""`FullBatchAMPD` with a preference, and what it says where it needs one."""

import copy
import io

import pytest
import torch

from torch_ampd import FullBatchAMPD, Limit

pytestmark = pytest.mark.filterwarnings("error")


def parameter(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def two_bowls(x):
    return {"a": (x - 1).square().sum(), "b": (x + 1).pow(4).sum() / 2, "count": torch.tensor(3.0)}


def train(optimizer, losses, steps=40):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        optimizer.step(lambda: losses(x))
    return x.detach().clone()


@pytest.mark.parametrize("preference", [{"a": 27, "b": 8 / 2}, [27, 4], {"b": 4 / 27}])
def test_it_minimises_the_weighted_sum(preference):
    """At x = 1/2, the slopes are −1 and 27/4."""
    optimizer = FullBatchAMPD([parameter(3, -2)], preference=preference)
    assert train(optimizer, two_bowls).tolist() == pytest.approx([0.5, 0.5])
    record = optimizer.diagnostics
    assert record.weights.tolist() == pytest.approx([27 / 31, 4 / 31, 0])
    assert record.losses[:2].tolist() == pytest.approx([0.5, 1.5**4])
    assert record.kkt < 1e-8


def test_a_limit_holds_beside_a_preference():
    optimizer = FullBatchAMPD([parameter(3, -2)], preference=[1, 1], constraints=[Limit("c", 1)])
    found = train(optimizer, lambda x: two_bowls(x) | {"c": x[0]})
    assert found.tolist() == pytest.approx([1, 0], abs=1e-6)


def test_a_preference_can_change_and_is_saved():
    first = FullBatchAMPD([parameter(3, -2)], preference=[1, 1])
    train(first, two_bowls)
    first.preference = [27, 4]
    second = FullBatchAMPD([train(first, two_bowls, 2).requires_grad_()])
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    ends = [train(own, two_bowls, 3) for own in (copy.deepcopy(first), second, first)]
    assert ends[0].tolist() == ends[1].tolist() == ends[2].tolist()
    assert train(second, two_bowls).tolist() == pytest.approx([0.5, 0.5])


def test_a_name_that_is_no_tasks_is_reported():
    with pytest.warns(RuntimeWarning, match="names 'A', which is no task") as told:
        train(FullBatchAMPD([parameter(3, -2)], preference={"A": 2}), two_bowls, 3)
    assert len(told) == 1


def test_a_task_that_stops_the_others_at_no_gain_is_named():
    def losses(x):
        return {"ends": x[0].square(), "inside": (x - 5).square().sum()}

    optimizer = FullBatchAMPD([parameter(0, 0, 0)])
    with pytest.warns(RuntimeWarning, match="'ends' is at its own minimum") as told:
        assert train(optimizer, losses, 5).tolist() == [0, 0, 0]
    assert len(told) == 1


def test_the_end_of_a_front_is_no_cause_for_a_warning():
    def losses(x):
        return [(x - 1).square() @ torch.tensor([1, 2, 5]).double(), (x + 1).square().sum()]

    assert train(FullBatchAMPD([parameter(1, 1, 1)]), losses, 5).tolist() == [1, 1, 1]


def test_a_point_that_the_closure_refuses_is_rejected():
    data = 3 + 0.05 * torch.randn(50, dtype=torch.float64)
    optimizer = FullBatchAMPD([parameter(0, 1)])
    found = train(optimizer, lambda p: [-torch.distributions.Normal(*p).log_prob(data).mean()], 150)
    assert found.tolist() == pytest.approx([data.mean().item(), data.std(correction=0).item()])
