"""Checks on the strict device. `test_accelerator.py` runs them, in a process of their own."""

import pickle

import pytest
import torch
import torch.distributed as dist
from limited import Fit, both_optimizers
from torch.testing._internal.distributed.fake_pg import FakeStore
from training import same, through_a_file

from benchmarks.cost._strict_device import ACC, Work
from torch_ampd import AMPD, Balancer, Bounds, FixedSum, Limit, LinearEquality, LinearInequality

CONSTRAINTS = {
    "none": lambda _: [],
    "sum": lambda w: [FixedSum(w, 1.0, 1)],
    "bounds": lambda w: [Bounds(w, -torch.linspace(0.1, 1, 3), 0.5)],
    "simplex": lambda w: [FixedSum(w, 1.0, 1), Bounds(w, 0.0)],
    "rows": lambda w: [LinearEquality(w, torch.arange(2.0 * w.numel()).sin().view(2, -1), 0.0)],
    "inequality": lambda w: [LinearInequality(w, torch.ones(1, w.numel()), 0.0)],
    "limit": lambda _: [Limit("size", upper=0.2)],
}


def tensors(count, shape=(4, 4, 3, 3), device=ACC, dtype=torch.float32, last=False):
    torch.manual_seed(0)
    layout = torch.channels_last if last else torch.contiguous_format
    made = (torch.randn(shape).to(dtype, memory_format=layout) for _ in range(count))
    return [tensor.to(device).requires_grad_() for tensor in made]


def bowls(params):
    x = torch.cat([p.reshape(-1) for p in params]).float()
    return {
        "a": (x - 1).square().mean(),
        "b": 9 * (x.sin() - 0.5).square().mean(),
        "size": x @ x / len(x),
    }


def fitting(params, kind, *constraints, **options):
    fit = Fit(lambda *_: bowls(params), *constraints, params=params, kind=kind, **options)
    if kind == "Balancer":
        fit.optimizer.param_groups[0]["foreach"] = True
    return fit


def work(function):
    with Work() as seen:
        function()
    return seen.counts


def ordinary_step(fit):
    """The work of `combine` and of `step`, after the first refreshes."""
    fit.run(2)
    fit.ours._core.schedule.clock = 41  # Past the warm-up, and not a multiple of `refresh_every`.
    fit.run(5)
    fit.optimizer.zero_grad()
    losses, made = fit.losses(None, 0), []
    combining = work(lambda: made.append(fit.ours.combine(losses)))
    combining["waits"] += work(made[0].backward)["waits"]
    return combining, work(fit.optimizer.step)


@both_optimizers
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.long(quick=5)
def test_training_and_resuming_equal_the_cpus(kind, constraint):
    def start(device):
        params = tensors(3, (5, 3), device, torch.float64)
        constrained = params[: 1 if constraint == "limit" else 2]
        stated = [c for p in constrained for c in CONSTRAINTS[constraint](p)]
        return params, fitting(params, kind, *stated)

    (here, reference), (there, first), (later, second) = start("cpu"), start(ACC), start(ACC)
    reference.run(6), first.run(3)
    second.optimizer.load_state_dict(first.optimizer.state_dict())
    for p, source in zip(later, there, strict=True):
        p.data.copy_(source)
    second.run(3)
    same(torch.cat(later).detach().cpu(), torch.cat(here).detach(), 1e-5)
    assert second.ours.diagnostics.scalars() == pytest.approx(
        reference.ours.diagnostics.scalars(), rel=1e-3, abs=1e-5
    )


@both_optimizers
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.long(quick=2)
def test_a_model_of_several_runs_trains_as_on_the_cpu(kind, dtype):
    found = []
    for device in "cpu", ACC:
        fit = fitting(params := tensors(6, (90, 50, 3, 3), device, dtype, last=True), kind)
        fit.run(3)
        found.append((fit.ours.diagnostics, torch.cat(params).detach().cpu().float()))
    same(found[1][0].cosines, found[0][0].cosines, 1e-3)
    same(found[1][0].weights, found[0][0].weights, 1e-3)
    assert (found[1][1] - found[0][1]).abs().mean() < 1e-4


