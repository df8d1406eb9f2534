"""LBFGS needs one function throughout a step, whose value and gradient belong together."""

import math

import pytest
import torch
from training import same

from torch_ampd import Balancer, FixedSum, Limit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
GOALS = torch.tensor([[1.0, 0.0, 2.0], [-1.0, 1.0, 0.0]], dtype=torch.float64)


def start(*constraints, **options):
    x = torch.tensor([3.0, 2.0, -2.0], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([x], line_search_fn="strong_wolfe", **options)
    constraints = [c(x) if callable(c) else c for c in constraints]
    return x, optimizer, Balancer(optimizer, constraints=constraints)


def step(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return optimizer.step(closure)


@pytest.mark.parametrize("calls", [1, 2])
def test_every_evaluation_is_of_the_same_weighted_sum(calls):
    x, optimizer, balancer = start(Limit("size", upper=0.5), max_iter=4)

    def closure():
        a, b = (x - GOALS).pow(4).sum(1) * x.new_tensor([1e-3, 1e3])
        losses = {"a": a, "b": b, "size": x @ x}
        optimizer.zero_grad()
        total, factors = 0, []
        for part in [losses] if calls == 1 else [{"a": a}, {"b": b, "size": losses["size"]}]:
            loss = balancer.combine(part)
            own = torch.stack(torch.autograd.grad(loss, [*part.values()], retain_graph=True))
            assert loss.item() == pytest.approx((own @ torch.stack([*part.values()])).item())
            loss.backward(retain_graph=True)
            total, factors = total + loss.item(), factors + own.tolist()
        seen[-1].append(tuple(factors))
        return total

    seen = []
    for _ in range(5):
        seen.append([])
        optimizer.step(closure)
    assert len(seen[0]) > 1 and all(len(set(own)) == 1 for own in seen)
    assert seen[0][0] != seen[-1][0] and balancer.diagnostics.step == 5


def test_a_polish_gets_as_far_as_on_the_sum_of_like_losses():
    def polished(balanced):
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
        x = torch.linspace(-2, 2, 64)[:, None]
        optimizer = torch.optim.LBFGS(net.parameters(), line_search_fn="strong_wolfe")
        balancer = Balancer(optimizer) if balanced else None

        def errors():
            return (net(x) - torch.cat([(2 * x).sin(), x.cos()], 1)).square().mean(0)

        for _ in range(15):
            scales = torch.tensor([1e-3, 1e3])
            step(
                optimizer,
                lambda s=scales: balancer.combine(s * errors()) if balanced else errors().sum(),
            )
        return errors().max().item()

    assert polished(True) < 3 * polished(False) < 1e-3


def test_conflicting_tasks_end_on_the_front_and_on_an_equality():
    x, optimizer, balancer = start(lambda x: FixedSum(x, 1.0))
    for _ in range(30):
        step(
            optimizer,
            lambda: balancer.combine((x - GOALS).square().sum(1) * x.new_tensor([1, 1e4])),
        )
    first, second = GOALS - (GOALS.sum(1, keepdim=True) - 1) / 3
    share = ((x - second) @ (first - second) / (first - second).square().sum()).item()
    assert 0.2 < share < 0.8
    same(x.detach(), torch.lerp(second, first, share), 1e-5)


def test_a_nan_at_a_trial_point_is_no_lower_value_but_an_empty_mean_is_left_out():
    x, optimizer, balancer = start(max_iter=2)
    values = []

    def loss():
        undefined = math.nan if values else 1.0
        values.append(balancer.combine([x @ x, undefined * x.sum().square(), x[:0].mean()]))
        if len(values) == 2:
            raise StopIteration
        return values[-1]

    with pytest.raises(StopIteration):
        step(optimizer, loss)
    assert values[0].isfinite() and values[1].isnan()
    assert balancer.diagnostics is None


def test_a_search_that_takes_no_gradient_at_its_trial_points_sees_the_same_function():
    class Searching(torch.optim.SGD):
        def step(self, closure):
            value = closure()
            with torch.no_grad():
                return value, closure()

    x = torch.tensor([3.0, 2.0, -2.0], requires_grad=True)
    optimizer = Searching([x], 0.1)
    balancer = Balancer(optimizer)

    def closure():
        loss = balancer.combine((x - GOALS).square().sum(1) * x.new_tensor([1, 1e4]))
        if loss.requires_grad:
            loss.backward()
        return loss.item()

    with_gradient, without = optimizer.step(closure)
    assert with_gradient == without < 1e4
