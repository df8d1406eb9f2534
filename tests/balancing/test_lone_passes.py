"""Measuring with no extra backward pass."""

import copy
import math

import balanced
import pytest
import torch
from graphs import BLOCKS, Net, OverwritesInput, data, plain
from training import OwnBackward, differentiate, flat, same, through_a_file

from torch_ampd import AMPD, Balancer, FixedSum, Limit

KINDS = ["ampd", "own backward", "adam", "sgd"]
every_kind = pytest.mark.parametrize("kind", KINDS)
both_classes = pytest.mark.parametrize("kind", ["ampd", "adam"])


class Run:
    """`owner` has `combine` and the diagnostics."""

    def __init__(self, kind, block=plain, limit=None, **options):
        self.model, self.limited = Net(block), limit is not None
        params = list(self.model.parameters())
        options["constraints"] = [Limit("size", upper=limit)] if self.limited else []
        if kind in ("ampd", "own backward"):
            options["constraints"].append(FixedSum(self.model.second.bias, 0.0))
            make = AMPD if kind == "ampd" else OwnBackward
            self.owner = self.optimizer = make(params, 0.01, **options)
            return
        self.optimizer = {
            "adam": lambda: torch.optim.Adam(params, 0.01),
            "sgd": lambda: torch.optim.SGD(params, 3e-4, momentum=0.9),
            "lbfgs": lambda: torch.optim.LBFGS(params, max_iter=80, line_search_fn="strong_wolfe"),
        }[kind]()
        self.owner = Balancer(self.optimizer, **options)

    def losses(self, step):
        return self.model(data(step), self.limited)

    def step(self, step):
        self.optimizer.zero_grad()
        differentiate(self.owner, self.losses(step))
        self.optimizer.step()

    def train(self, steps):
        for step in steps:
            self.step(step)
        return flat(self.model)

    @torch.no_grad()
    def errors(self):
        self.model.block = plain
        a, b, size = self.model(data(10**6, 2000), True).values()
        return a.item(), b.item() / 1e4, size.item()


def gradient(model):
    return torch.cat([p.grad.view(-1) for p in model.parameters()])


def true_gradients(model, step):
    """Of each task `(2, n)`, from a plain copy of the model."""
    twin = copy.deepcopy(model)
    twin.block, params = plain, list(twin.parameters())
    rows = [
        torch.autograd.grad(loss, params, retain_graph=True, materialize_grads=True)
        for loss in twin(data(step)).values()
    ]
    return torch.stack([torch.cat([g.view(-1) for g in row]) for row in rows])


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.long(quick=5)
def test_a_graph_for_one_pass_trains_as_the_plain_one_without_extra_passes(kind, block):
    ours, reference = Run(kind, BLOCKS[block], 0.1), Run(kind, limit=0.1, extra_passes=False)
    same(ours.train(range(40)), reference.train(range(40)), 1e-8)


@every_kind
@pytest.mark.long(quick=2)
def test_lone_passes_balance_losses_that_are_far_apart(kind):
    run = Run(kind, extra_passes=False)
    run.train(range(300))
    assert max(run.errors()[:2]) < 0.05  # From 0.5.


@both_classes
@pytest.mark.parametrize("block", ["overwrites its input", "reversible"])
def test_grad_is_always_that_of_the_reported_factors_and_combine_leaves_it_alone(kind, block):
    run, lone = Run(kind, BLOCKS[block]), 0
    for step in range(50):
        run.optimizer.zero_grad()
        loss, rows = run.owner.combine(run.losses(step)), true_gradients(run.model, step)
        assert all(p.grad is None for p in run.model.parameters())
        loss.backward()
        found = gradient(run.model)
        run.optimizer.step()
        record = run.owner.diagnostics
        same(found, record.factors @ rows, 1e-9)
        assert record.step == step + 1
        assert record.losses.isfinite().all()
        assert 0 < record.kkt < math.inf
        lone += not record.factors.all()
    assert 4 <= lone <= 25


@both_classes
def test_the_gradient_is_read_before_clipping_unscaling_and_accumulation(kind):
    run, scaler = Run(kind, BLOCKS["reentrant"]), torch.amp.GradScaler("cpu", 2.0**10)
    run.model.second.bias.requires_grad_(False)  # Or the constraint would take its part away.
    frozen = copy.deepcopy(run.model).requires_grad_()
    for step in range(3):
        scaler.scale(run.owner.combine(run.losses(step)) / 3).backward()
    scaler.unscale_(run.optimizer)
    torch.nn.utils.clip_grad_norm_(run.model.parameters(), 1e-6)
    scaler.step(run.optimizer)
    run.step(3)
    trainable = torch.cat(
        [torch.full((p.numel(),), p.requires_grad) for p in run.model.parameters()]
    )
    wanted = torch.stack([true_gradients(frozen, i)[i, trainable].norm() for i in range(2)])
    same(run.owner.diagnostics.gradient_norms / wanted, torch.ones(2).double(), 1e-6)


