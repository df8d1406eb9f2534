"""A `Balancer` on the real optimizers: it balances, and does no harm."""

import gc
import math
import statistics
import warnings
import weakref

import pytest
import torch
from balanced import OPTIMIZERS, STEPS, Net, Run, every_optimizer, far_apart
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.checkpoint import checkpoint
from training import flat, same

from torch_ampd import AMPD, Balancer, Bounds, FixedSum, Limit, TensorBoardLogger

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
plain_ones = pytest.mark.parametrize("kind", ["sgd", "adamw"])


@every_optimizer
@pytest.mark.long(quick=2)
def test_with_one_task_the_run_is_the_bare_optimizers(kind):
    def alone(losses, _):
        return {"both": 7 * losses["a"] + losses["b"] / 3}

    def gentle(losses, step):
        return {name: loss / 7 for name, loss in alone(losses, step).items()}

    run = Run(kind)
    same(run.train(edit=gentle), Run(kind, balanced=False).train(edit=gentle))
    record = run.balancer.diagnostics
    assert (record.step, record.weights.tolist(), record.factors.tolist()) == (STEPS, [1], [1])


def test_a_lone_task_needs_no_extra_pass_and_is_balanced_once_another_comes():
    run, passes = Run("adamw"), []
    run.model.trunk.weight.register_hook(passes.append)
    forward = run.model.forward
    run.model.forward = lambda x, _: {
        "a": checkpoint(lambda x: forward(x)["a"], x.requires_grad_(), use_reentrant=True)
    }
    run.train(range(25), lambda losses, _: {"a": 1e-3 * losses["a"]})
    assert len(passes) == 25
    run.model.forward = forward
    run.train(range(25, 30), far_apart)
    pulls = run.balancer.diagnostics.factors * run.balancer.diagnostics.gradient_norms
    assert 0.2 < pulls[0] / pulls[1] < 5


@plain_ones
def test_a_metric_or_a_slack_limit_beside_one_task_changes_nothing(kind):
    run = Run(kind, constraints=lambda _: [Limit("size", upper=1e3)], preference={"a": 3, "n": 1})
    found = run.train(edit=lambda x, _: {"a": x["a"], "size": x["size"], "n": 0.5})
    same(found, Run(kind, balanced=False).train(edit=lambda x, _: {"a": x["a"]}))


@every_optimizer
@pytest.mark.long(quick=2)
def test_a_recipes_rate_carries_over_to_losses_of_any_scale(kind):
    steps = range(25 if kind == "lbfgs" else 150)
    recipe, ours = Run(kind, balanced=False), Run(kind)
    start = recipe.errors()
    recipe.train(steps, decay=kind != "lbfgs"), ours.train(steps, far_apart, decay=kind != "lbfgs")
    ratios = [ours.errors()[task] / recipe.errors()[task] for task in "ab"]
    # LBFGS converges, and so shows the trade-off. Losses in unknown units cannot fix that exactly.
    assert (statistics.geometric_mean(ratios) if kind == "lbfgs" else max(ratios)) < 1.5
    assert all(ours.errors()[task] < 0.5 * start[task] for task in "ab")


@plain_ones
def test_scales_whose_product_is_one_have_no_effect(kind):
    same(Run(kind, double=True).train(edit=far_apart), Run(kind, double=True).train(), 1e-9)


def test_the_gradient_is_as_long_as_the_sums_and_shrinks_with_it():
    for kind in "sgd", "adamw":
        run, ratios, norms = Run(kind), [], []
        for i in range(200):
            plain = torch.autograd.grad(
                sum(run.model(run.batch(i)).values()), run.model.trunk.weight
            )
            run.step(i)
            norms.append(run.model.trunk.weight.grad.norm())
            ratios.append(norms[-1] / plain[0].norm())
        assert 0.6 < min(ratios) < max(ratios) < 1.6
        assert sum(norms[-10:]) < 0.5 * sum(norms[:10])


