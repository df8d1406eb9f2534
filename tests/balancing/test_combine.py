"""The result of `combine` is an ordinary scalar loss."""

import copy
import math
from unittest import mock

import pytest
import torch
from torch import nn
from training import STEPS, Net, batch, build, flat, same, train

from torch_ampd import AMPD, Limit
from torch_ampd._balancing import probing
from torch_ampd._weighting import qp

pytestmark = pytest.mark.filterwarnings("error")


def loop(body, steps=STEPS, **options):
    model, optimizer = build("lazy", **options)
    for i in range(steps):
        body(model, optimizer, batch(optimizer, i))
        optimizer.step()
        optimizer.zero_grad()
    return flat(model)


def test_its_value_is_the_plain_sum_of_the_tasks():
    model, optimizer = build("lazy")
    train(model, optimizer)
    losses = model(batch(optimizer, 0))
    loss = optimizer.combine(losses | {"constant": 2.0, "missing": None})
    assert loss.shape == ()
    assert loss.item() == pytest.approx(sum(losses.values()).item() + 2, rel=1e-15)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_loss_that_is_only_evaluated_leaves_no_mark(mode):
    def body(model, optimizer, x):
        with mode():
            losses = model(100 * x)
            assert optimizer.combine(losses | {"other": 3 * losses["a"]}) > sum(losses.values())
        optimizer.combine(model(x)).backward()

    same(loop(body), train(*build("lazy")))


def test_zero_grad_may_come_between_combine_and_backward():
    def body(model, optimizer, x):
        loss = optimizer.combine(model(x))
        optimizer.zero_grad()
        loss.backward()

    same(loop(body), train(*build("lazy")))


def test_dividing_for_accumulation():
    def body(model, optimizer, x):
        for _ in range(4):
            loss = optimizer.combine(model(x))
            loss /= 4
            loss.backward()

    same(loop(body), train(*build("lazy")), 1e-10)


def test_accumulated_losses_are_logged_as_their_mean():
    model, optimizer = build("lazy")
    parts = [model(batch(optimizer, i)) for i in range(3)]
    (sum(optimizer.combine(losses) for losses in parts) / 3).backward()
    optimizer.step()
    expected = torch.stack([torch.stack(list(losses.values())) for losses in parts]).mean(0)
    same(optimizer.diagnostics.losses, expected.detach(), 1e-12)


def test_a_multiplier_on_the_whole_loss_changes_nothing_as_in_adam():
    def times(factor):
        return loop(lambda model, o, x: (factor * o.combine(model(x))).backward(), eps=1e-30)

    same(times(1000.0), times(1.0), 1e-8)


def test_a_penalty_adds_its_own_gradient():
    model, optimizer = build("lazy")
    weight = model.heads["a"].weight
    loss = optimizer.combine(model(batch(optimizer, 0)))
    (alone,) = torch.autograd.grad(loss, weight, retain_graph=True)
    (loss + 0.1 * weight.square().sum()).backward()
    same(weight.grad, alone + 0.2 * weight.detach(), 1e-14)