@both_optimizers
@pytest.mark.parametrize("last", [False, True], ids=["contiguous", "channels last"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_ordinary_step_waits_once_and_its_kernels_do_not_grow(kind, last, dtype):
    def counts(count):
        params = tensors(count, dtype=dtype, last=last)
        optimizer = (AMPD if kind == "AMPD" else torch.optim.SGD)(params)
        optimizer.param_groups[0]["foreach"] = True
        fit = Fit(lambda *_: bowls(params))
        fit.optimizer = optimizer
        fit.ours = optimizer if kind == "AMPD" else Balancer(optimizer)
        fit.ours._core.schedule.every = 1000
        return ordinary_step(fit)

    (combining, few), (_, many) = counts(2), counts(12)
    assert (combining["waits"], few["waits"]) == (0, 1)
    assert many["kernels"] == few["kernels"] < 50  # So early, the step also samples the curves.


@both_optimizers
@pytest.mark.parametrize("constraint", ["sum", "bounds", "simplex"])
def test_projecting_tensors_of_one_shape_takes_no_kernels_for_each(kind, constraint):
    def kernels(count):
        params = tensors(count, (5, 3))
        stated = [c for p in params for c in CONSTRAINTS[constraint](p)]
        return ordinary_step(fitting(params, kind, *stated, refresh_every=1000))[1]["kernels"]

    assert kernels(5) == kernels(2)


@both_optimizers
def test_a_refresh_takes_a_few_kernels_for_each_task(kind):
    def kernels(count, shape):
        params = tensors(count, shape)
        (fit := fitting(params, kind)).run(1)
        losses = list(bowls(params).values())
        own = work(lambda: [torch.autograd.grad(x, params, retain_graph=True) for x in losses])
        return (work(lambda: fit.ours.combine(losses))["kernels"] - own["kernels"]) / len(losses)

    assert max(kernels(60, (70, 70)), kernels(1, (1500, 1500))) < 45


def test_half_precision_needs_no_float32_copy_of_the_model():
    (fit := fitting(params := tensors(32, (256, 256), dtype=torch.bfloat16), "AMPD")).run(1)
    fit.optimizer.zero_grad()
    fit.ours.combine(bowls(params)).backward()
    assert work(fit.optimizer.step)["bytes"] < 32 * 256**2


def test_a_new_optimizers_state_stays_where_its_parameters_are():
    accelerate = pytest.importorskip("accelerate.optimizer")
    optimizer = AMPD(tensors(2, device="cpu"))
    saved = optimizer.state_dict()
    assert (
        work(lambda: optimizer.load_state_dict(accelerate.move_to_device(saved, ACC)))["bytes"] == 0
    )
    assert type(through_a_file(saved)["state"][0]["velocity"]) is torch.Tensor


@both_optimizers
@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_the_diagnostics_can_be_read_after_the_model_has_moved(kind, constraint):
    (p,) = params = tensors(1, (5, 3))
    (fit := fitting(params, kind, *CONSTRAINTS[constraint](p))).run(1)
    p.grad = None
    torch.utils.swap_tensors(p, p.detach().cpu().requires_grad_())
    assert 0 < pickle.loads(pickle.dumps(fit.ours.diagnostics)).kkt < torch.inf


@both_optimizers
@pytest.mark.parametrize("grad_mode", [True, False])
def test_a_batch_with_no_labels_is_answered_on_the_device(kind, grad_mode):
    fit = fitting(tensors(1), kind)
    with torch.set_grad_enabled(grad_mode):
        for loss in None, 0.0, torch.zeros(()).to(ACC):
            assert fit.ours.combine({"a": loss, "b": loss}).device == ACC


@both_optimizers
def test_indices_on_the_device_are_checked_in_the_steps_one_wait(kind):
    (p,), indices = (params := tensors(1, (8,))), torch.arange(8).to(ACC)

    def losses(*_):
        return {"fit": (p - 2).square().mean(), "each": (indices, p.square())}

    limit = Limit("each", upper=1.0, groups=10)
    fit = Fit(losses, limit, params=params, kind=kind, refresh_every=1000)
    combining, stepping = ordinary_step(fit)
    assert (combining["waits"], stepping["waits"]) == (0, 1)
    indices, before = indices + 3, p.detach().cpu()
    with pytest.raises(ValueError, match="must lie from 0 to 9, got 10"):
        fit.step()
    same(p.detach().cpu(), before)


@both_optimizers
@pytest.mark.parametrize("tasks", [2, 6])
def test_ranks_wait_once_in_a_step_and_not_before_the_backward_pass(kind, tasks):
    (p,) = params = tensors(1, (tasks, 4))

    def losses(*_):
        return dict(enumerate((p - p.mean() - 1).square().mean(1))) | {"size": p.square().mean(0)}

    dist.init_process_group("acc:fake", store=FakeStore(), rank=0, world_size=2)
    try:
        options = {"process_group": dist.group.WORLD, "refresh_every": 1000}
        fit = Fit(losses, Limit("size", upper=0.2), params=params, kind=kind, **options)
        combining, stepping = ordinary_step(fit)
    finally:
        dist.destroy_process_group()
    assert (combining["waits"], stepping["waits"]) == (0, 1)
