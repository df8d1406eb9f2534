"""Linear constraints under other optimizers: they hold, and the run ends at CVXPY's answer."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from balanced import OPTIMIZERS, Run, newer
from training import same

from torch_ampd import Balancer, Bounds, FixedSum, LinearEquality, LinearInequality

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SIZE = 8
ROWS = np.random.default_rng(7).normal(size=(2, SIZE))
# Each constraint, for a tensor and for CVXPY's variable.
BOUNDS = lambda x: [Bounds(x, -0.2, 0.4)], lambda z: [z >= -0.2, z <= 0.4]
EQUALITIES = lambda x: [LinearEquality(x, ROWS, [0.5, -0.3])], lambda z: [ROWS @ z == [0.5, -0.3]]
INEQUALITIES = lambda x: [LinearInequality(x, ROWS, -1.0)], lambda z: [ROWS @ z <= -1]
SUM = lambda x: [FixedSum(x, 1.0)], lambda z: [cp.sum(z) == 1]
POSITIVE = lambda x: [Bounds(x, 0.0)], lambda z: [z >= 0]
SETS = {
    "bounds": [BOUNDS],
    "equalities": [EQUALITIES],
    "simplex": [SUM, POSITIVE],
    "bounds and equalities": [BOUNDS, EQUALITIES],
    "inequalities": [INEQUALITIES],
}
MAKE = {
    "sgd": lambda x: torch.optim.SGD([x], 0.02, momentum=0.9),
    "adam": lambda x: torch.optim.Adam([x], 0.05),
    "sgd with decay": lambda x: torch.optim.SGD([x], 0.02, 0.9, weight_decay=0.5, nesterov=True),
    "adam with decay": lambda x: torch.optim.Adam([x], 0.05, weight_decay=0.5, amsgrad=True),
    "fused adamw": lambda x: torch.optim.AdamW([x], 0.05, weight_decay=0.0, fused=True),
    "rmsprop": lambda x: torch.optim.RMSprop([x], 0.02),
    "adafactor": lambda x: newer("Adafactor")([x], 0.05),
    "soap": lambda x: pytest.importorskip("pytorch_optimizer").SOAP([x], 0.05, weight_decay=0),
    "muon": lambda x: newer("Muon")([x], 0.05, weight_decay=0.0),
}


@pytest.mark.parametrize(
    ("kind", "name", "noise"),
    [
        *((kind, name, 0.0) for kind in ("sgd", "adam") for name in SETS),
        *((kind, name, 0.3) for kind in ("sgd", "adam") for name in ("bounds", "simplex")),
        *(
            (f"{kind} with decay", name, 0.0)
            for kind in ("sgd", "adam")
            for name in list(SETS)[1:3]
        ),
        ("fused adamw", "simplex", 0.0),
        *((kind, "bounds", 0.0) for kind in ("rmsprop", "adafactor")),
        *((kind, "equalities", 0.0) for kind in ("rmsprop", "soap", "muon")),
    ],
)
@pytest.mark.long(quick=6)
def test_a_convex_problem_ends_at_the_answer_of_cvxpy(kind, name, noise):
    """The columns' sizes differ, so a projection in the wrong metric ends far from it."""
    rng, steps = np.random.default_rng(0), 750
    A = rng.normal(size=(30, SIZE)) * np.geomspace(0.5, 2, SIZE)
    y, z = A @ rng.normal(size=SIZE) / 2, cp.Variable(SIZE)
    decay = 0.25 * ("with decay" in kind) * cp.sum_squares(z)
    rules = [rule for _, own in SETS[name] for rule in own(z)]
    cp.Problem(cp.Minimize(cp.sum_squares(A @ z - y) / 30 + decay), rules).solve()

    x = torch.ones(2, SIZE // 2, dtype=torch.float32 if kind == "muon" else torch.float64)
    optimizer, A, y = MAKE[kind](x.requires_grad_()), x.new_tensor(A), x.new_tensor(y)
    balancer = Balancer(optimizer, constraints=[c for own, _ in SETS[name] for c in own(x)])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    answer, z.value = z.value, None
    for i in range(steps):
        errors = A @ x.view(-1) - y + noise * torch.randn_like(y)
        optimizer.zero_grad()
        balancer.combine([errors.square().mean()]).backward()
        optimizer.step()
        scheduler.step()
        assert balancer.diagnostics.feasibility < 1e-5
        if i % 100 == 0:
            z.value = x.detach().view(-1).double().numpy()
            assert max(np.max(rule.violation()) for rule in rules) < 1e-5
    same(x.detach().view(-1), x.new_tensor(answer), 0.02 if noise else 2e-3)


def test_a_gradient_that_the_equalities_forbid_moves_nothing():
    x = torch.full((7,), 0.3, requires_grad=True)
    optimizer = torch.optim.Adam([x], 0.1, eps=1e-30)
    balancer = Balancer(optimizer, constraints=[LinearEquality(x, torch.linspace(1, 2, 7), 1.0)])
    before = x.detach().clone()
    for _ in range(5):
        optimizer.zero_grad()
        balancer.combine([x @ torch.linspace(1, 2, 7)]).backward()
        optimizer.step()
    same(x.detach(), before, 1e-6)


def test_rows_may_tie_a_frozen_tensor_and_one_that_no_loss_reaches():
    frozen, used, unused = torch.ones(1), *(torch.zeros(1, requires_grad=True) for _ in range(2))
    optimizer = torch.optim.Adam([frozen, used, unused], 0.05)
    balancer = Balancer(optimizer, constraints=LinearEquality([frozen, used, unused], [1, 1, 1], 0))
    for _ in range(300):
        optimizer.zero_grad()
        balancer.combine([(used - 2).square().sum()]).backward()
        optimizer.step()
    same(torch.cat([frozen, used, unused]).detach(), torch.tensor([1.0, 2.0, -3.0]), 1e-3)


def simplex(model):
    return [FixedSum(model.a.weight, 1.0), Bounds(model.a.weight, 0.0)]


def bounds(model):
    return [Bounds(model.a.weight, 0.0)]


def fixed_sum(model):
    return [FixedSum(model.a.weight, 1.0)]


def lookahead(params):
    return pytest.importorskip("pytorch_optimizer").Lookahead(torch.optim.SGD(params, 0.1))


@pytest.mark.parametrize(
    ("kind", "constraints"),
    [
        *((kind, bounds) for kind in ("soap", "lbfgs", "muon and adamw")),
        *((kind, simplex) for kind in ("adafactor", "8-bit adam", "lbfgs")),
        *((kind, own) for kind in ("schedule-free", lookahead) for own in (bounds, fixed_sum)),
        (lambda params: torch.optim.RMSprop(params, weight_decay=0.1), fixed_sum),
        (torch.optim.SparseAdam, fixed_sum),
    ],
)
def test_what_cannot_reach_the_right_point_is_refused_and_changes_nothing(kind, constraints):
    run = Run(kind, balanced=False)
    given = lookahead(list(run.model.parameters())) if kind is lookahead else run.optimizers
    before = run.model.a.weight.detach().clone()
    with pytest.raises(ValueError, match=r"cannot reach the right point under .* Use AMPD"):
        Balancer(given, constraints=constraints(run.model))
    same(run.model.a.weight.detach(), before)
    assert "torch_ampd" not in run.optimizer.param_groups[0]


def test_each_optimizer_of_a_list_answers_for_its_own_tensors():
    def constraints(model):
        bias = model.trunk.bias
        return [FixedSum(model.trunk.weight, 0.0, dim=1), FixedSum(bias, 1), Bounds(bias, 0)]

    run = Run(OPTIMIZERS["muon and adamw"], constraints=constraints)
    run.train()
    assert run.balancer.diagnostics.feasibility < 1e-5 and run.model.trunk.bias.min() >= 0


def test_eight_bit_adam_keeps_its_bounds():
    run = Run("8-bit adam", constraints=lambda model: [Bounds(model.trunk.weight, -0.1, 0.1)])
    run.train()
    assert run.model.trunk.weight.abs().max().item() == pytest.approx(0.1)
