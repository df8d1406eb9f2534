import math

import pytest
import torch
from torch.nn.utils import clip_grad_norm_, clip_grad_value_
from training import (
    KINDS,
    MINIBATCH,
    STEPS,
    batch,
    build,
    differentiate,
    flat,
    same,
    take_step,
    train,
)

pytestmark = pytest.mark.filterwarnings("error")
both_paths = pytest.mark.parametrize("kind", MINIBATCH)


def overflowing(loss):
    """The same value, with a gradient that is not finite."""
    return loss + (loss - loss.detach()) * 1e30 * 1e30


def run(kind, scaler=None, clip=None, overflow=(), parts=1, clear="optimizer", form=list):
    model, optimizer = build(kind, torch.float32)
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    for i in range(STEPS):
        for broken in [True, False] if i in overflow else [False]:
            (optimizer if clear == "optimizer" else model).zero_grad()
            for x in batch(optimizer, i, torch.float32).chunk(parts):
                a, b = model(x).values()
                differentiate(optimizer, form([a, overflowing(b) if broken else b]), scaler.scale)
            if clip:
                scaler.unscale_(optimizer)
                clip(model.parameters())
            scaler.step(optimizer)
            scaler.update()
    return flat(model), optimizer.diagnostics


@both_paths
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"parts": 2},
        {"clear": "model"},
        {"form": torch.stack},
        {"clip": lambda params: clip_grad_norm_(params, 0.5)},
    ],
)
@pytest.mark.long(quick=2)
def test_grad_scaler_equals_the_unscaled_run(kind, options):
    scaler = torch.amp.GradScaler("cpu", growth_interval=3)
    scaled, record = run(kind, scaler, overflow={0, 9, 26, 30}, **options)
    expected, unscaled = run(kind, **options)
    assert scaler.get_scale() != 2**16
    same(scaled, expected, 1e-5)
    same(record.losses, unscaled.losses, 1e-5)
    assert record.kkt == pytest.approx(unscaled.kkt, rel=1e-4)


@both_paths
def test_grad_scaler_survives_a_batch_with_no_task(kind):
    model, optimizer = build(kind, torch.float32)
    scaler, before = torch.amp.GradScaler("cpu"), flat(model)
    differentiate(optimizer, [torch.zeros(()), torch.zeros(())], scaler.scale)
    with pytest.warns(RuntimeWarning, match="No loss has a gradient"):
        scaler.step(optimizer)
    same(flat(model), before)


@both_paths
@pytest.mark.long(quick=1)
def test_clipping_the_norm_equals_shrinking_the_loss(kind):
    def clipped(scale):
        model, optimizer = build(kind)
        factors = []
        for i in range(STEPS):
            optimizer.zero_grad()
            a, b = model(batch(optimizer, i)).values()
            differentiate(optimizer, [a, scale * b])
            norm = clip_grad_norm_(model.parameters(), 0.6).item()
            factors.append(min(1, 0.6 / (norm + 1e-6)))
            optimizer.step()
        return flat(model), factors

    result, factors = clipped(1.0)
    assert min(factors) < 0.8 and max(factors) == 1
    same(clipped(1e7)[0], result, 1e-8)
    same(clipped(1e-6)[0], result, 1e-8)
    model, optimizer = build("eager" if kind == "eager" else "lazy")
    for i in range(STEPS):
        optimizer.zero_grad()
        (factors[i] * optimizer.combine(model(batch(optimizer, i)))).backward()
        optimizer.step()
    same(flat(model), result, 1e-10)


@both_paths
def test_clipping_values_takes_effect(kind):
    clipped, _ = run(kind, clip=lambda params: clip_grad_value_(params, 0.05))
    assert (clipped - run(kind)[0]).abs().max() > 0.01


@both_paths
def test_masked_entries_stay_put(kind):
    model, optimizer = build(kind, constraints=[])
    weight = model.trunk[0].weight
    before = weight.detach().clone()
    for i in range(STEPS):
        optimizer.zero_grad()
        differentiate(optimizer, model(batch(optimizer, i)))
        weight.grad.data[:3] = 0
        optimizer.step()
    same(weight[:3], before[:3])
    assert (weight[3:] != before[3:]).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long(quick=2)
def test_autocast_reaches_neither_the_arithmetic_nor_stale_weights(kind):
    model, optimizer = build(kind, torch.float32)
    for i in range(STEPS):
        x = batch(optimizer, i, torch.float32)
        take_step(optimizer, torch.autocast("cpu", torch.bfloat16)(lambda x=x: model(x)))
    other, other_optimizer = build(kind, torch.float32)
    before = sum(other(x).values())
    with torch.autocast("cpu", torch.bfloat16):
        same(train(other, other_optimizer), flat(model))
    assert sum(model(x).values()) < before


@both_paths
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.long(quick=3)
def test_half_precision_parameters_have_float32_moments(kind, dtype):
    model, optimizer = build(kind, dtype)
    x = batch(optimizer, 0, dtype)
    before = sum(model(x).values())
    train(model, optimizer, range(80))
    assert sum(model(x).values()) < 0.8 * before
    assert {t.dtype for state in optimizer.state.values() for t in state.values()} == {
        torch.float32
    }
    assert math.isfinite(optimizer.diagnostics.kkt)