@both_classes
def test_an_overflow_in_a_lone_pass_reaches_the_scaler(kind):
    run, scaler = Run(kind, extra_passes=False), torch.amp.GradScaler("cpu", 2.0**24)
    run.model.block = lambda layer, x: plain(layer, x).half().double()
    for step in range(200):
        run.optimizer.zero_grad()
        scaler.scale(run.owner.combine(run.losses(step))).backward()
        scaler.step(run.optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**24
    assert max(run.errors()[:2]) < 0.05


@every_kind
@pytest.mark.long(quick=1)
def test_a_limit_is_met_with_lone_passes(kind):
    run = Run(kind, limit=0.1, extra_passes=False)
    group = run.optimizer.param_groups[0]
    lr = group["lr"]
    for step in range(600):
        group["lr"] = lr * min(1, 2 - step / 300)
        run.step(step)
    _, b, size = run.errors()
    assert 0.085 < size < 0.11  # Unlimited, it is 0.43.
    assert b < 0.05


@both_classes
@pytest.mark.parametrize("groups", [1, 6])
def test_a_slack_limits_gradient_reaches_no_parameter(kind, groups):
    x, only_limited, foreign = (torch.nn.Parameter(torch.ones(groups)) for _ in range(3))
    options = {"constraints": [Limit("c", upper=1e3)], "extra_passes": False}
    optimizer = AMPD([x, only_limited], **options) if kind == "ampd" else None
    optimizer = optimizer or torch.optim.Adam([x, only_limited])
    owner = optimizer if kind == "ampd" else Balancer(optimizer, **options)
    for _ in range(60):
        optimizer.zero_grad()
        owner.combine({"task": x.square().sum(), "c": x + only_limited * foreign}).backward()
        optimizer.step()
    assert owner._core.limits.by_name["c"].scales.values.all()
    assert (x < 0.99).all()
    assert (only_limited == 1).all()
    assert not foreign.grad.any()


@both_classes
@pytest.mark.parametrize("stop", [1, 2, 13, 14, 15, 16])
def test_a_run_resumes_exactly_in_the_middle_of_a_refresh(kind, stop):
    first, second = (Run(kind, BLOCKS["reentrant"], 0.1) for _ in range(2))
    first.train(range(stop))
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    same(second.train(range(stop, 30)), first.train(range(stop, 30)))


@both_classes
def test_two_results_of_combine_in_one_backward_pass_are_measured_apart(kind):
    run = Run(kind, extra_passes=False)
    run.model.second.bias.requires_grad_(False)
    for group in run.optimizer.param_groups:
        group["lr"] = 0.0
    for _ in range(4):
        run.optimizer.zero_grad()
        sum(run.owner.combine({name: run.losses(0)[name]}) for name in "ab").backward()
        run.optimizer.step()
    reference = Run(kind, extra_passes=True)
    reference.model.second.bias.requires_grad_(False)
    reference.step(0)
    found, wanted = (own.owner.diagnostics.scalars() for own in (run, reference))
    for tag in "gradient_norm/a", "gradient_norm/b":
        assert found[tag] == pytest.approx(wanted[tag])


@both_classes
def test_a_lone_pass_that_fails_leaves_no_hook(kind):
    def fail(_):
        raise KeyError("the user's own")

    run = Run(kind, extra_passes=False)
    losses = run.losses(0)
    losses["a"].register_hook(fail)
    with pytest.raises(KeyError):
        run.owner.combine(losses).backward()
    run.optimizer.zero_grad()
    sum(run.losses(0).values()).backward()
    same(gradient(run.model), true_gradients(run.model, 0).sum(0), 1e-9)


def test_a_line_search_never_follows_one_loss():
    run = Run("lbfgs", BLOCKS["overwrites its input"])

    def closure():
        run.optimizer.zero_grad()
        loss = run.owner.combine(run.model(data(0, 200)))
        loss.backward()
        return loss

    run.optimizer.step(closure)
    assert run.owner.diagnostics.factors.all()
    assert max(run.errors()[:2]) < 0.05


@both_classes
def test_most_steps_are_ordinary_even_with_a_refresh_in_each(kind):
    run, ordinary = Run(kind, extra_passes=False, refresh_every=1), 0
    for step in range(60):
        run.step(step)
        ordinary += bool(run.owner.diagnostics.factors.all())
    assert ordinary >= 28


@both_classes
def test_the_user_may_choose_the_passes(kind):
    def passes(block, **options):
        run, seen = Run(kind, block, **options), []
        run.model.first.weight.register_hook(seen.append)
        run.step(0)
        return len(seen), copy.deepcopy(run.owner)._extra_passes

    def unknown(layer, x):
        return OverwritesInput.apply(layer(x))

    assert passes(plain) == (3, None)
    assert passes(plain, extra_passes=False) == (1, False)
    assert passes(unknown) == (1, None)
    assert passes(unknown, extra_passes=True) == (3, True)
    with pytest.raises(TypeError, match="extra_passes must be True, False or None, got 'no'"):
        Run(kind, extra_passes="no")


@both_classes
def test_a_kernel_inside_a_compiled_function_is_never_run_on_spoilt_memory(kind):
    torch.compiler.reset()
    run = Run(kind, torch.compile(BLOCKS["overwrites its input"], backend="aot_eager"))
    for step in range(6):
        run.optimizer.zero_grad()
        rows = true_gradients(run.model, step)
        run.owner.combine(run.losses(step)).backward()
        found = gradient(run.model)
        run.optimizer.step()
        same(found, run.owner.diagnostics.factors @ rows, 1e-9)


def test_the_optimizers_own_backward_makes_the_same_lone_passes():
    own, combined = (Run(kind, limit=10.0, extra_passes=False) for kind in ("own backward", "ampd"))
    same(own.train(range(40)), combined.train(range(40)), 1e-9)


@balanced.every_optimizer
@pytest.mark.long(quick=4)
def test_every_optimizer_bears_the_zeros_of_lone_passes(kind):
    run = balanced.Run(kind, extra_passes=False)
    start = run.errors()
    run.train(range(10 if kind == "lbfgs" else 120), balanced.far_apart, decay=kind != "lbfgs")
    assert all(run.errors()[task] < 0.25 * start[task] for task in "ab")
