"""Groups that compete, and a group for each example. Any warning is an error."""

import io
import tracemalloc

import pytest
import torch
import torch.nn.functional as F
from limited import Fit, both_optimizers, bowl
from sklearn.datasets import load_digits
from torch import nn

from torch_ampd import FullBatchAMPD, Limit

pytestmark = pytest.mark.filterwarnings("error")
PIXELS, LABELS = map(torch.tensor, load_digits(return_X_y=True))
PIXELS = PIXELS.float() / 16


def routed(count, limited):
    """The losses and the parameters of a mixture of experts. An equal load is 1."""
    router, experts = nn.Linear(64, count), nn.Linear(64, 10 * count)

    def losses(*_, size=64):
        rows = torch.randint(len(LABELS), (size,))
        chances = router(PIXELS[rows]).softmax(1)
        gate, chosen = chances.max(1)
        logits = experts(PIXELS[rows]).view(size, count, 10)[range(size), chosen] * gate[:, None]
        load, smooth = F.one_hot(chosen, count).float().mean(0), chances.mean(0)
        load = count * (load + smooth - smooth.detach())
        return {"label": F.cross_entropy(logits, LABELS[rows]), "c": load[limited]}

    return losses, [*router.parameters(), *experts.parameters()]


@both_optimizers
@pytest.mark.parametrize(("count", "limited"), [(8, slice(None)), (2, 0)], ids=["eight", "two"])
@pytest.mark.long(quick=1)
def test_experts_share_the_load(kind, count, limited):
    losses, params = routed(count, limited)
    Fit(losses, Limit("c", 0.7, 1.3), params=params, lr=0.01, kind=kind).run(600, decay=True)
    found = losses(size=10_000)
    assert (found["c"] - 1).abs().max() < 0.45
    assert found["label"] < 0.25


@pytest.mark.parametrize(("kind", "every", "most"), [("AMPD", 20, 0.35), ("Balancer", 10, 0.18)])
@pytest.mark.long(quick=1)
def test_experts_whose_loads_are_observed_share_them_too(kind, every, most):
    losses, params = routed(8, slice(None))
    fit = Fit(losses, Limit("c", 0.7, 1.3), params=params, lr=0.01, kind=kind)
    fit.run(600, decay=True, observe=(every, lambda _: losses(size=1000)["c"].detach()))
    found = losses(size=10_000)
    assert (found["c"] - 1).abs().max() < 0.45
    assert found["label"] < most  # Observations of the first swings have not starved the task.


@pytest.mark.parametrize(
    ("kind", "groups", "copies"),
    [("AMPD", 600, 1), ("Balancer", 600, 1), ("AMPD", 5000, 1), ("Balancer", 600_000, 1000)],
)
@pytest.mark.long(quick=1)
def test_each_example_is_held_to_its_limit(kind, groups, copies):
    """With many copies of each, a group hardly ever comes twice."""
    net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def each(rows):
        return F.cross_entropy(net(PIXELS[rows]), LABELS[rows], reduction="none")

    def losses(*_):
        indices, size = torch.randint(600 * copies, (32,)), sum(map(squares, net.parameters()))
        return {"size": size, "c": (indices, each(indices % 600))}

    def squares(p):
        return p.square().sum()

    limit = Limit("c", upper=0.5, groups=groups)
    Fit(losses, limit, params=net.parameters(), lr=0.01, kind=kind).run(800, decay=True)
    assert (each(slice(600)) > 0.55).float().mean() < 0.05
    assert each(slice(600)).quantile(0.95) > 0.25  # The size has had its say.


