"""A checkpoint that is damaged anywhere loads rightly, or is refused and changes nothing."""

import copy
import functools
import json
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pages import FIXTURES
from test_checkpoints import constrained, with_limit
from training import Net, flat, same, train

from torch_ampd import Balancer, Limit

KINDS = ["lazy", "full batch", "published"]
KEY = "torch_ampd"


def start(kind, steps):
    torch.manual_seed(0)
    model = Net()
    optimizer = constrained(kind, model, limited=kind != "published")
    go_on(kind, model, optimizer, range(steps))
    return model, optimizer


def go_on(kind, model, optimizer, steps=range(3, 4)):
    return train(model, optimizer, steps, with_limit if kind != "published" else lambda x, _: x)


@functools.cache
def source(kind):
    """A run's weights and checkpoint, and its next parameters. `AMPD`'s has other sides too."""
    model, optimizer = start(kind, 3)
    for limit in (c for c in optimizer._constraints if isinstance(c, Limit) and kind == "lazy"):
        limit.upper = [6.0, 0.4]
    saved = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    return *saved, go_on(kind, model, optimizer)


def places(tree):
    """Every (container, key) in some nested dicts and lists."""
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def with_entry(value):
    return lambda x: x.flatten().index_fill(0, torch.tensor([0]), value).view(x.shape)


OF_TENSORS = [
    lambda x: x.flatten()[:1].clone(),
    lambda x: torch.cat([x.flatten()] * 2),
    lambda x: x.long(),
    lambda x: x.to("meta"),
    lambda x: x.tolist(),
    with_entry(math.nan),
    with_entry(-math.inf),
]
WRONG = [None, "text", math.nan, [], {}, [[1, 2]]]


def spoil(data, tree):
    """Lose, rename or replace one entry. No damage leaves a plausible value in its place."""
    owner, key = data.draw(st.sampled_from(list(places(tree))))
    value, how = owner[key], data.draw(st.sampled_from(["lose", "rename", "replace", "bend"]))
    if how == "lose":
        del owner[key]
    elif how == "rename" and isinstance(owner, dict):
        owner[f"{key}'"] = owner.pop(key)
    elif how == "bend" and isinstance(value, torch.Tensor):
        owner[key] = data.draw(st.sampled_from(OF_TENSORS))(value)
    elif how == "bend" and isinstance(value, str) and value:
        i = data.draw(st.integers(0, len(value) - 1))
        owner[key] = value[:i] + data.draw(st.sampled_from(["", "7" + value[i + 1 :]]))
    elif value is not None:
        owner[key] = copy.deepcopy(data.draw(st.sampled_from(WRONG)))


def damage(data, saved):
    saved = copy.deepcopy(saved)
    group = saved["param_groups"][0]
    part = data.draw(st.sampled_from(["anywhere", "anywhere", "text", "header"]))
    if part == "header":
        spoil(data, header := json.loads(group[KEY]))
        group[KEY] = json.dumps(header)
    else:
        spoil(data, text := [group[KEY]] if part == "text" else saved)
        group[KEY] = (text or [""])[0] if part == "text" else group.get(KEY)
    return saved


def snapshot(optimizer):
    saved = optimizer.state_dict()
    return copy.deepcopy(saved["state"]), repr(saved["param_groups"])


@functools.cache
def refusing(kind):
    """Another run. Every refused checkpoint is tried on this one."""
    return start(kind, 2)[1]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=250)
@given(data=st.data())
@pytest.mark.long(quick=1)
def test_a_damaged_checkpoint_loads_rightly_or_is_refused_and_changes_nothing(kind, data):
    weights, saved, expected = source(kind)
    damaged, optimizer = damage(data, saved), refusing(kind)
    before = snapshot(optimizer)
    try:
        optimizer.load_state_dict(damaged)
    except ValueError:
        after = snapshot(optimizer)
        same(after[0], before[0])
        assert after[1] == before[1]
        return
    model, optimizer = start(kind, 0)
    model.load_state_dict(weights)
    optimizer.load_state_dict(damaged)
    same(go_on(kind, model, optimizer), expected)
    assert math.isfinite(optimizer.diagnostics.relative_kkt)


@settings(max_examples=100)
@given(data=st.data())
def test_a_balancers_damaged_text_is_refused_before_the_optimizer_loads(data):
    def make(upper, steps):
        x = torch.ones(3, requires_grad=True)
        optimizer = torch.optim.Adam([x], 0.1)
        balancer = Balancer(optimizer, constraints=[Limit("size", upper=upper)])
        for _ in range(steps):
            balancer.combine({"a": x.sum(), "b": x[0] ** 2, "size": x @ x}).backward()
            optimizer.step()
        return optimizer

    saved, optimizer = make(1.0, 2).state_dict(), make(2.0, 1)
    before, text = snapshot(optimizer), saved["param_groups"][0][KEY]
    spoil(data, header := json.loads(text))
    saved["param_groups"][0][KEY] = json.dumps(header)
    try:
        optimizer.load_state_dict(saved)
    except ValueError:
        assert snapshot(optimizer)[1] == before[1]
        same(snapshot(optimizer)[0], before[0])
    else:
        assert optimizer.state_dict()["param_groups"][0][KEY] == text


EDITS = {
    "must be dense with shape": lambda s: s[4].update(second_moment=s[4]["second_moment"][:, :1]),
    "must not be negative": lambda s: s[1]["second_moment"].neg_(),
    "must be finite": lambda s: s[1]["velocity"].fill_(math.nan),
    "must be a floating-point tensor": lambda s: s[1].pop("step"),
    "missing here|holds no parameter's state": lambda s: s.clear(),
    "turns numbers into text": lambda s: s.update({str(i): s.pop(i) for i in list(s)}),
}


@pytest.mark.parametrize("message", EDITS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_is_checked_too_and_the_damage_is_named(version, message):
    saved, model = torch.load(FIXTURES / f"AMPD-{version}.pt", weights_only=True), Net()
    optimizer, before = constrained(saved["kind"], model), flat(model)
    EDITS[message](saved["optimizer"]["state"])
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved["optimizer"])
    assert not optimizer.state and optimizer.diagnostics is None
    same(flat(model), before)


@pytest.mark.parametrize("name", ["AMPD-limit-2", "FullBatchAMPD-limit-2"])
def test_a_header_with_no_checksum_that_lacks_an_entry_changes_nothing(name):
    saved = torch.load(FIXTURES / f"{name}.pt", weights_only=True)
    optimizer = constrained(saved["kind"], Net(), limited=True)
    before, group = snapshot(optimizer), saved["optimizer"]["param_groups"][0]
    header = json.loads(group[KEY])
    for key in header["state"]:
        state = {other: value for other, value in header["state"].items() if other != key}
        group[KEY] = json.dumps(header | {"state": state})
        with pytest.raises(ValueError, match=f"lacks the entry '{key}'"):
            optimizer.load_state_dict(saved["optimizer"])
    assert snapshot(optimizer)[1] == before[1] and not optimizer.state


def test_the_same_text_in_another_layout_is_no_damage():
    weights, saved, expected = source("lazy")
    (model, optimizer), saved = start("lazy", 0), copy.deepcopy(saved)
    group = saved["param_groups"][0]
    group[KEY] = json.dumps(json.loads(group[KEY]), indent=2, sort_keys=True)
    model.load_state_dict(weights)
    optimizer.load_state_dict(saved)
    same(go_on("lazy", model, optimizer), expected)
