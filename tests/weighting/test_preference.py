"""A preference moves the result along the front, as the weights of a sum would."""

import pytest
import torch
from torch.nn.functional import softplus
from training import build, train

from torch_ampd import AMPD

pytestmark = pytest.mark.filterwarnings("error")
ENDS = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])


def descend(optimizer, loss, steps=200):
    for i in range(steps):
        optimizer.param_groups[0]["lr"] = 0.05 * min(1, 3 * (1 - i / steps))
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.parametrize("ratio", [0.1, 1, 3, 10])
def test_opposed_losses_of_any_scale_and_sign_end_where_the_weighted_sum_does(ratio):
    x = torch.tensor([0.0, 2.0], requires_grad=True)
    optimizer, units = AMPD([x], preference=[ratio, 1]), torch.tensor([1e-3, 1e4])
    descend(optimizer, lambda: optimizer.combine(units * ((x - ENDS).square().sum(1) - 9)))
    assert x[0].item() == pytest.approx((1 - ratio) / (1 + ratio), abs=0.06)


@pytest.mark.parametrize("ratio", [1 / 3, 10])
def test_two_class_losses_on_minibatches(ratio):
    inputs = torch.randn(2, 500, 3) + torch.tensor([0.5, -0.5])[:, None, None]

    def ending(ours):
        w = torch.zeros(4, requires_grad=True)

        def losses(rows):
            scores = inputs[:, rows] @ w[:3] + w[3]
            return torch.stack([softplus(-scores[0]).mean(), softplus(scores[1]).mean()])

        optimizer = AMPD([w], preference=[ratio, 1]) if ours else torch.optim.Adam([w])
        mix = optimizer.combine if ours else lambda x: ratio * x[0] + x[1]
        descend(optimizer, lambda: mix(losses(torch.randint(500, (32,)))), 300)
        return losses(slice(None)).tolist()

    assert ending(True) == pytest.approx(ending(False), rel=0.3)


def test_it_can_be_turned_back_during_a_run():
    x = torch.tensor([0.0, 2.0], requires_grad=True)
    optimizer = AMPD([x])
    for ratio in (9, 1 / 3):
        optimizer.preference = [ratio, 1]
        descend(optimizer, lambda: optimizer.combine((x - ENDS).square().sum(1)))
        assert x[0].item() == pytest.approx((1 - ratio) / (1 + ratio), abs=0.15)


def test_it_is_read_back_acts_at_once_and_admits_a_new_task():
    model, optimizer = build("lazy", preference={"a": 1, "b": 1}, pull=float("inf"))
    train(model, optimizer, range(22))
    optimizer.preference["a"] = 3
    train(model, optimizer, [22])
    assert optimizer.diagnostics.weights.tolist() == pytest.approx([0.75, 0.25])
    with pytest.raises(ValueError, match=r"preference\['a'\] must be a finite number >= 0"):
        optimizer.preference = {"a": -1}
    assert optimizer.preference == {"a": 3, "b": 1}
    optimizer.preference = {"a": 1, "c": 4}
    train(model, optimizer, [23], lambda losses, _: {"a": losses["a"], "c": losses["b"]})
    assert optimizer.diagnostics.weights.tolist() == pytest.approx([0.2, 0, 0.8])
