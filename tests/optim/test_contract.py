"""What every optimizer does with tasks, parameters and faults."""

import contextlib
import dataclasses
import math
import weakref

import pytest
import torch
from torch import nn
from training import (
    DEVICE,
    KINDS,
    STEPS,
    Net,
    batch,
    build,
    flat,
    optimizer_for,
    same,
    take_step,
    train,
)

pytestmark = [pytest.mark.parametrize("kind", KINDS), pytest.mark.filterwarnings("error")]


@pytest.mark.long(quick=1)
def test_training_lowers_every_loss(kind):
    model, optimizer = build(kind)
    before = model(batch(optimizer, 0))
    # With no preference, one task fits its 16 points exactly, and that stops the other.
    stops = kind == "full batch"
    with pytest.warns(RuntimeWarning, match="own minimum") if stops else contextlib.nullcontext():
        train(model, optimizer, range(150))
    assert all(loss < 0.9 * before[k] for k, loss in model(batch(optimizer, 0)).items())


@pytest.mark.parametrize("form", [list, tuple, torch.stack])
@pytest.mark.long(quick=4)
def test_lists_and_tensors_equal_dicts(kind, form):
    listed = train(*build(kind), edit=lambda losses, _: form(list(losses.values())))
    same(listed, train(*build(kind)), 1e-10)


@pytest.mark.long(quick=1)
def test_one_loss_and_no_constraint(kind):
    x = torch.zeros(3, requires_grad=True)
    optimizer = optimizer_for(kind, [x])
    for _ in range(300):
        optimizer.step(lambda: (x - 1).square().sum())
    same(x.detach(), torch.ones(3), 0.02)
    assert optimizer.diagnostics.weights.tolist() == [1.0]


def test_unused_and_frozen_parameters_stay_put(kind):
    model, _ = build(kind)
    unused, frozen = (
        nn.Parameter(torch.randn(3).double()),
        model.trunk[0].bias.requires_grad_(False),
    )
    optimizer = optimizer_for(kind, [*model.parameters(), unused])
    before = unused.clone(), frozen.clone()
    train(model, optimizer)
    same((unused, frozen), before)
    frozen.requires_grad_()
    train(model, optimizer, range(3))
    assert not torch.equal(frozen, before[1])


def test_add_param_group(kind):
    model = Net()
    optimizer = optimizer_for(kind, model.heads.parameters())
    train(model, optimizer)
    before = flat(model.trunk)
    optimizer.add_param_group({"params": model.trunk.parameters()})
    train(model, optimizer, range(3))
    assert (flat(model.trunk) != before).all()


@pytest.mark.parametrize("absent", [None, 0.0, torch.tensor(2.0)])
@pytest.mark.long(quick=4)
def test_a_constant_loss_equals_a_missing_key(kind, absent):
    missing = train(*build(kind), edit=lambda losses, i: losses if i % 3 else {"a": losses["a"]})
    same(
        train(*build(kind), edit=lambda losses, i: losses | ({} if i % 3 else {"b": absent})),
        missing,
    )


@pytest.mark.long(quick=2)
def test_an_absent_task_stalls_no_other(kind):
    model, optimizer = build(kind)
    head, before = flat(model.heads["b"]), model(batch(optimizer, 0))["a"]
    train(model, optimizer, range(80), lambda losses, _: losses | {"b": losses["b"].detach()})
    assert model(batch(optimizer, 0))["a"] < 0.5 * before
    same(flat(model.heads["b"]), head)
    assert optimizer.diagnostics.weights.tolist() == [1.0, 0.0]


@pytest.mark.long(quick=2)
def test_separate_graphs_equal_one(kind):
    model, optimizer = build(kind)
    for i in range(STEPS):
        take_step(optimizer, lambda i=i: {k: model(batch(optimizer, i))[k] for k in "ab"})
    same(flat(model), train(*build(kind)), 1e-10)