def test_a_finished_task_does_not_take_sgd_past_its_stable_step():
    """The first task is done in a few steps. A factor of 3 on it would make it diverge."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([x], 0.4)
    balancer, curvature = Balancer(optimizer), torch.tensor([1.0, 0.01])
    for _ in range(1200):
        optimizer.zero_grad()
        balancer.combine(curvature * (x - torch.tensor([1.0, 100.0])).square()).backward()
        optimizer.step()
    same(x.detach(), x.new_tensor([1.0, 100.0]), 0.1)


def test_an_outlier_in_the_first_batch_starves_no_task_under_sgd():
    def errors(outlier):
        run = Run("sgd")
        for i in range(150):
            run.optimizer.zero_grad()
            run.loss(i, lambda x, i: x | {"a": x["a"] * (1 if i else outlier)}).backward()
            nn.utils.clip_grad_norm_(run.model.parameters(), 1.0)
            run.optimizer.step()
        return run.errors()

    assert errors(1e8) == pytest.approx(errors(1.0), rel=0.3)


@plain_ones
def test_a_preference_ends_where_the_weighted_sum_does(kind):
    x = torch.tensor([0.0, 1.0], requires_grad=True)
    optimizer, ends = OPTIMIZERS[kind]([x]), torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
    balancer = Balancer(optimizer, preference={"a": 1, "b": 3})
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    balancer.preference = {"a": 3, "b": 1}
    for _ in range(400):
        a, b = (x - ends + 0.05 * torch.randn(2, 2)).square().sum(1)
        optimizer.zero_grad()
        balancer.combine({"a": 1e-2 * a, "b": 1e2 * b}).backward()
        optimizer.step()
        scheduler.step()
    assert x[0].item() == pytest.approx(0.5, abs=0.12)


def test_a_task_of_no_preference_leaves_the_other_its_own_rate():
    run = Run("sgd", preference={"a": 1, "b": 0})
    run.train(edit=lambda losses, _: losses | {"b": 1e6 * losses["b"]})
    assert run.balancer.diagnostics.factors[0].item() == pytest.approx(1)


def test_without_normalising_it_is_the_weighted_sum():
    run = Run("sgd", double=True, normalize=False, pull=math.inf)
    same(run.train(), Run("sgd", False, double=True).train(), 1e-12)


@plain_ones
def test_missing_labels_are_all_alike(kind):
    def rare(absent):
        return lambda losses, i: losses | {"b": absent(losses["b"]) if i % 3 else losses["b"]}

    run = Run(kind, double=True)
    found = run.train(edit=rare(lambda b: 0 * b))
    same(Run(kind, double=True).train(edit=rare(lambda b: b.expand(2)[:0].mean())), found, 1e-12)
    assert run.balancer.diagnostics.weights.tolist() == [1, 0]
    run = Run(kind)
    run.train(range(200), rare(lambda _: None))
    assert run.errors()["b"] < 0.2


@every_optimizer
@pytest.mark.long(quick=1)
def test_a_limit_is_met(kind):
    run = Run(kind, constraints=lambda _: [Limit("size", upper=0.1)])
    run.train(range(150 if kind == "lbfgs" else 400), far_apart, decay=kind != "lbfgs")
    if kind == "schedule-free":
        run.optimizer.eval()
    size = run.model(run.batch(0), True)["size"].item() if kind == "lbfgs" else run.errors()["size"]
    assert 0.085 < size < 0.105
    assert run.balancer.diagnostics.multipliers["size"] > 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long(quick=1)
def test_a_gap_is_held_under_sgd_with_momentum_at_a_constant_rate(seed):
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))
    optimizer = torch.optim.SGD(net.parameters(), 0.05, momentum=0.9)
    balancer = Balancer(optimizer, constraints=[Limit("gap", upper=0.02)])

    def losses(x):
        score, group, label = net(x)[:, 0], x[:, 0] > 0, (x[:, 0] + x[:, 1] > 0).float()
        gap = score[group].sigmoid().mean() - score[~group].sigmoid().mean()
        return {"fit": nn.functional.binary_cross_entropy_with_logits(score, label), "gap": gap}

    for x in torch.randn(600, 512, 4):
        optimizer.zero_grad()
        balancer.combine(losses(x)).backward()
        optimizer.step()
    assert losses(torch.randn(50_000, 4))["gap"].item() == pytest.approx(0.02, abs=0.03)


def test_a_limit_still_moves_sgd_after_the_task_has_come_to_rest():
    x = torch.full((2,), 3.0, requires_grad=True)
    optimizer = torch.optim.SGD([x], 0.15)
    balancer = Balancer(optimizer, constraints=[Limit("size", upper=1.0)])
    for _ in range(300):
        optimizer.zero_grad()
        balancer.combine({"task": (x[0] - 2) ** 2, "size": x[1] ** 2}).backward()
        optimizer.step()
    assert x[0].item() == pytest.approx(2) and x[1] ** 2 < 1.05


@plain_ones
def test_accumulation_a_closure_and_an_evaluation_equal_the_plain_loop(kind):
    run = Run(kind, double=True)

    def closure(i):
        run.optimizer.zero_grad()
        for _ in range(3):
            (run.loss(i) / 3).backward()

    for i in range(STEPS):
        run.loss(i + 1000)
        with torch.no_grad():
            assert run.loss(i) == sum(run.model(run.batch(i)).values())
        run.optimizer.step(lambda i=i: closure(i))
    same(flat(run.model), Run(kind, double=True).train(), 1e-10)


def test_its_value_is_the_plain_sum_also_in_the_closure_of_adam():
    run, expected = Run("adamw"), []

    def closure():
        losses = far_apart(run.model(run.batch(0)), 0)
        expected.append(sum(losses.values()).item())
        (loss := run.balancer.combine(losses)).backward()
        return loss

    assert run.optimizer.step(closure=closure).item() == pytest.approx(expected[0])


def test_a_subclass_that_calls_its_parents_step_counts_once():
    class Counting(torch.optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    expected = Run("sgd").train()
    for through_closure in False, True:
        run = Run(lambda params: Counting(params, 0.03, momentum=0.9))
        for i in range(STEPS):
            run.optimizer.zero_grad()
            closure = lambda i=i, run=run: run.loss(i).backward()  # noqa: E731
            run.optimizer.step(closure if through_closure else closure())
        same(flat(run.model), expected)
        assert run.balancer.diagnostics.step == STEPS


def two_sgds(params):
    return [torch.optim.SGD(own, 0.03, momentum=0.9) for own in (params[:2], params[2:])]


def test_a_list_of_optimizers_equals_one():
    def constraints(model):
        return [Limit("size", upper=0.1), FixedSum(model.trunk.bias, 1), Bounds(model.a.weight, 0)]

    one, two = (Run(kind, constraints=constraints, double=True) for kind in ("sgd", two_sgds))
    for i in range(STEPS):
        two.loss(i).backward()
        for optimizer in two.optimizers[::-1]:
            optimizer.step()
            optimizer.zero_grad()
    same(flat(two.model), one.train(), 1e-12)
    assert two.balancer.diagnostics.scalars() == pytest.approx(one.balancer.diagnostics.scalars())


def test_one_optimizer_of_a_list_may_step_more_rarely():
    run = Run(two_sgds)
    for i in range(STEPS):
        run.model.zero_grad()
        run.loss(i, far_apart).backward()
        for optimizer in run.optimizers[: 1 + i % 2]:
            optimizer.step()
    assert run.balancer.diagnostics.step == STEPS


def test_groups_may_be_added_and_thawed_and_lazy():
    first, lazy = nn.Linear(4, 8).requires_grad_(False), nn.LazyLinear(2)
    optimizer = torch.optim.Adam(lazy.parameters(), 0.02)
    balancer = Balancer(optimizer)
    for i, x in enumerate(torch.randn(150, 64, 4)):
        if i == 30:
            optimizer.add_param_group({"params": first.requires_grad_().parameters()})
        errors = (lazy(first(x)) - x[:, :2]).square().mean(0)
        optimizer.zero_grad()
        balancer.combine(errors * torch.tensor([1e-3, 1e3])).backward()
        optimizer.step()
    assert errors.max() < 0.01 and balancer.diagnostics.trunk_share > 0


@pytest.mark.parametrize("dtype", [torch.complex64, torch.bfloat16])
def test_complex_and_half_precision_parameters(dtype):
    x, goal = torch.zeros(4, dtype=dtype, requires_grad=True), torch.randn(4, dtype=dtype)
    optimizer = torch.optim.Adam([x], 0.05)
    balancer = Balancer(optimizer)
    for _ in range(150):
        misses = (x - goal).abs().square()
        optimizer.zero_grad()
        balancer.combine([1e-3 * misses[:3].sum(), 1e3 * misses[2:].sum()]).backward()
        optimizer.step()
    assert (x - goal).abs().max() < 0.1 and balancer.diagnostics.relative_kkt < 0.2


def test_a_sparse_table_keeps_its_sparse_gradient():
    table, head = nn.Embedding(50, 4, sparse=True), nn.Linear(4, 2)
    optimizers = [
        torch.optim.SparseAdam(table.parameters(), 0.1),
        torch.optim.Adam(head.parameters(), 0.03),
    ]
    balancer, goals = Balancer(optimizers), torch.randn(50, 2)
    for ids in torch.randint(50, (120, 32)):
        errors = (head(table(ids)) - goals[ids]).square().mean(0)
        table.zero_grad(), head.zero_grad()
        balancer.combine(errors * torch.tensor([1e-2, 1e2])).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert table.weight.grad.is_sparse and errors.max() < 0.05


@pytest.mark.parametrize("flattened", [False, True])
def test_master_copies_are_balanced_through_the_models_parameters(flattened):
    """The model's `.grad` is freed after each of a step's two batches, as under ZeRO."""
    expected, model = Run("sgd", double=True), Run("sgd", False, double=True).model
    own = list(model.parameters())
    masters = [flat(model)] if flattened else [p.detach().clone() for p in own]
    optimizer = OPTIMIZERS["sgd"](masters)
    with pytest.raises(ValueError, match="requires_grad=True"):
        Balancer(optimizer, params=own)
    for master in masters:
        master.requires_grad_()
    balancer = Balancer(optimizer, params=model.parameters())
    for i in range(STEPS):
        total = 0
        for _ in range(2):
            (balancer.combine(far_apart(model(expected.batch(i)), i)) / 2).backward()
            total = total + nn.utils.parameters_to_vector(p.grad for p in own)
            model.zero_grad()
        for master, part in zip(masters, total.split([m.numel() for m in masters]), strict=True):
            master.grad = part.view_as(master)
        optimizer.step()
        nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(masters).detach(), own)
    same(flat(model), expected.train(), 1e-9)
    assert balancer.diagnostics.step == STEPS


@pytest.mark.parametrize("make", [AMPD, lambda own: Balancer(torch.optim.Adam(own))])
def test_master_copies_that_were_not_named_are_reported(make):
    model = Net()
    masters = [p.detach().clone().requires_grad_() for p in model.parameters()]
    balancer = make(masters)
    optimizer = balancer if make is AMPD else balancer._followed.optimizers[0]
    with pytest.warns(RuntimeWarning, match=r"Balancer\(optimizer, params=") as caught:
        for x in torch.randn(3, 8, 4):
            balancer.combine(model(x)).backward()
            for p, master in zip(model.parameters(), masters, strict=True):
                master.grad = p.grad.clone()
            optimizer.step()
    assert len(caught) == 1


def test_a_step_without_combine_is_reported_once_unless_nothing_is_to_be_balanced():
    def train(constraints):
        run = Run("sgd", constraints=constraints)
        run.balancer = None  # The optimizer keeps it alive.
        run.train(range(3))
        return run.model

    with pytest.warns(RuntimeWarning, match="did not come from its Balancer") as caught:
        train(lambda _: [Limit("size", upper=1.0)])
    assert len(caught) == 1
    assert train(lambda model: [Bounds(model.a.weight, 0)]).a.weight.min() >= 0


@pytest.mark.parametrize("fault", ["detached", "another model"])
def test_losses_that_reach_no_parameter_are_reported(fault):
    run = Run("sgd")
    losses = (run.model if fault == "detached" else Net())(run.batch(0))
    run.balancer.combine(
        [x.detach() if fault == "detached" else x for x in losses.values()]
    ).backward()
    with pytest.warns(RuntimeWarning, match="No loss has a gradient"):
        run.optimizer.step()
    assert run.balancer.diagnostics is None


def test_a_compiled_step_equals_the_eager_one():
    run = Run("adamw", constraints=lambda model: [Bounds(model.a.weight, 0.0)])
    expected = Run("adamw", constraints=lambda model: [Bounds(model.a.weight, 0.0)])
    run.optimizer.step = torch.compile(run.optimizer.step, backend="eager")
    same(run.train(range(4)), expected.train(range(4)), 1e-5)
    assert run.balancer.diagnostics.step == 4


def test_a_newer_balancer_takes_the_place_of_the_old():
    run = Run("sgd", constraints=lambda model: [Bounds(model.a.bias, -9, 9)])
    old, run.balancer = run.balancer, Balancer(run.optimizer)
    same(run.train(), Run("sgd").train())
    with pytest.raises(RuntimeError, match="a newer one"):
        old.combine(run.model(run.batch(0)))


def test_it_keeps_nothing_of_the_parameters_size_and_dies_with_its_optimizer():
    x = torch.rand(3, 600, 600).unbind()
    params = [own.clone().requires_grad_() for own in x]
    constraints = [Bounds(params[:2], 0), *(FixedSum(p, 300.0, dim=1) for p in params[1:])]
    del x

    def large():
        gc.collect()
        tensors = (own for own in gc.get_objects() if type(own) is torch.Tensor)
        plain = (t for t in tensors if t.layout == torch.strided and t.numel() >= 600 * 600)
        return {t.data_ptr() for t in plain if t.untyped_storage().nbytes() >= 600 * 600}

    before, optimizer = large(), torch.optim.SGD(params, 1e-3)
    balancer = Balancer(optimizer, constraints=[*constraints, Limit("size", upper=0.1)])
    for _ in range(3):
        a, b, c = (p.square().mean() for p in params)
        balancer.combine({"a": a + b, "b": b + c, "size": a}).backward()
        optimizer.step()
        optimizer.zero_grad()
    del a, b, c
    assert large() <= before
    alive = weakref.ref(balancer)
    del balancer, optimizer
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("kind", ["sgd", "adamw", "muon and adamw"])
def test_tensorboard_gets_every_curve_that_ampd_has_but_its_schedule(kind, tmp_path):
    def limit(_):
        return [Limit("size", upper=1.0)]

    run = Run(kind, constraints=limit)
    with TensorBoardLogger(run.balancer, tmp_path, every=10):
        run.train(range(40), far_apart)
    events, ampd = (
        EventAccumulator(str(tmp_path)).Reload(),
        AMPD(run.model.parameters(), constraints=limit(0)),
    )
    ampd.zero_grad()
    ampd.step(lambda: run.model(run.batch(0), True))
    tags = {tag for tag in ampd.diagnostics.scalars() if not tag.startswith("schedule/")}
    assert set(events.Tags()["scalars"]) == tags
    curve = events.Scalars("kkt/relative")
    assert [point.step for point in curve] == [10, 20, 30, 40]
    assert curve[0].value > 0.5
    assert curve[-1].value == pytest.approx(run.balancer.diagnostics.scalars()["kkt/relative"])
    with pytest.raises(TypeError, match="pass its Balancer"):
        TensorBoardLogger(run.optimizer, tmp_path)


@pytest.mark.parametrize("kind", ["sgd", "adamw", "muon and adamw"])
@pytest.mark.long(quick=1)
def test_the_relative_residual_falls_under_a_limit(kind):
    """Muon rounds to bf16, so one run of it ends differently on each processor. Five are taken.

    Its value swings about the side, so now and then a run ends outside, and is rightly told so.
    """
    missed = []

    def last_residual(first_batch):
        run = Run(kind, constraints=lambda _: [Limit("size", upper=0.1)])
        batch = run.batch
        run.batch = lambda step: batch(first_batch + step)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", r"Limit\('size'.* is missed")
            run.train(range(400), far_apart, decay=True)
        if any("is missed" in str(warning.message) for warning in caught):
            missed.append(run.errors()["size"])
        return run.balancer.diagnostics.scalars()["kkt/relative"]

    runs = 5 if "muon" in kind else 1
    assert statistics.median(last_residual(1000 * i) for i in range(runs)) < 0.15
    assert len(missed) < runs / 2
    assert all(size > 0.1 for size in missed)


@plain_ones
@pytest.mark.parametrize("lr", [0.0, 1e-6, 0.03])
@pytest.mark.long(quick=3)
def test_the_relative_residual_sees_bounds_and_stays_up_when_nothing_is_learned(kind, lr):
    x = torch.zeros(20, requires_grad=True)
    optimizer, goals = OPTIMIZERS[kind]([x]), torch.randn(20) + 0.3 * torch.randn(2, 20)
    optimizer.param_groups[0].update(lr=lr, weight_decay=0)
    balancer = Balancer(optimizer, constraints=[Bounds(x, -0.5, 0.5)])
    for _ in range(300):
        optimizer.zero_grad()
        balancer.combine((x - goals + 0.5 * torch.randn(2, 20)).square().mean(1)).backward()
        optimizer.step()
    found = balancer.diagnostics.relative_kkt
    assert found < 0.15 if lr > 0.01 else found > 0.8


def sgd():
    return torch.optim.SGD([torch.ones(2, requires_grad=True)], 0.1)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Balancer(Net().parameters()), TypeError, "must be a torch.optim.Optimizer"),
        (lambda: Balancer(torch.optim.SGD), TypeError, "Build yours first"),
        (lambda: Balancer([]), TypeError, "must be a torch.optim.Optimizer"),
        (lambda: Balancer([sgd()] * 2), ValueError, "the same optimizer twice"),
        (lambda: Balancer(AMPD(Net().parameters())), TypeError, "needs no Balancer"),
        (lambda: Balancer(sgd(), params=Net()), TypeError, "such as model.parameters"),
        (lambda: Balancer(sgd(), params=iter([])), ValueError, "params is empty"),
        (lambda: Balancer(sgd(), preference=[-1, 1]), ValueError, r"preference\[0\]"),
        (lambda: Balancer(sgd(), refresh_every=0), ValueError, "refresh_every"),
        (lambda: Balancer(sgd(), constraints=[Bounds(Net().a.bias, 0)]), ValueError, "not hold"),
        (
            lambda: Balancer(
                torch.optim.SGD(Net().parameters(), maximize=True), constraints=Limit("c", 0)
            ),
            ValueError,
            "maximize",
        ),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
