"""Measuring the gradients harms no model, whatever the loop around it does."""

import copy
import math
import sys
from unittest import mock

import pytest
import torch
from limited import Fit, both_optimizers, bowl
from pytorch_optimizer import SAM
from torch import nn
from training import flat, same, through_a_file

from torch_ampd import AMPD, Balancer, Bounds, Limit
from torch_ampd._measuring.measurement import Probes

pytestmark = pytest.mark.filterwarnings("error")
passes = pytest.mark.parametrize("extra_passes", [True, False], ids=["side", "lone"])


def network(tasks=2, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, tasks)).double()


def inputs(step):
    return torch.randn(16, 4, generator=torch.Generator().manual_seed(step)).double()


def errors(model, x):
    return (model(x) - x[:, :1].detach().sin()).square().mean(0)


def fitting(model, kind, losses=errors, *constraints, **options):
    def batch(_, step):
        return losses(model, inputs(step))

    return Fit(batch, *constraints, params=list(model.parameters()), kind=kind, **options)


@pytest.mark.parametrize("make", [torch.optim.Adam, torch.optim.RMSprop, torch.optim.AdamW, AMPD])
def test_a_batch_that_trains_nothing_moves_nothing(make):
    model = network(5)
    options = {"extra_passes": False} if make is AMPD else {}
    optimizer = make(model.parameters(), 0.01, weight_decay=0.1, **options)
    ours = optimizer if make is AMPD else Balancer(optimizer, extra_passes=False)
    start, moved = flat(model), []
    for step in range(6):
        optimizer.zero_grad()
        ours.combine(errors(model, inputs(step))).backward()
        optimizer.step()
        moved.append(not torch.equal(flat(model), start))
        assert all(p.grad is not None for p in model.parameters())
    assert moved == [False] * 5 + [True]


@pytest.mark.parametrize("order", [1, -1], ids=["trunk first", "head first"])
def test_nor_do_master_copies_move_whose_groups_are_stepped_in_turn(order):
    """DeepSpeed's ZeRO shows the optimizer one group at a time."""

    def adam(params):
        groups = [{"params": params[:2]}, {"params": params[2:]}]
        return torch.optim.Adam(groups[::order], 0.01, weight_decay=0.1)

    model, twin = network(3), network(3)
    masters = [p.detach().clone().requires_grad_() for p in model.parameters()]
    optimizer, plain = adam(masters), adam(list(twin.parameters()))
    balancer = Balancer(optimizer, params=model.parameters(), extra_passes=False)
    expected, groups = Balancer(plain, extra_passes=False), optimizer.param_groups
    for step in range(30):
        model.zero_grad()
        balancer.combine(errors(model, inputs(step))).backward()
        for p, master in zip(model.parameters(), masters, strict=True):
            master.grad = p.grad
        for group in groups:
            optimizer.param_groups = [group]
            optimizer.step()
        optimizer.param_groups = groups
        for p, master in zip(model.parameters(), masters, strict=True):
            p.data.copy_(master)
        plain.zero_grad()
        expected.combine(errors(twin, inputs(step))).backward()
        plain.step()
        same(flat(model), flat(twin), 1e-9)


@both_optimizers
def test_with_hundreds_of_tasks_most_batches_train_them_all(kind):
    fit, whole = fitting(network(300), kind, extra_passes=False), 0
    for _ in range(100):
        fit.run(1)
        whole += bool(fit.ours.diagnostics.factors.all())
    assert whole > 70


def cached_errors(model, x):
    """As in GradCache, each is a leaf whose hook runs the real backward pass."""

    def cached(task):
        @torch.enable_grad()
        def replay(gradient):
            (gradient * errors(model, x)[task]).backward()

        leaf = errors(model, x)[task].detach().requires_grad_()
        leaf.register_hook(replay)
        return leaf

    return [cached(0), 1.0 * cached(1)]


@both_optimizers
def test_a_cached_loss_trains_as_the_real_one_does(kind):
    first, second = network(), network()
    with pytest.warns(RuntimeWarning, match="a leaf with a hook"):
        fitting(first, kind, cached_errors).run(20)
    fitting(second, kind, extra_passes=False).run(20)
    same(flat(first), flat(second), 1e-10)