def test_graphs_are_freed_while_the_losses_live_on(kind):
    x = torch.randn(3, requires_grad=True)
    optimizer, saved, kept = optimizer_for(kind, [x]), [], []

    def closure():
        trunk = x.tanh()
        hidden = [trunk + 1, trunk - 1]
        saved.extend(weakref.ref(h.untyped_storage()) for h in hidden)
        kept.append([h.square().sum() for h in hidden])
        return kept[-1]

    take_step(optimizer, closure)
    assert [ref() for ref in saved] == [None] * len(saved)
    with pytest.raises(RuntimeError, match="second time"):
        kept[0][0].backward()


def nan_loss(losses):
    return losses | {"b": losses["b"] * math.nan}


def nan_gradient(losses):
    return losses | {"b": losses["b"] + (losses["b"] * 0).sqrt()}


@pytest.mark.parametrize("fault", [nan_loss, nan_gradient, lambda x: x | {"b": x["b"] + math.inf}])
@pytest.mark.long(quick=2)
def test_a_batch_that_is_not_finite_is_as_if_never_tried(kind, fault):
    model, optimizer = build(kind)
    for i in range(STEPS):
        if i in (0, 7, 27, 30):
            with pytest.warns(RuntimeWarning, match="task 'b' is NaN or infinite"):
                train(model, optimizer, [i], lambda losses, _: fault(losses))
        train(model, optimizer, [i])
    same(flat(model), train(*build(kind)))
    assert optimizer.diagnostics.step == STEPS


@pytest.mark.long(quick=2)
def test_an_exception_in_the_closure_is_as_if_never_tried(kind):
    def broken():
        raise KeyboardInterrupt

    model, optimizer = build(kind)
    for i in range(STEPS):
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(broken)
        optimizer.step(lambda i=i: model(batch(optimizer, i)))
    same(flat(model), train(*build(kind)))


def test_extra_forward_passes_leave_batch_norm_alone(kind):
    model, optimizer = build(kind, norm=True)
    train(model, optimizer)
    assert model.trunk[1].num_batches_tracked == STEPS
    before = [b.clone() for b in model.buffers()], torch.get_rng_state()
    assert optimizer.kkt_residual(lambda: model(torch.randn(16, 4).double().to(DEVICE))) > 0
    same((list(model.buffers()), torch.get_rng_state()), before)


def test_diagnostics_are_a_frozen_record(kind):
    model, optimizer = build(kind)
    assert optimizer.diagnostics is None
    returned = optimizer.step(lambda: model(batch(optimizer, 0)))
    record = optimizer.diagnostics
    train(model, optimizer)
    assert (record.step, record.tasks) == (1, ("a", "b"))
    assert record.losses.tolist() == [loss.item() for loss in returned.values()]
    assert record.weights.sum().item() == pytest.approx(1)
    assert min(record.kkt, record.alpha, record.gamma, record.theta) > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.alpha = 0


def test_losses_without_a_gradient_are_reported(kind):
    model, optimizer = build(kind)
    before = flat(model)
    with pytest.warns(RuntimeWarning, match="No loss has a gradient"):
        train(model, optimizer, [0], lambda losses, _: [loss.item() for loss in losses.values()])
    same(flat(model), before)


@pytest.mark.parametrize(
    ("losses", "error", "message"),
    [
        (lambda x: [x], ValueError, r"task '0' must be a scalar, got shape \(2,\)"),
        (lambda x: x.outer(x), ValueError, "must be 1-D"),
        (lambda x: x.repeat(5000), ValueError, "at most (512|4,096), got 10,000"),
        (lambda x: [], ValueError, "empty"),
        (lambda x: {"a": "loss"}, TypeError, "task 'a' must be a real tensor"),
        (lambda x: (v for v in x), TypeError, "losses must be a list"),
    ],
)
def test_bad_losses_change_nothing(kind, losses, error, message):
    x = torch.ones(2, requires_grad=True)
    optimizer = optimizer_for(kind, [x])
    with pytest.raises(error, match=message):
        optimizer.step(lambda: losses(x))
    assert x.tolist() == [1, 1]
    assert not optimizer.state


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_the_cpu(kind):
    model, optimizer = build(kind)
    model.cuda()
    for i in range(STEPS):
        take_step(optimizer, lambda i=i: model(batch(optimizer, i).cuda()))
    same(flat(model).cpu(), train(*build(kind)), 1e-7)
