"""What torch promises of any optimizer, and what an optimizer owes the process around it."""

import contextlib
import copy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from training import (
    MINIBATCH,
    STEP_KINDS,
    batch,
    build,
    flat,
    optimizer_for,
    same,
    take_step,
    train,
)

from torch_ampd import AMPD, Bounds, FixedSum
from torch_ampd._constraints.protocol import Constraint

every_optimizer = pytest.mark.parametrize("kind", STEP_KINDS)


def test_a_tensor_rate_can_be_changed_in_place():
    lr = torch.tensor(0.02)
    model, optimizer = build("lazy", lr=lr, constraints=[])
    before = train(model, optimizer, range(3))
    lr.fill_(0.0)
    same(train(model, optimizer, range(3)), before)


@pytest.mark.parametrize("precondition", [True, False])
def test_maximize_equals_negating_the_losses(precondition):
    raised = train(
        *build("lazy", maximize=True, precondition=precondition),
        edit=lambda losses, _: {name: -loss for name, loss in losses.items()},
    )
    same(raised, train(*build("lazy", precondition=precondition)), 1e-10)


@every_optimizer
@pytest.mark.parametrize("option", ["maximize", "amsgrad", "differentiable"])
def test_a_groups_option_is_honoured_or_refused(kind, option):
    x = torch.zeros(1, requires_grad=True)
    groups = [{"params": [x], option: True}]
    if option == "maximize" and kind not in ("published", "full batch"):
        take_step(optimizer_for(kind, groups), lambda: [x.sum()])
        assert x > 0
    else:
        with pytest.raises(ValueError, match=option):
            optimizer_for(kind, groups)


@every_optimizer
def test_state_dict_hooks_have_the_last_word(kind):
    model, optimizer = build(kind)
    train(model, optimizer, range(2))
    first, seen = next(model.parameters()), []
    optimizer.state[first].update(note="text", count=torch.tensor(2**40 + 1))
    with optimizer.register_state_dict_post_hook(lambda _, s: seen.append(copy.deepcopy(s))):
        saved = optimizer.state_dict()
    assert set(saved) == {"state", "param_groups"}

    def unwrap(_, given):
        return given["wrapped"]

    def after(loaded):
        assert (loaded.state[first]["note"], loaded.state[first]["count"]) == ("text", 2**40 + 1)
        loaded.state[first]["note"] = "changed"

    optimizer.register_load_state_dict_pre_hook(unwrap)
    optimizer.register_load_state_dict_post_hook(after)
    optimizer.load_state_dict({"wrapped": seen[0]})
    assert optimizer.state[first]["note"] == "changed"


@every_optimizer
def test_a_float32_checkpoint_holds_no_float64(kind):
    model, optimizer = build(kind, torch.float32)
    train(model, optimizer, range(3))
    leaves = torch.utils._pytree.tree_leaves(optimizer.state_dict())
    assert {x.dtype for x in leaves if isinstance(x, torch.Tensor)} == {torch.float32}


@pytest.mark.parametrize("kind", MINIBATCH)
def test_a_lazy_module_may_run_after_the_optimizer_is_built(kind):
    x = torch.randn(8, 3)

    def fit(lazy):
        torch.manual_seed(0)
        net = nn.LazyLinear(2) if lazy else nn.Linear(3, 2)
        optimizer = optimizer_for(kind, net.parameters())
        optimizer.load_state_dict(optimizer.state_dict())
        for _ in range(5):
            take_step(optimizer, lambda: net(x).square().mean(0))
        return flat(net)

    same(fit(lazy=True), fit(lazy=False))
    with pytest.raises(ValueError, match="Run the model once"):
        Bounds(nn.LazyLinear(2).weight, 0)


@every_optimizer
@pytest.mark.long(quick=2)
def test_a_resized_parameter_trains_on(kind):
    x = nn.Parameter(torch.zeros(3))
    optimizer = optimizer_for(kind, [x])
    for size in (3, 5, 2):
        x.data, x.grad = torch.zeros(size), None
        for _ in range(40):
            take_step(optimizer, lambda: [(x - 1).square().sum(), (x - 1).abs().pow(3).sum()])
        assert x.min() > 0.3
    optimizer.load_state_dict(optimizer.state_dict())


