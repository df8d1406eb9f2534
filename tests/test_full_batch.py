import pytest
import torch
from training import same

from torch_ampd import Bounds, FullBatchAMPD, LinearEquality, solve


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
