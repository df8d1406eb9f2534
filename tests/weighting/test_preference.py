"""A preference moves the result along the front, as the weights of a sum would."""

import itertools

import pytest
import torch
from torch.nn.functional import softplus
from training import build, train

from torch_ampd import AMPD, Balancer

pytestmark = pytest.mark.filterwarnings("error")
ENDS = torch.tensor([[-1.0, 0.0], [1.0, 0.0]])


def descend(optimizer, loss, steps=200):
    for i in range(steps):
        optimizer.param_groups[0]["lr"] = 0.05 * min(1, 3 * (1 - i / steps))
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.parametrize("ratio", [0.1, 1, 3, 10])
@pytest.mark.long(quick=2)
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


CORNERS = dict(zip("abc", torch.tensor([[1.0, 0.0], [-0.5, 0.866], [-0.5, -0.866]]), strict=True))
both_optimizers = pytest.mark.parametrize("kind", ["AMPD", "Balancer"])


def between_corners(kind, preference, steps=200, extra=lambda step: {}):
    x = torch.zeros(2, requires_grad=True)
    if kind == "AMPD":
        optimizer = ours = AMPD([x], preference=preference)
    else:
        ours = Balancer(optimizer := torch.optim.Adam([x]), preference=preference)
    count = itertools.count()

    def loss():
        losses = {name: (x - corner).square().sum() for name, corner in CORNERS.items()}
        return ours.combine(extra(next(count)) | losses)

    descend(optimizer, loss, steps)
    return x.detach()


@both_optimizers
@pytest.mark.parametrize("preference", [{"a": 3}, {"b": 0}, {"a": 5, "c": 2}, {}])
@pytest.mark.long(quick=2)
def test_a_task_that_it_leaves_out_counts_as_one(kind, preference):
    whole = dict.fromkeys(CORNERS, 1) | preference
    end = between_corners(kind, preference)
    assert torch.equal(end, between_corners(kind, whole))
    of_the_sum = sum(whole[name] * CORNERS[name] for name in whole) / sum(whole.values())
    assert (end - of_the_sum).norm() < 0.15


@both_optimizers
@pytest.mark.parametrize("preference", [{"a": 3, "b": 1, "c": 1}, [3, 1, 1], [7, 3, 1, 1]])
def test_an_entry_with_no_gradient_needs_none(kind, preference):
    end = between_corners(kind, preference, 60, lambda step: {"errors": torch.tensor(step % 3)})
    torch.testing.assert_close(end, between_corners(kind, {"a": 3}, 60), atol=0.02, rtol=0)


@both_optimizers
@pytest.mark.parametrize(
    ("name", "steps", "message"),
    [("depth", 50, r"'depth'.*\['hinge', 'a', 'b', 'c'\]"), ("Hinges", 1, "Did you mean 'hinge'")],
)
def test_a_name_that_is_no_task_is_reported_once(kind, name, steps, message):
    def run(steps):
        between_corners(kind, {name: 2}, steps, lambda _: {"hinge": None})

    run(steps - 1)
    for count in (steps, 120):
        with pytest.warns(RuntimeWarning, match=message) as seen:
            run(count)
        assert len(seen) == 1


@both_optimizers
def test_a_task_that_comes_a_little_late_is_not_reported(kind):
    def late(step):
        return {"late": None} if step > 30 else {}

    assert between_corners(kind, {"late": 2}, 80, late).norm() < 0.1


@both_optimizers
def test_it_must_leave_some_task_a_say(kind):
    with pytest.raises(ValueError, match="positive entry"):
        between_corners(kind, dict.fromkeys(CORNERS, 0), 1)


def test_a_small_tilt_does_not_run_to_the_end_of_the_front():
    x = torch.tensor([0.0, 0.5], requires_grad=True)
    optimizer = AMPD([x], preference=[1.1, 1])
    descend(optimizer, lambda: optimizer.combine((x - ENDS).square().sum(1)), 600)
    assert x[0].item() == pytest.approx(-0.1 / 2.1, abs=0.03)