def some_of(groups, as_pair=True):
    def losses(x, step):
        indices = torch.randperm(50, generator=torch.Generator().manual_seed(step))[:20]
        indices, values = indices * (groups // 50), x[indices % 4] + indices / 100
        whole = as_pair or torch.full((groups,), torch.nan).index_put((indices,), values)
        return {"task": bowl(x), "c": (indices, values) if as_pair else whole}

    return losses


@pytest.mark.parametrize("groups", [50, 2000])
def test_a_pair_is_a_vector_with_nan_for_the_absent_groups(groups):
    sides = torch.linspace(0.5, 1, groups)
    pair = Fit(some_of(groups), Limit("c", upper=sides, groups=groups)).run(60)
    whole = Fit(some_of(groups, False), Limit("c", upper=sides, groups=groups)).run(60)
    torch.testing.assert_close(pair, whole, atol=0.05, rtol=0)  # The probes' signs differ.
    assert pair.max() < 0.7 < Fit(lambda x, _: {"task": bowl(x)}).run(60).min()


@pytest.mark.parametrize("groups", [4, 2000])
def test_an_index_that_comes_twice_has_the_mean_of_its_values(groups):
    def losses(x, _):
        values = torch.stack([x[0] + 1, x[1] + 7, x[0] + 3, x[0] * torch.nan])
        return {"task": bowl(x), "c": ([3, 1, 3, 3], values.detach() + x - x.detach())}

    fit = Fit(losses, Limit("c", upper=9.0, groups=groups))
    fit.run(1)
    record = fit.ours.diagnostics
    indices, values = record.limit_groups.get("c", range(4)), record.limits["c"].tolist()
    assert {int(i): x for i, x in zip(indices, values, strict=True) if x == x} == {1: 7, 3: 2}


@both_optimizers
def test_a_step_and_its_log_take_no_memory_for_the_absent_groups(kind):
    fit = Fit(some_of(10**7), Limit("c", upper=0.1, groups=10**7), kind=kind)
    fit.run(3)
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        fit.run(3, observe=(1, lambda x: ([7], x[:1])))
        scalars = fit.ours.diagnostics.scalars()
        in_numpy = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert in_numpy < 5e6
    assert 0 < max(event.cpu_memory_usage for event in profile.function_events) < 1e6
    tags = {tag for tag in scalars if "/c" in tag}
    assert tags == {
        "limits/c",
        "multipliers/c",
        "observed/c",
        "share/c",
        "smoothed/c",
        "sides/c/upper",
    }


@both_optimizers
def test_the_groups_state_is_saved_as_tensors_and_resumes_exactly(kind):
    unbroken, resumed = (
        Fit(some_of(5000), Limit("c", upper=torch.full((5000,), side), groups=5000), kind=kind)
        for side in (0.5, 9.0)
    )
    observe = (5, lambda x: ([0], x[:1] + 0.1))
    unbroken.run(40, observe=observe)
    torch.save(unbroken.optimizer.state_dict(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    text, *tensors = saved["param_groups"][0]["torch_ampd"]
    assert len(text) < 20_000
    assert all(isinstance(tensor, torch.Tensor) for tensor in tensors)
    resumed.optimizer.load_state_dict(saved)
    resumed.x.data.copy_(unbroken.x)
    resumed.steps = unbroken.steps
    assert torch.equal(resumed.run(30, observe=observe), unbroken.run(30, observe=observe))

    other = Fit(some_of(5000), Limit("c", upper=1.0, groups=6000), kind=kind)
    with pytest.raises(ValueError, match="5,000 groups in the checkpoint, and 6,000 here"):
        other.optimizer.load_state_dict(saved)
    tensors[2][0, 0] += 1
    with pytest.raises(ValueError, match="damaged: tensor 3 "):
        resumed.optimizer.load_state_dict(saved)


@pytest.mark.long
def test_many_groups_that_cannot_be_met_are_named():
    def losses(x, _):
        indices = torch.randint(2000, (200,))
        return {"task": bowl(x), "c": (indices, x.square().sum() + indices / 2000)}

    with pytest.warns(RuntimeWarning, match="its groups' mean violation has stalled"):
        Fit(losses, Limit("c", upper=-1.0, groups=2000), start=0.5).run(400)


@pytest.mark.parametrize(
    ("groups", "entry", "message"),
    [
        (None, ([0], torch.ones(1)), r"groups=n"),
        (5, ([5], torch.ones(1)), "from 0 to 4, got 5"),
        (5000, ([-1], torch.ones(1)), "from 0 to 4,999, got -1"),
        (5, (torch.ones(1), torch.tensor([0])), "in that order"),
        (5, (torch.ones(5) > 0, torch.ones(5)), "must be integers"),
        (5, ([0, 1], torch.ones(())), "reduction='none'"),
        (5, torch.ones(4), "each of its 5 groups, got 4"),
        (None, torch.ones(1).expand(10**7 + 1), "at most 10,000,000 groups"),
        (10**7 + 1, None, "at most 10,000,000, got 10,000,001"),
        (0, None, "integer >= 1"),
    ],
)
def test_bad_groups_are_refused(groups, entry, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Fit(lambda x, _: {"task": bowl(x), "c": entry}, Limit("c", 0, groups=groups)).run(1)


def test_a_closure_takes_a_pair_but_not_many_groups():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    few, many = (FullBatchAMPD([x], constraints=[Limit("c", upper=1, groups=n)]) for n in (9, 1001))
    for _ in range(30):
        few.step(lambda: {"task": bowl(x), "c": ([7, 2], x[:2])})
    assert x.tolist() == pytest.approx([1, 1, 2, 2], abs=1e-4)
    with pytest.raises(ValueError, match="at most 1,000 groups, got 1,001"):
        many.step(lambda: {"task": bowl(x), "c": ([7, 2], x[:2])})
