"""A `Balancer`'s state travels in its optimizer's `state_dict`."""

import copy
import pickle

import pytest
import torch
from balanced import STEPS, Run, every_optimizer, far_apart
from pages import FIXTURES
from ranks import load, save
from training import flat, same, through_a_file

from torch_ampd import AMPD, Balancer, Bounds, FixedSum, Limit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def limit(_):
    return [Limit("size", upper=0.1)]


def everything(model):
    return [*limit(model), FixedSum(model.a.weight, 1.0), Bounds(model.a.weight, 0.0)]


def started(kind, **options):
    """A run after 23 steps, and its checkpoint."""
    run = Run(kind, **options)
    run.train(range(23), far_apart)
    return run, through_a_file([own.state_dict() for own in (run.model, *run.optimizers)])


def resume(run, saved):
    for own, state in zip((run.model, *run.optimizers), saved, strict=True):
        own.load_state_dict(state)
    return run


def rest(run):
    return run.train(range(23, STEPS), far_apart)


@every_optimizer
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(kind):
    constraints = everything if kind in ("sgd", "adamw", "fused adamw") else limit
    run, saved = started(kind, constraints=constraints, preference={"a": 2, "b": 1})
    resumed = resume(Run(kind, constraints=constraints), saved)
    assert resumed.balancer.preference == {"a": 2, "b": 1}
    same(rest(resumed), rest(run))
    assert resumed.balancer.diagnostics.scalars() == run.balancer.diagnostics.scalars()
    assert resumed.balancer.diagnostics.step == STEPS


def test_it_may_be_built_after_the_optimizer_has_loaded():
    run, saved = started("adamw", constraints=everything)
    late = resume(Run("adamw", balanced=False, constraints=everything), saved)
    late.balancer = Balancer(late.optimizer, constraints=everything(late.model))
    same(rest(late), rest(run))


@pytest.mark.parametrize("kind", ["adamw", "8-bit adam"])
def test_a_checkpoint_made_without_it_starts_the_weights_afresh(kind):
    _, saved = started(kind, balanced=False)
    used, new = started(kind, constraints=limit)[0], Run(kind, constraints=limit)
    assert resume(used, copy.deepcopy(saved)).balancer.diagnostics is None
    same(rest(used), rest(resume(new, saved)))
    assert used.balancer.diagnostics.step == STEPS - 23


@every_optimizer
def test_a_checkpoint_made_with_it_loads_into_the_bare_optimizer(kind):
    def alone(losses, _):
        return {"a": losses["a"]}

    run = Run(kind)
    run.train(range(5), alone)
    saved = through_a_file([own.state_dict() for own in (run.model, *run.optimizers)])
    same(resume(Run(kind, False), saved).train(range(5, 9), alone), run.train(range(5, 9), alone))


@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("kind", ["adamw", lambda params: torch.optim.SGD(params, 0.05)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_distributed_checkpoint_resumes_exactly(kind, flatten, tmp_path):
    """It steps an optimizer that has no state, which must leave no mark."""
    run, resumed = started(kind, constraints=everything)[0], Run(kind, constraints=everything)
    run.optimizer.zero_grad()
    save(run.model, run.optimizer, tmp_path, flatten)
    load(resumed.model, resumed.optimizer, tmp_path, flatten)
    unbroken = rest(started(kind, constraints=everything)[0])
    same([rest(resumed), rest(run)], [unbroken] * 2)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_follows_its_own_optimizer(clone):
    run, _ = started("adamw", constraints=everything)
    other = clone(run)
    assert other.balancer.diagnostics.kkt == run.balancer.diagnostics.kkt
    same(rest(other), rest(run))


def with_text(text):
    saved = Run("adamw", constraints=limit).optimizer.state_dict()
    saved["param_groups"][0]["torch_ampd"] = text
    return saved


@pytest.mark.parametrize(
    ("checkpoint", "message"),
    [
        (lambda: Run("adamw").optimizer.state_dict(), "constraints are .* delete the entry"),
        (lambda: AMPD(Run("sgd").model.parameters()).state_dict(), "is of AMPD, not Balancer"),
        (lambda: with_text('{"format": 3}'), "format version 3"),
        (lambda: with_text('{"format": 2, "opt'), "must be the text"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(checkpoint, message):
    run, _ = started("adamw", constraints=limit)
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(checkpoint())
    same(rest(run), rest(started("adamw", constraints=limit)[0]))


@pytest.mark.parametrize("kind", ["sgd", "adamw"])
def test_a_released_checkpoint_still_loads_and_goes_on(kind):
    """Each file holds a run of `started`, and its parameters three steps later."""
    saved = torch.load(FIXTURES / f"balancer/{kind}-2.pt", weights_only=True)
    run = resume(Run(kind, constraints=everything, double=True), saved["checkpoint"])
    before, later = flat(run.model), run.train(range(23, 26), far_apart)
    assert torch.cosine_similarity(later - before, saved["later"] - before, 0) > 0.97
    assert run.balancer.diagnostics.step == 26
    run.train(range(400), far_apart, decay=True)
    assert run.errors()["size"] == pytest.approx(0.1, abs=0.008)
