"""An Apple GPU, and a model on two devices. Both are simulated: see devices.py."""

import pytest
import torch
from devices import SimulatedDevices
from torch.utils._pytree import tree_map_only
from training import MINIBATCH, optimizer_for, same, take_step

from torch_ampd import Balancer, Bounds, FixedSum, Limit, LinearEquality, LinearInequality

# The devices of the trunk, and of the two heads.
PLACEMENTS = {
    "Apple GPU": ("mps:0", "mps:0", "mps:0"),
    "CPU and Apple GPU": ("cpu", "mps:0", "cpu"),
    "two GPUs": ("cuda:0", "cuda:1", "cuda:0"),
}


@pytest.fixture
def _simulated(monkeypatch):
    for module in (torch.mps, torch.cuda):
        monkeypatch.setattr(module, "get_rng_state", lambda device: None)
        monkeypatch.setattr(module, "set_rng_state", lambda state, device: None)
    with SimulatedDevices():
        yield


class Problem:
    """A trunk of two layers and two heads, under every kind of constraint."""

    def __init__(self, kind, devices):
        torch.manual_seed(0)
        trunk, a, b = devices
        shapes = [(trunk, 4, 6), (trunk, 6), (trunk, 6, 6), (a, 6), (b, 6)]
        self.params = [(torch.randn(s) / 3).to(d).requires_grad_() for d, *s in shapes]
        self.x, self.limited = torch.randn(16, 4).to(trunk), kind in MINIBATCH
        first, bias, second, a, b = self.params
        constraints = [
            FixedSum(first, 1.0, dim=1),
            LinearEquality([bias, second], torch.randn(2, 42), [0.5, -0.5]),
        ]
        if kind != "published":
            constraints += [
                Bounds(first, lower=-0.2),
                LinearInequality(a, torch.ones(6).to(a.device), -0.1),
                Bounds([a, b], -0.3, 0.3),
            ]
        if self.limited:
            constraints += [Limit("size", upper=0.1), Limit("means", -0.1, [0.1, 0.2])]
        self.constraints = constraints
        self.optimizer = optimizer_for(kind, self.params, constraints=constraints)

    def losses(self):
        (first, bias, second, a, b), x = self.params, self.x
        features = (x @ first + bias).tanh() @ second
        losses = {
            "a": (features.to(a.device) @ a - x[:, 0].to(a.device)).square().mean(),
            "b": (features.to(b.device) @ b - x[:, 1].to(b.device)).square().mean(),
        }
        limited = {"size": b.square().sum(), "means": features.mean(0)[:2]}
        return losses | (limited if self.limited else {})

    def train(self, steps):
        for _ in range(steps):
            take_step(self.optimizer, self.losses)

    def load(self, other):
        """Take over a run, with its checkpoint sent to the GPU, as Accelerate sends it."""
        device = next((p.device for p in self.params if not p.is_cpu), "cpu")
        with torch.no_grad():
            for p, value in zip(self.params, other.params, strict=True):
                p.copy_(value)
        saved = other.optimizer.state_dict()
        self.optimizer.load_state_dict(tree_map_only(torch.Tensor, lambda t: t.to(device), saved))


def outcome(kind, devices, later):
    """Two first steps, and a step of a `later` run, each after a checkpoint."""
    problem, results = Problem(kind, devices), []
    for source in (problem, problem, later):
        problem.load(source)
        problem.train(1)
        results += [p.detach().cpu().flatten().clone() for p in problem.params]
    assert [p.device for p in problem.params[2:]] == list(map(torch.device, devices))
    optimizer = problem.optimizer
    residuals = torch.tensor([optimizer.diagnostics.kkt, optimizer.kkt_residual(problem.losses)])
    return torch.cat([*results, residuals])


@pytest.mark.parametrize("kind", ["lazy", "own backward", "full batch", "published"])
@pytest.mark.long(quick=1)
def test_simulated_devices_equal_the_cpu(kind, request):
    later = Problem(kind, ["cpu"] * 3)
    later.train(21 if kind in MINIBATCH else 2)  # Past the steps that all measure the tasks.
    expected = outcome(kind, ["cpu"] * 3, later)
    request.getfixturevalue("_simulated")
    for devices in PLACEMENTS.values():
        same(outcome(kind, devices, later), expected, 1e-4)


@pytest.mark.usefixtures("_simulated")
@pytest.mark.parametrize("kind", ["lazy", "full batch", "published"])
def test_rows_across_two_devices_are_refused(kind):
    params = [torch.zeros(2).to(device).requires_grad_() for device in ("cpu", "cuda:0")]
    with pytest.raises(ValueError, match=r"constraints\[0\].*one device.*cpu and cuda:0"):
        optimizer_for(kind, params, constraints=[LinearEquality(params, torch.ones(4), 1.0)])
    assert not any(p.any() for p in params)


@pytest.mark.parametrize("kind", ["lazy", "full batch", "published"])
def test_parameters_with_no_values_are_refused_unless_frozen(kind):
    real, meta = (torch.ones(2, device=device, requires_grad=True) for device in ("cpu", "meta"))
    with pytest.raises(ValueError, match="meta device"):
        optimizer_for(kind, [real, meta])
    with pytest.raises(ValueError, match="meta device"):
        optimizer_for(kind, [meta], constraints=[FixedSum(meta, 1.0)])
    optimizer = optimizer_for(kind, [meta.requires_grad_(False), real])
    take_step(optimizer, lambda: [real.square().sum(), (real + 1).square().sum()])
    assert (real < 1).all()


@pytest.mark.usefixtures("_simulated")
def test_the_simulation_refuses_what_the_devices_would():
    x = torch.ones(2).to("mps:0")
    for send in (x.double, lambda: x * torch.tensor(1.0).double().to(x.device)):
        with pytest.raises(TypeError, match="float64"):
            send()
    with pytest.raises(RuntimeError, match="same device"):
        x.exp() + torch.ones(2)


@pytest.mark.parametrize("make", [torch.optim.SGD, torch.optim.Adam])
@pytest.mark.long(quick=1)
def test_a_balancer_on_simulated_devices_equals_the_cpu(make, request):
    def result(devices):
        problem = Problem("lazy", devices)
        optimizer = make(problem.params, 0.02, foreach=False)
        balancer = Balancer(optimizer, constraints=problem.constraints)
        for _ in range(3):
            optimizer.load_state_dict(optimizer.state_dict())
            optimizer.zero_grad()
            balancer.combine(problem.losses()).backward()
            optimizer.step()
        record = torch.tensor([balancer.diagnostics.kkt, balancer.diagnostics.relative_kkt])
        return torch.cat([*(p.detach().cpu().flatten().clone() for p in problem.params), record])

    expected = result(["cpu"] * 3)
    request.getfixturevalue("_simulated")
    for devices in PLACEMENTS.values():
        same(result(devices), expected, 1e-4)
