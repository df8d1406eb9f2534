"""The quality benchmark's peers, workloads and summary."""

import math
from contextlib import closing
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks._multitask import SharedTrunk, mlp
from benchmarks.quality import _physics, _weightings
from benchmarks.quality.__main__ import applies
from benchmarks.quality._experiments import matches
from benchmarks.quality._jacobians import JacobianDescent, aggregator
from benchmarks.quality._methods import BUILDERS, Batch, Setup, ZeroSums
from benchmarks.quality._protocol import SINGLE_TASK, Method, Result, Study
from benchmarks.quality._runner import OutOfTime, Runner
from benchmarks.quality._statistics import level_with_first, standard_error
from benchmarks.quality._summary import Summary
from benchmarks.quality._tasks import Split, Workload, detection
from benchmarks.quality._training import Outcome, Run, train

BURGERS = Run("burgers", steps=10, batch=16, method="adam")


def weighting(name, first_losses):
    if name in ("geometric", "uncertainty", "famo"):
        pytest.importorskip("torchjd")
    return _weightings.WEIGHTINGS[name](torch.tensor(first_losses))


@pytest.mark.parametrize("name", ["UPGrad", "FairGrad"])
def test_aggregated_gradients_are_those_of_torchjd(name):
    pytest.importorskip("quadprog" if name == "UPGrad" else "torchjd")
    from torchjd import aggregation, autojac

    torch.manual_seed(0)
    theirs = SharedTrunk(mlp(4, 8), [nn.Linear(8, 1) for _ in range(4)])
    ours, inputs = deepcopy(theirs), torch.randn(16, 4)

    def forward(model):  # The last task is missing.
        outputs, features = model(inputs)
        return [(i + 1) * (outputs[i] - inputs[:, [i]]).square().mean() for i in range(3)], features

    autojac.mtl_backward(*forward(theirs))
    options = {"alpha": 1.0} if name == "FairGrad" else {}
    autojac.jac_to_grad(list(theirs.trunk.parameters()), getattr(aggregation, name)(**options))
    descent = JacobianDescent(ours, aggregator(name))
    losses, features = forward(ours)
    descent.backward(torch.stack(losses), features)
    for mine, expected in zip(ours.parameters(), theirs.parameters(), strict=True):
        torch.testing.assert_close(mine.grad, expected.grad, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "slopes"),
    [
        ("sum", [1, 1]),
        ("first", [1 / 6, 1 / 12]),
        ("running", [1 / 6, 1 / 12]),
        ("log", [1, 1 / 8]),
        ("geometric", [2 / 3, 2 / 24]),
        ("uncertainty", [0.5, 0.5]),
        ("famo", [8 / 17, 1 / 17]),
    ],
)
def test_weightings_train_the_tasks_that_are_present(name, slopes):
    losses = torch.tensor([1.0, 8.0], requires_grad=True)
    weighting(name, [2.0, 1.0, 4.0])([losses[0], None, losses[1]]).backward()
    assert losses.grad.tolist() == pytest.approx(slopes)


def test_missing_task_keeps_its_learned_weight():
    losses = [torch.tensor(4.0), None, torch.tensor(8.0)]
    uncertainty, famo = weighting("uncertainty", [1.0] * 3), weighting("famo", [1.0] * 3)
    uncertainty(losses).backward()
    assert uncertainty.weighting.log_var.grad.tolist() == [-1.5, 0, -3.5]
    told = []
    famo.famo.update = told.append
    famo(losses)
    famo.after_step(lambda: [torch.tensor(4.0), None, torch.tensor(2.0)])
    assert told[0].tolist() == pytest.approx([4, 0.5, 2])


