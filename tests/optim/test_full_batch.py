import io

import pytest
import torch
from pages import FIXTURES
from test_checkpoints import constrained
from training import Net, batch, same, train

from torch_ampd import Bounds, FullBatchAMPD, Limit, LinearEquality, solve


def test_takes_the_steps_of_solve_with_about_as_many_evaluations():
    curvature, A = torch.logspace(0, 2, 30).double(), torch.randn(5, 30).double()
    x, calls = torch.randn(30).double().requires_grad_(), []

    def objectives(x):
        calls.append(1)
        return [curvature @ (x - 1) ** 2, curvature.flip(0) @ (x + 1) ** 2]

    result = solve(objectives, x, A_eq=A, b_eq=1, bounds=(-0.5, 0.5), tol=1e-8)
    optimizer = FullBatchAMPD([x], constraints=[LinearEquality(x, A, 1), Bounds(x, -0.5, 0.5)])
    calls.clear()
    for _ in range(result.iterations):
        optimizer.step(lambda: objectives(x))
    assert len(calls) <= 1.2 * result.evaluations
    assert max(optimizer.diagnostics.kkt, optimizer.kkt_residual(lambda: objectives(x))) < 2e-8
    same(x.detach(), result.x, 1e-8)


def test_follows_a_problem_or_parameters_that_change():
    x = torch.zeros(3, requires_grad=True)
    optimizer = FullBatchAMPD([x])
    for target in (1.0, -5.0, 20.0, 20.0):
        for _ in range(10):
            optimizer.step(lambda target=target: [(x - target).square().sum()])
        same(x.detach(), torch.full((3,), target), 1e-4)
        if target == 20:
            x.data.zero_()


def test_backs_off_from_an_overflow():
    x = torch.tensor([0.5], requires_grad=True)
    optimizer = FullBatchAMPD([x], L=1e-6)
    for _ in range(60):
        optimizer.step(lambda: [x.cosh().sum()])
    assert abs(x.item()) < 1e-5


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda o, x: o.step(), TypeError, "needs a closure"),
        (lambda o, x: o.backward([x.sum()]), TypeError, "use AMPD"),
        (lambda o, x: o.step(lambda: (x @ x).backward()), TypeError, "call no backward"),
        (lambda o, x: o.step(lambda: [x @ x + 100 * torch.rand(())]), ValueError, "same losses"),
    ],
)
def test_misuse_is_explained(misuse, error, message):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(error, match=message):
        misuse(FullBatchAMPD([x]), x)
    assert x.tolist() == [1, 1]


def ball_problem(upper=1.0, size=1.0):
    """The point of a ball that is nearest to (3, 4), with the first group of "sides" absent."""
    x = torch.tensor([5.0, -2.0], dtype=torch.float64, requires_grad=True)
    limits = [Limit("norm", upper=size * upper), Limit("sides", lower=[9, 0, -1])]

    def closure():
        sides = torch.cat([x[:0].mean()[None], x])
        return {
            "fit": (x - x.new_tensor([3, 4])).square().sum(),
            "norm": size * x @ x,
            "sides": sides,
        }

    return x, FullBatchAMPD([x], constraints=limits), closure, limits[0]


def run(optimizer, closure, steps):
    for _ in range(steps):
        optimizer.step(closure)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_limits_are_met_and_certified_from_outside(size):
    x, optimizer, closure, _ = ball_problem(size=size)
    assert optimizer.kkt_residual(closure) > 1
    run(optimizer, closure, 25)
    record = optimizer.diagnostics
    same(x.detach(), torch.tensor([0.6, 0.8], dtype=torch.float64), 1e-9)
    assert max(record.kkt, optimizer.kkt_residual(closure)) < 1e-7
    assert record.tasks == ("fit",) and record.weights.tolist() == [1]
    assert record.limits["norm"].item() == pytest.approx(size)
    assert record.multipliers["norm"].item() == pytest.approx(4 / size)
    assert record.limits["sides"][0].isnan() and record.multipliers["sides"].tolist() == [0, 0, 0]


def test_a_limit_may_move_in_every_step_or_become_an_equality():
    x, optimizer, closure, limit = ball_problem()
    for radius in torch.linspace(1, 2, 30).tolist():
        limit.upper = radius**2
        optimizer.step(closure)
    same(x.detach(), torch.tensor([1.2, 1.6], dtype=torch.float64), 1e-2)
    limit.set(100, 100)
    run(optimizer, closure, 20)
    same(x.detach(), torch.tensor([6, 8], dtype=torch.float64), 1e-8)
    assert optimizer.diagnostics.multipliers["norm"].item() == pytest.approx(-0.5)


def test_a_run_with_limits_resumes_bit_for_bit():
    (x, optimizer, closure, _), (y, other, its_closure, _) = ball_problem(), ball_problem()
    run(optimizer, closure, 3)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    y.data.copy_(x)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    run(optimizer, closure, 2)
    run(other, its_closure, 2)
    same(y, x)


def test_a_limit_that_cannot_be_met_shows_and_can_be_relaxed():
    x, optimizer, closure, limit = ball_problem(upper=-1)
    run(optimizer, closure, 60)
    assert optimizer.diagnostics.feasibility == pytest.approx(1, abs=1e-2)
    limit.upper = 1
    run(optimizer, closure, 40)
    same(x.detach(), torch.tensor([0.6, 0.8], dtype=torch.float64), 1e-6)


def test_a_missing_or_infinite_limited_entry_changes_nothing():
    x, optimizer, closure, _ = ball_problem()
    with pytest.raises(ValueError, match="'norm'"):
        optimizer.step(lambda: {"fit": x @ x, "sides": closure()["sides"]})
    with pytest.warns(RuntimeWarning, match="'norm'"):
        optimizer.step(lambda: closure() | {"norm": x.sum() * torch.inf})
    assert x.tolist() == [5, -2] and optimizer.diagnostics is None


def test_a_float32_network_trades_one_loss_against_a_limit():
    model, inputs = Net(torch.float32), torch.randn(64, 4)
    optimizer = FullBatchAMPD(model.parameters(), constraints=[Limit("b", upper=0.3)])
    before = model(inputs)
    run(optimizer, lambda: model(inputs), 80)
    after = model(inputs)
    assert after["b"] < 0.301 < before["b"] and after["a"] < 0.02 * before["a"]


def test_a_released_checkpoint_keeps_its_point_and_goes_on_converging():
    saved = torch.load(FIXTURES / "FullBatchAMPD-1.pt", weights_only=True)
    model, calls = Net(), []
    model.load_state_dict(saved["model"])
    optimizer = constrained(saved["kind"], model)
    optimizer.load_state_dict(saved["optimizer"])
    optimizer.load_state_dict(optimizer.state_dict())  # The migrated state can be saved again.
    old, inputs = saved["optimizer"]["torch_ampd"]["state"]["state"], batch(optimizer, 0)
    optimizer.step(lambda: calls.append(1) or model(inputs))
    assert len(calls) == 1  # It had the saved gradients, and a step of the saved length.
    train(model, optimizer, range(100))
    assert (optimizer.diagnostics.losses < old["values"][0]).all()
    assert optimizer.diagnostics.kkt < 0.5 * old["stationarity"].item()
