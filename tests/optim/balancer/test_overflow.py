"""A step that is not finite is the scaler's to skip, and teaches a `Balancer` nothing."""

import math

import pytest
import torch
from balanced import STEPS, Run, far_apart
from training import flat, same

from torch_ampd import Bounds, FixedSum, Limit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def constraints(model):
    return [Limit("size", upper=0.1), FixedSum(model.trunk.weight, 1, 1), Bounds(model.b.weight, 0)]


def scaled(kind, scaler, overflow=(), clip=None, set_to_none=True):
    run = Run(kind, constraints=constraints)
    for i in range(STEPS):
        for broken in [True, False] if i in overflow else [False]:
            run.model.zero_grad(set_to_none)
            # An overflow in one head alone, on a batch that must leave no trace.
            loss = run.loss(i + 1000 * broken, far_apart)
            weight = run.model.a.weight
            scaler.scale(loss + (weight - weight.detach()).sum() * 1e37 * broken).backward()
            for optimizer in run.optimizers if clip else ():
                scaler.unscale_(optimizer)
            if clip:
                torch.nn.utils.clip_grad_norm_(run.model.parameters(), clip)
            for optimizer in run.optimizers:
                scaler.step(optimizer)
            scaler.update()
    return flat(run.model), run.balancer.diagnostics


@pytest.mark.parametrize("kind", ["sgd", "adamw", "fused adamw"])
@pytest.mark.parametrize("options", [{}, {"clip": 0.2}, {"set_to_none": False}], ids=str)
@pytest.mark.long(quick=3)
def test_a_scaled_run_with_overflows_equals_the_unscaled_one(kind, options):
    scaler = torch.amp.GradScaler("cpu", growth_interval=3)
    found, record = scaled(kind, scaler, {0, 9, 26, 30}, **options)
    expected, wanted = scaled(kind, torch.amp.GradScaler("cpu", enabled=False), **options)
    same(found, expected, 1e-5)
    assert record.step == STEPS
    assert record.scalars() == pytest.approx(wanted.scalars(), rel=1e-3, abs=1e-5)


def test_clipping_takes_effect():
    scaler = torch.amp.GradScaler("cpu", enabled=False)
    assert (scaled("sgd", scaler, clip=0.05)[0] - scaled("sgd", scaler)[0]).abs().max() > 0.05


@pytest.mark.parametrize("order", [1, -1])
def test_an_overflow_in_one_optimizer_of_a_list_is_not_learned_from(order):
    def pair(params):
        return [torch.optim.SGD(own, 0.03) for own in (params[:2], params[2:])[::order]]

    assert scaled(pair, torch.amp.GradScaler("cpu"), {3, 25})[1].step == STEPS


def test_with_no_scaler_the_task_is_named_and_the_step_is_the_optimizers():
    run = Run("sgd", constraints=constraints)
    run.train(range(25))
    before = run.optimizer.state_dict()["param_groups"][0]["torch_ampd"]
    with pytest.warns(RuntimeWarning, match="task 'b' is NaN or infinite"):
        run.train([25], lambda losses, _: losses | {"b": losses["b"] * math.nan})
    assert run.model.b.weight.isnan().all() and run.balancer.diagnostics.step == 25
    after = run.optimizer.state_dict()["param_groups"][0]["torch_ampd"]
    assert after == before


def test_an_infinite_loss_with_a_finite_gradient_spoils_no_parameter():
    run = Run("sgd")
    run.train(range(25))
    with pytest.warns(RuntimeWarning, match="task 'a' is NaN or infinite"):
        found = run.train([25], lambda losses, _: losses | {"a": losses["a"] + math.inf})
    assert found.isfinite().all() and run.balancer.diagnostics.step == 25


def test_autocast_around_the_whole_loop():
    run = Run("adamw", constraints=constraints)
    with torch.autocast("cpu", torch.bfloat16):
        run.train(range(100), far_apart)
    assert run.errors()["b"] < 0.3
    same(run.model.trunk.weight.detach().sum(1), torch.ones(16), 1e-5)
