import copy
import json
import pickle

import pytest
import torch
from pages import FIXTURES
from training import (
    STEP_KINDS,
    STEPS,
    Net,
    build,
    constraint,
    flat,
    optimizer_for,
    same,
    through_a_file,
    train,
)

from torch_ampd import AMPD, Bounds, FixedSum, Limit, LinearEquality, LinearInequality

every_optimizer = pytest.mark.parametrize("kind", STEP_KINDS)


def with_limit(losses, _):
    return losses | {"caps": torch.stack([losses["a"] + losses["b"], losses["b"]])}


def constrained(kind, model, limited=False):
    constraints = [constraint(model), *[Limit("caps", upper=[5.0, 0.3])] * limited]
    if kind != "published":
        head = model.heads["a"].weight
        constraints += [
            FixedSum(head, 1),
            Bounds(head, 0),
            LinearInequality(model.trunk[0].bias, [1] * 8, -1),
        ]
    return optimizer_for(kind, model.parameters(), constraints=constraints)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.long(quick=6)
def test_a_resumed_run_equals_an_unbroken_one(kind, dtype):
    model = Net(dtype)
    optimizer = constrained(kind, model)
    train(model, optimizer, range(23))
    saved = through_a_file([model.state_dict(), optimizer.state_dict()])
    unbroken = train(model, optimizer, range(23, STEPS))

    model = Net(dtype)
    model.load_state_dict(saved[0])
    optimizer = constrained(kind, model)
    optimizer.load_state_dict(saved[1])
    same(train(model, optimizer, range(23, STEPS)), unbroken)
    assert optimizer.diagnostics.step == STEPS


@every_optimizer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.long(quick=4)
def test_pickle_and_deepcopy_restore_everything(kind, clone):
    model, optimizer = build(kind)
    train(model, optimizer, range(23))
    copies = clone((model, optimizer))
    assert copies[1].diagnostics.kkt == optimizer.diagnostics.kkt
    same(train(*copies, range(23, STEPS)), train(model, optimizer, range(23, STEPS)))


@every_optimizer
def test_loading_shares_no_memory_with_the_source(kind):
    (model, optimizer), (other_model, other) = build(kind), build(kind)
    train(model, optimizer, range(3))
    other_model.load_state_dict(model.state_dict())
    other.load_state_dict(optimizer.state_dict())
    same(train(other_model, other, range(3, 9)), train(model, optimizer, range(3, 9)))


def test_an_optimizer_with_large_sparse_rows_can_be_copied():
    x = torch.randn(600, requires_grad=True)
    optimizer = AMPD([x], constraints=[LinearEquality(x, torch.eye(300, 600).to_sparse(), 1)])
    for y, other in (copy.deepcopy((x, optimizer)), pickle.loads(pickle.dumps((x, optimizer)))):
        other.step(lambda y=y: [y.sum(), y @ y])
        same(y.detach()[:300], torch.ones(300), 1e-6)
        assert (y[300:] != x[300:]).all()


def test_settings_are_restored():
    model, optimizer = build("lazy", preference={"a": 3, "b": 1}, pull=9, lr=0.05, refresh_every=7)
    other_model, other = build("eager")
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    same(train(other_model, other), train(model, optimizer))


def wider(kind):
    model = Net()
    model.heads["b"] = torch.nn.Linear(8, 2)
    return optimizer_for(kind, model.parameters(), constraints=[constraint(model)]).state_dict()


def other_b(kind):
    model = Net()
    return optimizer_for(
        kind, model.parameters(), constraints=[constraint(model, (0.5, 0))]
    ).state_dict()


def newer(kind):
    saved = build(kind)[1].state_dict()
    group = saved["param_groups"][0]
    group["torch_ampd"] = json.dumps(json.loads(group["torch_ampd"]) | {"format": 3})
    return saved


@every_optimizer
@pytest.mark.parametrize(
    ("checkpoint", "message"),
    [
        (wider, r"shape \(2, 8\) in the checkpoint"),
        (other_b, r"constraints\[0\].*other tensors or numbers"),
        (lambda kind: build(kind, constraints=[])[1].state_dict(), "constraints are"),
        (newer, "format version 3"),
        (
            lambda kind: build("eager" if kind == "published" else "published")[1].state_dict(),
            "is of",
        ),
        (lambda kind: torch.optim.Adam(Net().parameters()).state_dict(), "not a checkpoint of"),
    ],
)
@pytest.mark.long(quick=12)
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(kind, checkpoint, message):
    model, optimizer = build(kind)
    train(model, optimizer, range(3))
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(checkpoint(kind))
    same(train(model, optimizer, range(3, 6)), train(*build(kind), range(6)))


def test_other_bounds_are_refused():
    x = torch.zeros(3, requires_grad=True)
    saved = AMPD([x], constraints=[Bounds(x, 0, 1)]).state_dict()
    with pytest.raises(ValueError, match="other tensors or numbers"):
        AMPD([x], constraints=[Bounds(x, None, 1)]).load_state_dict(saved)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pt")), ids=lambda path: path.stem)
def test_a_released_checkpoint_still_loads_whole_and_goes_on(path):
    """Each file holds a run of `constrained` after 23 steps, and its parameters after 26."""
    saved, model = torch.load(path, weights_only=True), Net()
    model.load_state_dict(saved["model"])
    optimizer = constrained(saved["kind"], model, saved.get("limited", False))
    optimizer.load_state_dict(saved["optimizer"])
    for index, own in saved["optimizer"]["state"].items():
        for key in own.keys() & {"velocity", "v", "step"}:
            same(optimizer.state[list(model.parameters())[index]][key], own[key])
    edit = with_limit if saved.get("limited") else lambda losses, _: losses
    before, later = flat(model), train(model, optimizer, range(23, 26), edit)
    if path.stem == "AMPD-1":  # Its third step chooses the weights anew, by today's rule.
        assert (later - saved["later"]).norm() < 0.05 * (later - before).norm()
    elif path.stem == "AMPD-limit-2":  # Today's controller: test_saved_limits checks its weights.
        assert torch.cosine_similarity(later - before, saved["later"] - before, 0) > 0.97
    elif path.stem != "FullBatchAMPD-1":  # It goes on in a learned metric: see test_full_batch.
        same(later, saved["later"], 1e-6)
    assert optimizer.diagnostics.step == 26


def test_a_released_checkpoint_from_the_middle_of_a_refresh_goes_on():
    """It holds one of two lone passes, and the parameters four steps later."""
    saved = torch.load(FIXTURES / "lone-passes/AMPD-2.pt", weights_only=True)
    model, optimizer = build("lazy", extra_passes=False)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.preference == {"a": 2}
    same(train(model, optimizer, range(saved["steps"], saved["steps"] + 4)), saved["later"], 1e-6)


def test_every_optimizer_has_a_released_checkpoint():
    names = {path.stem for path in FIXTURES.glob("*.pt")}
    assert names >= {f"{name}-{v}" for name in ("AMPD", "AMPDQP", "FullBatchAMPD") for v in (1, 2)}