def test_sparse_losses_are_means_over_the_labels_there_are():
    targets = [torch.tensor([1.0, math.nan]), torch.full((2,), math.nan)]
    split = Split(torch.eye(2), targets)
    tasks = [detection("some"), detection("none")]
    workload = Workload(split, split, split, tasks, lambda: mlp(2, 4), 4, sparse=True)
    model = workload.model()
    (some, none), _ = workload.losses(model, split)
    torch.testing.assert_close(some, nn.functional.softplus(-model(split.inputs)[0][0][0]))
    assert none is None


def test_only_the_true_solution_meets_all_of_burgers_losses():
    workload = _physics.burgers()
    batch = Split(workload.train.inputs[:100].double(), [])
    model = SharedTrunk(_physics.solution, [])
    assert max(workload.losses(model, batch)[0]) < 1e-20
    model.trunk = lambda points: 1.1 * _physics.solution(points)
    inside, _, start = workload.losses(model, batch)[0]
    assert min(inside, start) > 1e-4
    assert workload.errors(model, batch) == pytest.approx([10])


def test_exception_is_a_failure_of_a_peer_and_a_bug_of_ours(monkeypatch):
    def broken(setup):
        return torch.optim.SGD(setup.model.parameters()), lambda _: 1 / 0

    monkeypatch.setitem(BUILDERS, "adam", broken)
    monkeypatch.setitem(BUILDERS, "ampd", broken)
    outcome = train(BURGERS)
    assert outcome.test == [math.inf]
    assert outcome.failure.startswith("ZeroDivisionError")
    with pytest.raises(ZeroDivisionError):
        train(replace(BURGERS, method="ampd"))


def test_rescaled_sum_trains_like_losses_over_first_values():
    rescaled = train(replace(BURGERS, rescaled=True)).test
    first = train(replace(BURGERS, options={"weighting": "first"})).test
    assert rescaled == pytest.approx(first, rel=1e-3)
    assert rescaled != pytest.approx(train(BURGERS).test, rel=1e-3)


def test_spent_budget_starts_no_run_and_keeps_the_finished(tmp_path):
    with closing(Runner(tmp_path, 1, ["burgers"])) as runner:
        finished = runner.outcomes([BURGERS])
    with closing(Runner(tmp_path, 1, ["burgers"], budget=0)) as runner:
        assert runner.outcomes([BURGERS]) == finished
        with pytest.raises(OutOfTime):
            runner.outcomes([replace(BURGERS, seed=1)])


@pytest.mark.parametrize("experiment", ["tune", "tune-constraints", "ablation"])
def test_no_choice_sees_a_held_out_workload(experiment):
    assert not applies(experiment, "flights")
    assert not applies(experiment, "health")


def test_methods_are_picked_by_name_pattern_or_as_peers():
    names = ["AMPD", "Adam, sum", "SOAP, sum", "Projected Adam", "no QP"]
    picked = {p: [name for name in names if matches(name, p)] for p in ("ampd", "adam*", "peers")}
    assert picked == {"ampd": names[:1], "adam*": names[1:2], "peers": names[1:4]}


def test_the_search_for_weights_takes_twenty_runs_and_finds_better_ones():
    class Bowl:
        """The best weights stand as 1 : 8 : 1."""

        def __init__(self):
            self.tried = set()

        def outcomes(self, runs):
            found = []
            for run in runs:
                first, second, third = run.options.get("weights", [1, 1, 1])
                self.tried.add((first, second, third))
                error = 1 + math.log(second / first / 8) ** 2 + math.log(third / first) ** 2
                found.append(Outcome([error], [error], 0, 1))
            return found

    study = Study("burgers", runner := Bowl(), seeds=1)
    result = study.evaluate(Method("fixed"))
    assert len(runner.tried - {(1, 1, 1)}) == 20
    assert result.errors("test").item() < 0.4 * study.reference.errors("test").item()


def test_level_with_first_goes_by_paired_differences():
    assert standard_error(np.array([1.0, 3.0])) == pytest.approx(1)
    scores = np.array([[1, 11, 21], [0, 10, 20], [3, 8, 20], [0, 0, math.inf]])
    assert level_with_first(scores).tolist() == [False, True, True, False]