@both_optimizers
@passes
def test_a_gradient_for_the_inputs_leaves_no_mark(kind, extra_passes):
    def losses(model, x):
        return {"fit": errors(model, x)[0], "size": model(x).square().mean()}

    def after_an_attack(model, x):
        attacked = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(fit.ours.combine(losses(model, attacked)), attacked)
        assert slope.any()
        return losses(model, x)

    first, second, options = network(), network(), {"extra_passes": extra_passes}
    fit = fitting(first, kind, after_an_attack, Limit("size", upper=0.01), **options)
    fit.run(30)
    fitting(second, kind, losses, Limit("size", upper=0.01), **options).run(30)
    same(flat(first), flat(second))


@both_optimizers
def test_two_models_in_one_backward_pass_train_as_each_would_alone(kind):
    def pair():
        models = network(2), network(3, seed=1)
        return models, [fitting(model, kind, extra_passes=False) for model in models]

    (together, fits), (apart, others) = pair(), pair()
    for step in range(20):
        for fit in fits:
            fit.optimizer.zero_grad()
        sum(fit.ours.combine(fit.losses(None, step)) for fit in fits).backward()
        for fit, other in zip(fits, others, strict=True):
            fit.optimizer.step()
            other.run(1)
    for first, second in zip(together, apart, strict=True):
        same(flat(first), flat(second))


@both_optimizers
@pytest.mark.parametrize("hook", [1, 3])
def test_an_interrupt_leaves_no_hook_that_acts(kind, hook):
    model, calls, register = network(), [], torch.Tensor.register_hook

    def interrupted(tensor, function):
        calls.append(register(tensor, function))
        if len(calls) == hook:
            raise KeyboardInterrupt
        return calls[-1]

    fit = fitting(model, kind, extra_passes=False)
    patched = mock.patch.object(torch.Tensor, "register_hook", interrupted)
    with patched, pytest.raises(KeyboardInterrupt):
        fit.step()
    model.zero_grad()
    errors(model, inputs(0)).sum().backward()
    assert all(p.grad.any() for p in model.parameters())


def sharpness_aware():
    x = torch.zeros(4, requires_grad=True)
    optimizer = SAM([x], torch.optim.SGD, lr=0.02, rho=0.001)
    return x, optimizer, Balancer(optimizer, constraints=[Limit("size", upper=1.0)])


def train_sharpness_aware(x, optimizer, balancer, steps):
    for _ in range(steps):
        for half in (optimizer.first_step, optimizer.second_step):
            balancer.combine({"a": bowl(x, 1.0), "b": bowl(x, 1.2), "size": x @ x}).backward()
            half(zero_grad=True)
    return x.detach()


def test_a_limit_holds_under_sam_and_goes_through_its_checkpoint():
    first, second = sharpness_aware(), sharpness_aware()
    second[0].data.copy_(x := train_sharpness_aware(*first, 150))
    assert (x @ x).item() == pytest.approx(1, abs=0.05)
    second[1].load_state_dict(through_a_file(first[1].state_dict()))
    same(train_sharpness_aware(*second, 10), train_sharpness_aware(*first, 10))


def test_a_step_that_the_balancer_cannot_see_is_reported():
    x = torch.zeros(4, requires_grad=True)
    balancer, other = Balancer(torch.optim.SGD([x])), torch.optim.SGD([x], 0.01)
    with pytest.warns(RuntimeWarning, match=r"never calls step\(\)") as caught:
        for _ in range(10):
            other.zero_grad()
            balancer.combine([bowl(x, 1.0), bowl(x, 2.0)]).backward()
            other.step()
    assert len(caught) == 1


def test_master_copies_forget_a_batch_that_the_loop_skipped():
    model = network()
    masters = [p.detach().clone().requires_grad_() for p in model.parameters()]
    balancer = Balancer(optimizer := torch.optim.Adam(masters), params=model.parameters())
    for scale in (1.0, math.inf, 1.0):
        model.zero_grad()
        (loss := balancer.combine(scale * errors(model, inputs(0)))).backward()
        if loss.isfinite():
            for master, p in zip(masters, model.parameters(), strict=True):
                master.grad = p.grad
            optimizer.step()
    assert balancer.diagnostics.step == 2
    same(balancer.diagnostics.losses, errors(model, inputs(0)).detach())


