"""Tasks that are observed on validation data: held, turned down, or left exactly as they were."""

import math
from functools import partial

import pytest
import torch
import torch.distributed as dist
from limited import Fit, both_optimizers
from pages import FIXTURES
from ranks import on_two_ranks, part, resumed_run
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss
from torch.nn.parallel import DistributedDataParallel
from training import same, through_a_file

from torch_ampd import AMPD, Balancer, Limit, TensorBoardLogger

pytestmark = pytest.mark.filterwarnings("error")


def descending(x, step):
    """Two tasks whose training losses fall steadily, and one whose loss never moves."""
    noise = torch.randn(3, generator=torch.Generator().manual_seed(step)) / 100
    falling = 2 * 0.996**step
    values = torch.tensor([falling, falling, 1.0]) * (1 + noise) + x - x.detach()
    return dict(zip(["good", "small", "flat"], values, strict=True))


def scripted(kind, curves, steps=500, observations=25, noise=0.0, fit=None, **options):
    """Observe `curves(t)` as t goes from 0 to 1. Returns the run, and each observation's status."""
    fit, statuses = fit or Fit(descending, size=3, kind=kind, **options), []
    while fit.steps < steps:
        fit.run(500 // observations)
        jitter = torch.randn(3, generator=torch.Generator().manual_seed(-fit.steps)).tolist()
        values = curves(fit.steps / 500).items()
        fit.ours.observe(
            {n: x * (1 + noise * e) for (n, x), e in zip(values, jitter, strict=False)}
        )
        statuses.append(fit.ours.diagnostics.status)
    return fit, statuses


def improving(t):
    return {"good": 1 - t / 2, "small": 1 - t / 3}


def overfitting(t):
    return {"good": 1 - t / 2, "small": 1 + 2 * (t - 0.3) ** 2}


def useless(t):
    return {"good": 1 - t / 2, "flat": 0.7}


def factors(fit):
    fit.run(5)
    return dict(zip(fit.ours.diagnostics.tasks, fit.ours.diagnostics.factors.tolist(), strict=True))


@both_optimizers
@pytest.mark.parametrize("observations", [5, 25, 500])
@pytest.mark.long(quick=1)
def test_a_task_that_gets_worse_on_new_data_is_held(kind, observations):
    fit, statuses = scripted(kind, overfitting, observations=observations, noise=0.005)
    assert {status["small"] for status in statuses[: len(statuses) // 3]} == {"training"}
    assert statuses[-1] == {"good": "training", "small": "held"}
    found = factors(fit)
    assert found["small"] == 0 < found["good"]


@both_optimizers
@pytest.mark.parametrize("observations", [5, 25, 500])
@pytest.mark.long(quick=1)
def test_a_task_that_is_not_learning_keeps_a_fiftieth_of_its_weight(kind, observations):
    fit, statuses = scripted(kind, useless, observations=observations, noise=0.002, pull=math.inf)
    assert statuses[-1] == {"good": "training", "flat": "turned down"}
    unobserved, _ = scripted(kind, lambda t: {}, pull=math.inf)
    assert factors(fit)["flat"] == pytest.approx(factors(unobserved)["flat"] / 50, rel=0.05)


@both_optimizers
@pytest.mark.parametrize(("observations", "noise"), [(5, 0.01), (25, 0.02), (500, 0.1)])
@pytest.mark.long(quick=1)
def test_observing_changes_nothing_where_there_is_nothing_to_find(kind, observations, noise):
    fit, _ = scripted(kind, improving, observations=observations, noise=noise)
    same(fit.x, scripted(kind, lambda t: {})[0].x)


@pytest.mark.parametrize("odd", [1.3, 0.0, 1e-6, 1e6, math.inf, math.nan])
@pytest.mark.parametrize("when", [0.04, 0.4])
@pytest.mark.long(quick=2)
def test_one_odd_value_gives_no_verdict(odd, when):
    def curves(t):
        return improving(t) | ({"small": odd} if t == when else {})

    _, statuses = scripted("AMPD", curves)
    assert {own for status in statuses for own in status.values()} == {"training"}


def test_a_task_whose_gain_is_hidden_by_noise_is_not_turned_down():
    def curves(t):
        return useless(t) | {"flat": (1.0, 0.9, 0.96)[0 if t < 0.05 else 1 + round(25 * t) % 2]}

    _, statuses = scripted("AMPD", curves)
    assert {status["flat"] for status in statuses} == {"training"}


@pytest.mark.parametrize(
    ("curves", "name", "verdict"),
    [(overfitting, "small", "held"), (useless, "flat", "turned down")],
)
@pytest.mark.long(quick=1)
def test_a_verdict_goes_when_the_evidence_changes(curves, name, verdict):
    fit, statuses = scripted("AMPD", curves)
    assert statuses[-1][name] == verdict
    last = curves(1)[name]
    _, statuses = scripted("AMPD", lambda t: curves(1) | {name: last / t**2}, 800, fit=fit)
    assert statuses[-1][name] == "training"
    assert factors(fit)[name] > 0.1 * factors(fit)["good"]


def test_no_task_is_turned_down_while_none_is_learning():
    fit = Fit(lambda x, _: descending(x, 0), size=3)
    _, statuses = scripted("AMPD", lambda t: {"good": 1.0, "small": 1.0, "flat": 0.7}, fit=fit)
    assert set(statuses[-1].values()) == {"training"}


def test_under_a_band_a_held_task_goes_to_its_bottom():
    found = factors(scripted("Balancer", overfitting, max_reweight=4)[0])
    assert found["small"] == pytest.approx(0.5)
    assert found["good"] > found["small"]


def verdicts(t):
    return overfitting(t) | useless(t)


@both_optimizers
@pytest.mark.parametrize("stop", [40, 300])
@pytest.mark.long(quick=1)
def test_the_evidence_goes_through_a_checkpoint(kind, stop):
    first, _ = scripted(kind, verdicts, stop)
    second = Fit(descending, size=3, kind=kind)
    second.x.data, second.steps = first.x.detach().clone(), stop
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    (_, expected), (_, statuses) = (scripted(kind, verdicts, fit=fit) for fit in (first, second))
    assert statuses == expected
    same(second.x, first.x)


@both_optimizers
def test_a_checkpoint_of_format_4_keeps_its_verdicts_and_its_band(kind):
    """Each file holds a run of `verdicts` after 400 steps, with `max_reweight=9`."""
    saved = torch.load(FIXTURES / f"evidence/{kind}-4.pt", weights_only=True)
    fit = Fit(descending, size=3, kind=kind)
    fit.optimizer.load_state_dict(saved)
    fit.steps = 400
    assert factors(fit)["small"] == pytest.approx(1 / 3)
    assert fit.ours.diagnostics.status == {
        "good": "training",
        "small": "held",
        "flat": "turned down",
    }


class Writer:
    def __init__(self):
        self.latest = {}

    def add_scalar(self, tag, value, step):
        self.latest[tag] = value


@both_optimizers
def test_the_verdicts_and_the_values_are_logged(kind):
    fit, writer = Fit(descending, size=3, kind=kind), Writer()
    with TensorBoardLogger(fit.ours, writer, every=20):
        scripted(kind, verdicts, fit=fit)
    expected = {"held/small": 1, "held/good": 0, "turned_down/flat": 1, "observed/good": 0.5}
    assert {tag: writer.latest[tag] for tag in expected} == expected


def test_observe_answers_for_the_limits_alone():
    fit = Fit(lambda x, step: descending(x, step) | {"c": x.sum()}, Limit("c", upper=9), size=3)
    fit.run(1)
    assert fit.ours.observe({"good": 50.0, "c": 8.0})
    assert not fit.ours.observe({"good": 0.0, "c": 10.0})
    assert not fit.ours.observe({"good": 0.0})
    assert scripted("AMPD", improving, 20)[0].ours.observe({"good": 1.0})


@pytest.mark.parametrize(
    ("values", "message"),
    [({"god": 1.0}, "got one for 'god'"), ({"small": [1.0, 2.0]}, "must be one number")],
)
def test_a_bad_observation_is_refused_whole(values, message):
    fit, _ = scripted("AMPD", improving, 20)
    with pytest.raises(ValueError, match=message):
        fit.ours.observe({"good": 7.0} | values)
    fit.run(1)
    assert fit.ours.diagnostics.observed["good"].item() == improving(0.04)["good"]


def memorising(kind, observe):
    """The test losses of a task with endless data, and of one with a hundred noisy labels."""
    torch.manual_seed(0)
    pool = torch.randn(4100, 16)
    labels = (pool[:, :4].sum(1) + 1.5 * torch.randn(len(pool)) > 0).float()
    net = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 2))
    x = torch.randn(600, 32, 16)

    def losses(x, rows):
        small = binary_cross_entropy_with_logits(net(pool[rows])[:, 1], labels[rows])
        return {"large": mse_loss(net(x)[:, 0], x[:, 5].sin()), "small": small}

    rows = torch.randint(100, (600, 32))
    fit = Fit(lambda _, i: losses(x[i], rows[i]), params=[*net.parameters()], lr=5e-3, kind=kind)
    for _ in range(30):
        fit.run(20)
        if observe:
            fit.ours.observe(losses(pool[100:2100], slice(100, 2100)))
    return {name: loss.item() for name, loss in losses(pool[2100:], slice(2100, None)).items()}


@both_optimizers
@pytest.mark.long(quick=1)
def test_holding_a_memorised_task_halves_its_test_loss(kind):
    observed, unobserved = memorising(kind, True), memorising(kind, False)
    assert observed["small"] < 0.5 * unobserved["small"]
    assert observed["large"] < 1.2 * unobserved["large"]


def start(kind, rank):
    torch.manual_seed(0)
    net = nn.Linear(1, 3).double()
    model = net if rank is None else DistributedDataParallel(net)
    group = None if rank is None else dist.group.WORLD
    if kind == "AMPD":
        return model, *[AMPD(net.parameters(), 0.02, process_group=group)] * 2
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    return model, optimizer, Balancer(optimizer, process_group=group)


def train(model, optimizer, ours, rank, steps):
    """The ranks observe different values, whose means show one task overfitting."""
    for step in steps:
        out = model(part(torch.tensor([[0.5], [2.0]]).double(), rank)).mean(0)
        optimizer.zero_grad()
        ours.combine(descending(out, 5 * step)).backward()
        optimizer.step()
        if step % 4 == 3:
            tilt = part(torch.tensor([-1.0, 1.0]), rank).mean().item() * step / 200
            ours.observe({name: x + tilt for name, x in verdicts(step / 100).items()})
    return torch.cat([p.detach().flatten() for p in model.parameters()]), ours.diagnostics.status


def scenarios(rank, directory):
    resumed = partial(resumed_run, start, train, 50, 100)
    return {kind: partial(resumed, kind, rank, directory) for kind in ("AMPD", "Balancer")}


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    yield from on_two_ranks(scenarios, tmp_path_factory.mktemp("ranks"))


@both_optimizers
def test_two_ranks_reach_the_verdicts_of_one_process(both, kind):
    expected, status = train(*start(kind, None), None, range(100))
    assert status["small"] == "held"
    for params, own in both(kind):
        same(params, expected, 1e-6)
        assert own == status
