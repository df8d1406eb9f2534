"""The report: its verdicts, its weights for a rerun, and how it is shown."""

import json
import math
import pickle

import pytest
import torch
from limited import Fit, both_optimizers, bowl
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training import same, through_a_file

from torch_ampd import Limit, TensorBoardLogger

pytestmark = pytest.mark.filterwarnings("ignore:Limit")


def noisy(x, step, noise=0.05):
    shift = noise * torch.randn(4, generator=torch.Generator().manual_seed(step))
    return {"near": bowl(x + shift), "far": 100 * bowl(x - shift, 3.0), "c": (x + shift).mean()}


@both_optimizers
@pytest.mark.long(quick=1)
def test_a_met_limit_has_its_value_and_a_rerun_on_the_weights_ends_there_too(kind):
    fit = Fit(noisy, Limit("c", upper=1.0), kind=kind, lr=0.05)
    end, report = fit.run(300, decay=True), fit.ours.report()
    limit = report.limits["c"]
    assert (limit.verdict, limit.basis, limit.upper) == ("met", "training batches", 1)
    assert abs(limit.value - end.mean()) < 3 * limit.error < 0.05
    assert limit.share + sum(task.share for task in report.tasks.values()) == pytest.approx(1)

    def fixed(x, step):
        return [sum(report.weights[name] * loss for name, loss in noisy(x, step).items())]

    same(Fit(fixed, lr=0.05, kind="Balancer").run(300, decay=True), end, 0.1)


@both_optimizers
def test_the_price_is_the_slope_of_the_least_loss(kind):
    fit = Fit(
        lambda x, _: {"a": (x - 2).square().sum(), "c": x.sum()},
        Limit("c", upper=4.0),
        kind=kind,
        lr=0.05,
    )
    fit.run(300, decay=True)
    assert fit.ours.report().limits["c"].price == pytest.approx(2, rel=0.1)
    assert fit.ours.report().weights == pytest.approx({"a": 1, "c": 2}, rel=0.1)


@both_optimizers
def test_adam_can_train_on_the_weights_of_losses_in_extreme_units(kind):
    def losses(x, _):
        return {"tiny": 1e-12 * (x[0] - 1) ** 2, "huge": 1e9 * (x[1] - 1) ** 2, "one": bowl(x[2])}

    first = Fit(losses, kind=kind, size=3)
    first.run(40)
    weights = first.ours.report().weights

    def fixed(x, step):
        return [sum(weights[name] * loss for name, loss in losses(x, step).items())]

    same(Fit(fixed, kind="Balancer", size=3).run(300, decay=True), torch.tensor([1.0, 1, 2]), 0.02)


def test_a_limit_that_has_become_slack_is_given_no_price():
    limit = Limit("c", upper=1.0)
    fit = Fit(noisy, limit, lr=0.05)
    fit.run(100)
    assert "loosening c" in str(fit.ours.report())
    limit.upper = 9.0
    fit.run(20)
    assert "c acted earlier in the run, and is now well inside" in str(fit.ours.report())


def test_the_steps_before_a_limit_is_switched_on_do_not_dilute_its_weight():
    limit = Limit("c", upper=math.inf)
    fit = Fit(lambda x, _: {"a": (x - 2).square().sum(), "c": x.sum()}, limit, lr=0.05)
    fit.run(400)
    limit.upper = 4.0
    fit.run(300, decay=True)
    assert fit.ours.report().weights == pytest.approx({"a": 1, "c": 2}, rel=0.15)


@pytest.mark.parametrize(
    ("limit", "noise", "steps", "verdict"),
    [
        ({"upper": -1.0}, 0.05, 20, "missed"),
        ({"upper": 0.01}, 5.0, 20, "unsure"),
        ({"upper": 9.0}, 0.05, 5, "unsure"),
        ({"lower": -9.0}, 0.05, 20, "met"),
    ],
)
def test_the_verdicts(limit, noise, steps, verdict):
    fit = Fit(lambda x, step: noisy(x, step, noise), Limit("c", **limit), lr=1e-3)
    fit.run(steps)
    assert fit.ours.report().limits["c"].verdict == verdict


def test_an_observation_counts_at_once():
    fit = Fit(noisy, Limit("c", upper=9.0))
    fit.run(20)
    fit.ours.observe({"c": 20.0})
    limit = fit.ours.report().limits["c"]
    assert (limit.verdict, limit.basis) == ("missed", "observations")
    assert limit.value == pytest.approx(20, abs=0.2)