def test_it_can_be_differentiated_twice():
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    loss = AMPD([x], normalize=False, pull=math.inf).combine(x**3)
    (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
    same(torch.autograd.grad(gradient.sum(), x)[0], 3 * x.detach())


@pytest.mark.parametrize("own_backward", [False, True])
def test_a_generator_keeps_its_graph_while_the_critic_trains(own_backward):
    generator = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
    critic = nn.Linear(2, 2)
    first, second = AMPD(critic.parameters()), AMPD(generator.parameters())
    before = flat(generator), flat(critic)
    for _ in range(25):
        fake = generator(torch.randn(8, 2))
        for optimizer, sign in ((first, 1), (second, -1)):
            optimizer.zero_grad()
            losses = nn.functional.softplus(sign * critic(fake)).mean(0)
            if own_backward:
                optimizer.backward(losses)
            else:
                optimizer.combine(losses).backward(retain_graph=True)
            optimizer.step()
    assert (flat(generator) != before[0]).all() and (flat(critic) != before[1]).all()


def test_backward_can_retain_the_graph_for_a_second_optimizer():
    model = Net()
    optimizers = AMPD(model.heads.parameters()), AMPD(model.trunk.parameters())
    losses = model(batch(optimizers[0], 0))
    optimizers[0].backward(losses, retain_graph=True)
    assert model.trunk[0].weight.grad is None
    optimizers[1].backward(losses)
    assert all(p.grad.any() for p in model.parameters())


def test_a_task_on_another_optimizers_tensors_trains_whatever_its_scale():
    def run(scale):
        ours, theirs = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
        optimizers = AMPD([ours]), torch.optim.SGD([theirs], lr=0.5)
        for _ in range(60):
            losses = [(ours - 1).square().sum(), scale * (theirs - 1).square().sum()]
            optimizers[0].combine(losses).backward()
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()
        return theirs.detach()

    same(run(1.0), torch.ones(2).double(), 1e-3)
    same(run(1e6), run(1.0), 1e-9)


def test_backward_warns_when_it_starves_another_optimizer():
    model = Net()
    ours, theirs = AMPD(model.heads.parameters()), torch.optim.Adam(model.trunk.parameters())
    with pytest.warns(RuntimeWarning, match="2 parameters of another optimizer") as caught:
        for i in range(30):
            ours.backward(model(batch(ours, i)))
            ours.step(), theirs.step()
    assert len(caught) == 1


def test_a_closure_may_return_the_combined_loss():
    model, optimizer = build("lazy")
    for i in range(STEPS):
        optimizer.zero_grad()
        optimizer.step(lambda i=i: optimizer.combine(model(batch(optimizer, i))))
    same(flat(model), train(*build("lazy")))


def test_a_closure_may_return_a_multiple_of_it_or_only_its_value():
    model, optimizer = build("lazy", preference={"a": 3, "b": 1}, eps=1e-30)
    for i in range(STEPS):
        optimizer.zero_grad()
        optimizer.step(lambda i=i: optimizer.combine(model(batch(optimizer, i + 99))).detach())
        optimizer.step(lambda i=i: optimizer.combine(model(batch(optimizer, i))) / 2)
    same(flat(model), train(*build("lazy", preference={"a": 3, "b": 1}, eps=1e-30)), 1e-8)


@pytest.mark.parametrize("factor", [0.1, 1024.0])
def test_a_users_own_multiplier_is_not_taken_for_a_scalers(factor):
    model, optimizer = build("lazy", torch.float32)
    for i in range(3):
        losses = [x * torch.tensor(factor) for x in model(batch(optimizer, i).float()).values()]
        optimizer.backward(losses)
        norm = nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        same(optimizer.diagnostics.losses.float(), torch.stack(losses).detach(), 1e-6 * factor)
    assert 0.1 < norm < 3


def test_backward_trains_where_a_scalers_factor_is_hidden_in_the_losses():
    model, optimizer = build("lazy", torch.float32)
    scaler, x = torch.amp.GradScaler("cpu", growth_interval=2), batch(optimizer, 0).float()
    before = sum(model(x).values())
    for _ in range(80):
        optimizer.zero_grad()
        optimizer.backward([scaler.scale(loss) + 0 for loss in model(x).values()])
        scaler.step(optimizer)
        scaler.update()
    assert sum(model(x).values()) < 0.3 * before


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e4])
def test_probes_do_not_underflow_in_float16(scale):
    def gradient(half):
        torch.manual_seed(0)
        model = Net(torch.float32)
        optimizer = AMPD(model.parameters())
        with torch.autocast("cpu", torch.float16, enabled=half):
            a, b = model(batch(optimizer, 0).float()).values()
            loss = optimizer.combine([a, scale * b + 1])
        (256 * loss).backward()
        return model.trunk[0].weight.grad / 256

    same(gradient(True), gradient(False), 2e-3)


def test_the_sketch_of_a_large_model_gives_the_exact_weights():
    x, centres = torch.zeros(300_000, requires_grad=True), torch.randn(3, 300_000)
    centres[1] += centres[0]
    optimizer = AMPD([x], pull=0, normalize=False, precondition=False)
    optimizer.step(lambda: -centres @ x)
    exact = torch.linalg.solve((centres @ centres.T).double(), torch.ones(3).double())
    exact = torch.tensor([0.5, 0.0, 0.5]).double() if exact.min() < 0 else exact / exact.sum()
    same(optimizer.diagnostics.weights, exact, 0.03)


def test_a_copy_made_between_steps_shares_no_state():
    model, optimizer = build("lazy", preference={"a": 1, "b": 2})
    train(model, optimizer, range(3))
    other = copy.deepcopy((model, optimizer))
    other[1].preference["a"] = 5
    assert optimizer.preference == {"a": 1, "b": 2}


def test_the_fresh_kkt_residual_counts_a_limit():
    x = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    limit = Limit("size", upper=1.0)
    optimizer = AMPD([x], constraints=[limit])

    def losses():
        return {"near": (x[0] - 2) ** 2 + x[1] ** 2, "size": x @ x}

    assert optimizer.kkt_residual(losses) < 1e-9  # Its multiplier cancels the task's gradient.
    limit.upper = 100.0
    assert optimizer.kkt_residual(losses) == pytest.approx(2)
    limit.upper = 0.5
    assert optimizer.kkt_residual(losses) >= 0.5


def test_a_step_solves_its_qp_once_and_a_limit_alone_runs_no_side_pass(monkeypatch):
    solved, built = (mock.Mock(wraps=own) for own in (qp.qp_weights, probing.SidePasses))
    monkeypatch.setattr(qp, "qp_weights", solved)
    monkeypatch.setattr(probing, "SidePasses", built)
    model, optimizer = build("lazy", constraints=[Limit("sum", upper=1.0)], refresh_every=100)

    def edit(losses, _):
        return losses | {"sum": losses["a"] + losses["b"]}

    train(model, optimizer, range(20), edit)
    assert solved.call_count == 20
    built.reset_mock()
    train(model, optimizer, range(20, 30), edit)
    assert built.call_count == 0