def test_overview_marks_the_first_the_level_and_the_failed():
    def result(*errors):
        outcomes = [Outcome([e], [e], 0, 1, "diverged" if math.isinf(e) else None) for e in errors]
        return Result({"lr": 0.1}, outcomes)

    study = object.__new__(Study)
    study.name, study.tasks = "digits", ["left"]
    study.reference_name, study.reference = SINGLE_TASK, result(100, 100)
    results = {"a": result(math.inf, 1), "b": result(105, 103), "c": result(102, 104)}
    summary = Summary({study: results}, "test", constrained=False)
    rows = [[c.strip() for c in row.split("|")[1:3]] for row in summary.overview().split("\n")[2:5]]
    assert rows == [["c", "**+3.0 ± 1.0**"], ["b", "+4.0 ± 1.0 †"], ["a", "failed on 1 of 2"]]
    results["AMPD"] = result(100, 104)
    paired = Summary({study: results}, "test", constrained=False).differences()
    assert "+1.0 ± 1.0" in paired and "+2.0 ± 3.0" in paired
    assert "diverged" in summary.sections()["Failures"]
    assert [text.get_text() for text in summary.figure().axes[0].texts] == [
        "+3.0",
        "+4.0†",
        "failed",
    ]


@pytest.mark.parametrize("name", ["uncertainty", "famo"])
def test_cooper_trains_a_learned_weighting_as_adam_does(name):
    pytest.importorskip("cooper")
    pytest.importorskip("torchjd")

    def losses_after_training(method, **options):
        torch.manual_seed(0)
        model, inputs = SharedTrunk(mlp(3, 4), [nn.Linear(4, 1), nn.Linear(4, 1)]), torch.eye(3)

        def losses():
            return [(output - 3 * i).square().mean() for i, output in enumerate(model(inputs)[0])]

        sums = ZeroSums(model.trunk[0].weight, torch.ones(1, 3)) if method == "cooper" else None
        _, update = BUILDERS[method](Setup(model, 0.05, torch.ones(2), sums), name, **options)
        for _ in range(10):
            update(Batch(losses(), inputs, losses))
        return torch.stack(losses())

    unenforced = losses_after_training("cooper", dual_factor=0.0)
    torch.testing.assert_close(unenforced, losses_after_training("adam"))


def test_the_shock_solves_its_equation_and_meets_its_edges():
    points = _physics._random_points(200).double().requires_grad_()
    u = _physics.shock_solution(points)
    assert _physics.residual(u, points, _physics.SHOCK_VISCOSITY).abs().max() < 1e-4
    assert _physics.residual(u, points, 2 * _physics.SHOCK_VISCOSITY).abs().max() > 1e-2
    x, t = points.detach().unbind(1)
    start, side = torch.stack([x, 0 * t], 1), torch.stack([x.sign(), t], 1)
    torch.testing.assert_close(_physics.shock_solution(start), -torch.sin(math.pi * x))
    assert _physics.shock_solution(side).abs().max() < 1e-9


def test_costly_workloads_have_an_experiment_of_their_own():
    assert applies("long", "shock") and not applies("long", "digits")
    assert not any(applies(name, "shock") for name in ("compare", "constraints", "ablation"))


@pytest.mark.parametrize(
    ("part", "workload", "steps"),
    [
        ("restoring", "burgers", 30),
        ("noise", "movies", 40),
        ("rarity", "movies", 40),
        ("drift", "burgers", 40),
    ],
)
@pytest.mark.long(quick=2)
def test_an_ablation_changes_its_own_run_alone(part, workload, steps):
    run = Run(workload, steps, batch=16, method="ampd", lr=0.08)
    whole = train(run).test
    assert train(replace(run, options={"without": part})).test != whole
    assert train(run).test == whole