@both_optimizers
@pytest.mark.parametrize("event", ["a thaw", "two skipped steps"])
def test_resuming_is_exact_just_after(kind, event):
    def start():
        model = network()
        model[0].requires_grad_(event != "a thaw")
        return model, fitting(model, kind)

    (model, fit), (twin, resumed), (unsaved, reference) = start(), start(), start()
    for own, run in (model, fit), (unsaved, reference):
        run.run(45)
        own.requires_grad_()
        scaler = torch.amp.GradScaler("cpu")
        for _ in range(2 * (event != "a thaw")):
            run.optimizer.zero_grad()
            (math.inf * scaler.scale(run.ours.combine(errors(own, inputs(0))))).backward()
            scaler.step(run.optimizer)
            scaler.update()
    twin.load_state_dict(model.state_dict())
    resumed.optimizer.load_state_dict(through_a_file(fit.optimizer.state_dict()))
    twin.requires_grad_()
    resumed.steps = 45
    for run in fit, resumed, reference:
        run.run(10)
    same(flat(twin), flat(unsaved))
    same(flat(model), flat(unsaved))


class Sign(torch.optim.Optimizer):
    def __init__(self, params, lr=0.01):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                p -= group["lr"] * self.direction(p.grad)

    direction = staticmethod(torch.sign)


class PlainWithEps(Sign):
    direction = staticmethod(torch.clone)

    def __init__(self, params, lr=0.01, eps=1e-8):
        torch.optim.Optimizer.__init__(self, params, {"lr": lr, "eps": eps})


class NeedsMore(Sign):
    def __init__(self, params, schedule=None):
        super().__init__(params, schedule[0])


@pytest.mark.parametrize(
    ("make", "adaptive"),
    [
        (torch.optim.SGD, False),
        (torch.optim.Rprop, True),
        (Sign, True),
        (PlainWithEps, False),
        (lambda params: NeedsMore(params, [0.1]), False),
    ],
)
def test_whether_an_optimizer_is_adaptive_is_found_out_and_can_be_overridden(make, adaptive):
    optimizer, state = make([torch.zeros(2, requires_grad=True)]), torch.get_rng_state()
    assert Balancer(optimizer).adaptive is adaptive
    assert torch.equal(torch.get_rng_state(), state)
    assert copy.deepcopy(Balancer(optimizer, adaptive=not adaptive)).adaptive is not adaptive
    with pytest.raises(TypeError, match="adaptive must be"):
        Balancer(optimizer, adaptive="yes")


def calls(function):
    """How many Python functions it calls, and how many of those are ours, comprehensions aside."""
    codes = []
    sys.setprofile(lambda frame, event, _: event == "call" and codes.append(frame.f_code))
    try:
        function()
    finally:
        sys.setprofile(None)
    ours = [c for c in codes if "torch_ampd/_" in c.co_filename and not c.co_name.endswith("comp>")]
    return len(codes), len(ours)


@both_optimizers
@pytest.mark.parametrize("size", [2, 40], ids=["small", "large"])
def test_an_ordinary_step_makes_few_calls(kind, size):
    params = [torch.zeros(2, requires_grad=True) for _ in range(size)]

    def losses(*_):
        return (torch.stack(params).sum(0) - torch.arange(size)[:, None] - 1).square().mean(1)

    fit = Fit(losses, params=params, kind=kind)
    fit.run(31)
    assert min(calls(fit.step)[1] for _ in range(3)) <= 150


def test_accumulating_takes_work_in_proportion_to_the_batches():
    def merges(batches):
        fit = Fit(lambda x, _: [bowl(x), bowl(x, 1.0)], kind="Balancer")
        with mock.patch.object(Probes, "merged", autospec=True, side_effect=Probes.merged) as spy:
            for _ in range(batches):
                fit.ours.combine(fit.losses(fit.x, 0)).backward()
        return spy.call_count

    assert merges(100) < 11 * merges(10)


def test_building_takes_work_in_proportion_to_the_constraints():
    def work(count):
        params = [torch.zeros(3, requires_grad=True) for _ in range(count)]
        optimizer, bounds = torch.optim.Adam(params), [Bounds(p, -1, 1) for p in params]
        return calls(lambda: Balancer(optimizer, constraints=bounds))[0]

    assert work(200) < 11 * work(20)