def test_a_resized_constrained_parameter_is_refused():
    x = nn.Parameter(torch.zeros(2, 3))
    optimizer = AMPD([x], constraints=[FixedSum(x, 1, dim=1)])
    x.data = torch.zeros(3, 2)
    with pytest.raises(ValueError, match="Build the constraint and the optimizer again"):
        take_step(optimizer, lambda: [x.square().sum()])


def test_the_models_dtype_may_change_during_a_run():
    model, optimizer = build("lazy")
    train(model, optimizer, range(23))
    later = train(model.float(), optimizer, range(23, 30))
    same(later.double(), train(*build("lazy"), range(30)), 0.02)


def test_a_constraint_that_states_nothing_is_refused_and_one_that_does_is_kept():
    class Positive(Constraint):
        def entry_bounds(self):
            return Bounds(self.params, 0).entry_bounds()

    x = torch.full((2,), -1.0, requires_grad=True)
    with pytest.raises(TypeError, match="nothing would enforce it"):
        AMPD([x], constraints=[Constraint(x)])
    AMPD([x], constraints=[Positive(x)]).step(lambda: [x.sum()])
    assert x.min() >= 0


def test_nothing_is_changed_for_the_whole_process():
    code = """
import warnings, torch, torch._dynamo, torch._functorch.config as config
torch.optim.Adam([torch.ones(1)])
def settings():
    donated = getattr(config, "donated_buffer", None)
    return list(warnings.filters), donated, torch.get_rng_state().tolist()
before = settings()
from torch_ampd import AMPD, FullBatchAMPD
x = torch.ones(2, requires_grad=True)
for optimizer in AMPD([x]), FullBatchAMPD([x]):
    optimizer.step(x.square)
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@every_optimizer
@pytest.mark.parametrize("setting", ["dtype", "device", "deterministic"])
@pytest.mark.long(quick=3)
def test_torchs_defaults_do_not_change_the_result(kind, setting):
    defaults = contextlib.ExitStack()

    def run(change=lambda: None):
        model, optimizer = build(kind, torch.float32)
        batches = [batch(optimizer, i, torch.float32) for i in range(24)]
        try:
            change()
            for x in batches:
                take_step(optimizer, lambda x=x: model(x))
            weights = optimizer.diagnostics.weights
            optimizer.load_state_dict(optimizer.state_dict())
            return flat(model), weights
        finally:
            torch.set_default_dtype(torch.float32)
            defaults.close()
            torch.use_deterministic_algorithms(False)

    changes = {
        "dtype": lambda: torch.set_default_dtype(torch.float64),
        "device": lambda: defaults.enter_context(torch.device("meta")),
        "deterministic": lambda: torch.use_deterministic_algorithms(True),
    }
    same(run(changes[setting]), run(), 1e-6)


def test_a_compiled_model_trains_in_another_thread_and_through_recompilation():
    torch.compiler.reset()

    def run(wrap):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.LayerNorm(8), nn.Linear(8, 2)).double()
        optimizer, forward = optimizer_for("lazy", net.parameters()), wrap(net)
        batches = [torch.randn(8 if i < 26 else 5 + i % 3, 4).double() for i in range(36)]

        def loop():
            for x in batches:
                take_step(optimizer, lambda x=x: forward(x).square().mean(0))

        ThreadPoolExecutor(1).submit(loop).result()
        return flat(net)

    same(run(lambda net: torch.compile(net, backend="aot_eager")), run(lambda net: net), 1e-8)


@every_optimizer
def test_no_float64_tensor_is_made_on_the_default_device(kind):
    """An Apple GPU has no float64, and the meta device stands in for it."""
    x = torch.ones(3, requires_grad=True)
    with torch.device("meta"):
        optimizer = optimizer_for(kind, [x])
    assert not [key for key, own in optimizer.param_groups[0].items() if getattr(own, "is_meta", 0)]


@every_optimizer
def test_saving_and_loading_a_new_optimizer_gives_it_no_state(kind):
    """Accelerate does so, and then swaps the parameters for sharded ones."""
    optimizer = optimizer_for(kind, [torch.ones(3, requires_grad=True)])
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.param_groups[0]["params"] = [x := torch.ones(3, requires_grad=True)]
    take_step(optimizer, lambda: [x @ x])
    assert list(optimizer.state_dict()["state"]) == [0]