def test_a_verdict_other_than_met_comes_with_what_to_do():
    fit = Fit(lambda x, _: {"a": bowl(x), "c": x.mean() + 5}, Limit("c", upper=1.0), lr=1e-4)
    fit.run(5)
    fit.ours.observe({"c": 0.9})
    assert "and was last observed inside, at 0.9." in " ".join(str(fit.ours.report()).split())
    fit.run(30, observe=(3, lambda x: x.mean() + 5))
    assert "Missed: c. Train for more steps" in str(report := fit.ours.report())
    assert report.tasks["a"].share + report.limits["c"].share == pytest.approx(1)


def test_the_report_and_observe_agree_on_a_rate_that_is_at_its_side():
    fit = Fit(lambda x, _: {"a": bowl(x), "c": x.mean() + 5}, Limit("c", upper=0.2), lr=1e-4)
    fit.run(5)
    one_in_five = torch.tensor([1.0, 0, 0, 0, 0], dtype=torch.float32).mean()
    assert one_in_five.item() > 0.2
    assert fit.ours.observe({"c": one_in_five})
    assert "and was last observed inside, at 0.2." in " ".join(str(fit.ours.report()).split())


def test_only_a_lasting_conflict_is_named():
    def losses(x, step):
        chance = torch.randn(2, 4, generator=torch.Generator().manual_seed(step)) @ x
        return {"up": -x[0] - 9, "down": x[0] + 9, "chance": chance[0] + 9, "luck": chance[1] + 9}

    (fit := Fit(losses, refresh_every=1)).run(30)
    (conflict,) = fit.ours.report().conflicts
    assert (conflict.first, conflict.second, conflict.cosine) == ("up", "down", pytest.approx(-1))


@both_optimizers
def test_it_goes_through_a_checkpoint_and_changes_nothing(kind):
    first, second, unread = (Fit(noisy, Limit("c", upper=0.2), kind=kind) for _ in range(3))
    second.x.data, second.steps = first.run(33), 33
    second.optimizer.load_state_dict(through_a_file(first.optimizer.state_dict()))
    assert second.ours.report().to_dict() == first.ours.report().to_dict()
    first.run(20), second.run(20)
    assert second.ours.report().to_dict() == first.ours.report().to_dict()
    same(first.x.detach(), unread.run(53))


@both_optimizers
def test_it_counts_the_passes_and_the_skipped_steps(kind):
    passes = []
    side, lone = Fit(noisy, kind=kind), Fit(noisy, kind=kind, extra_passes=False)
    side.x.register_hook(passes.append)
    side.run(10), lone.run(4)
    assert side.ours.report().side_passes == len(passes) - 10
    lone.ours.combine(noisy(lone.x, 0)).backward()  # Its gradient is thrown away.
    lone.run(1)
    report = lone.ours.report()
    assert (report.side_passes, report.lone_passes, report.skipped) == (0, 3, 1)
    assert "3 batches for one loss alone, because extra_passes is False" in " ".join(
        str(report).split()
    )


@pytest.mark.parametrize("steps", [0, 12])
def test_it_fits_a_screen_with_hundreds_of_tasks_and_a_million_groups(steps):
    def losses(x, step):
        tasks = {f"assay {i}": (x[i % 4] - 1 - i / 300) ** 2 for i in range(300)}
        return tasks | {"each": (torch.arange(4) + 4 * step, x + 1), "accuracy": 0.5}

    (fit := Fit(losses, Limit("each", upper=0.5, groups=10**6))).run(steps)
    report = fit.ours.report()
    lines = str(report).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 120
    assert len(json.loads(json.dumps(report.to_dict(), allow_nan=False))["tasks"]) == 301 * bool(
        steps
    )
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    if steps:
        assert report.limits["each"].verdict == "missed"
        assert report.tasks["accuracy"].status == "no gradient"
        assert math.isnan(report.limits["each"].price) and "each" not in report.weights


def test_names_stay_text_in_html_and_in_tensorboard(tmp_path):
    names = ["<img src=x onerror=f()>", "a\n\n# b\x1b[2J"]
    fit = Fit(lambda x, _: dict(zip(names, [bowl(x), bowl(x, 1.0)], strict=True)))
    with TensorBoardLogger(fit.ours, tmp_path):
        fit.run(5)
    page = fit.ours.report()._repr_html_()
    assert "<img" not in page and "&lt;img" in page and page.count("<polyline") == 2
    (event,) = EventAccumulator(str(tmp_path)).Reload().Tensors("report/text_summary")
    text = event.tensor_proto.string_val[0].decode()
    assert names[0] in text and "\x1b" not in text
    assert all(line.startswith("    ") for line in text.splitlines() if line)
