"""A run that ends with a limit missed, or in doubt, says so. Any other warning is an error."""

import io
import math
import re

import pytest
import torch
from limited import Fit, both_optimizers, bowl

from torch_ampd import Limit, TensorBoardLogger

pytestmark = pytest.mark.filterwarnings("error")

SCHEDULES = {
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "cosine to a tenth": lambda done: 0.1 + 0.9 * (1 + math.cos(math.pi * done)) / 2,
    "by epoch": lambda done: 1 - int(8 * done) / 8,
}


class Writer:
    def add_scalar(self, *_):
        pass


def on_the_sum(x, _):
    return {"task": bowl(x), "c": x.sum() + 0.05 * torch.randn(())}


def scheduled(fit, steps, schedule="linear", part=slice(None)):
    for step in range(steps)[part]:
        fit.optimizer.param_groups[0]["lr"] = 0.02 * SCHEDULES[schedule](step / steps)
        fit.run(1)


@both_optimizers
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_forty_steps_that_cannot_reach_the_side_are_reported_once(kind, schedule):
    fit = Fit(on_the_sum, Limit("c", upper=-5.0), kind=kind)
    message = r"Limit\('c'.* is missed, and the learning rate .* beyond -5\. Train for more steps"
    with (
        pytest.warns(RuntimeWarning, match=message) as caught,
        TensorBoardLogger(fit.ours, Writer()),
    ):
        scheduled(fit, 40, schedule)
    (warning,) = caught
    value = float(re.search(r"its value is (\S+)", str(warning.message))[1])
    assert value == pytest.approx(fit.x.sum().item(), abs=0.15)


@both_optimizers
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_forty_steps_that_meet_the_limit_are_not(kind, schedule):
    fit = Fit(on_the_sum, Limit("c", upper=0.8), kind=kind)
    with TensorBoardLogger(fit.ours, Writer()):
        scheduled(fit, 40, schedule)
    assert 0.6 < fit.x.sum() < 0.92


@both_optimizers
@pytest.mark.parametrize("groups", [4, 2000])
def test_at_a_constant_rate_the_logger_reports_it_as_it_closes(kind, groups):
    def losses(x, _):
        return {"task": bowl(x), "c": (torch.arange(4), x)}

    fit = Fit(losses, Limit("c", upper=-2.0, groups=groups), kind=kind)
    logger = TensorBoardLogger(fit.ours, Writer())
    fit.run(40)
    with pytest.warns(RuntimeWarning, match="is missed, and the run has ended"):
        logger.close()
    logger.close()


def test_the_last_observation_counts_though_no_step_followed_it():
    fit = Fit(on_the_sum, Limit("c", upper=9.0))
    logger = TensorBoardLogger(fit.ours, Writer())
    fit.run(20)
    fit.ours.observe({"c": 12.0})
    with pytest.warns(RuntimeWarning, match=r"is missed.* its value is 1(1\.9|2)"):
        logger.close()


def test_a_run_that_an_error_ends_is_not_judged():
    fit = Fit(on_the_sum, Limit("c", upper=-5.0))
    with pytest.raises(KeyError), TensorBoardLogger(fit.ours, Writer()):
        fit.run(20)
        raise KeyError


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda x: x.sum().detach(), "not enforced: its value has no gradient"),
        (lambda x: x.sum().sign(), "is missed.* It has no gradient"),
        (lambda x: None, "had no value for 'c'"),
    ],
)
def test_a_short_run_names_a_limit_that_does_nothing(entry, message):
    fit = Fit(lambda x, _: {"task": bowl(x), "c": entry(x)}, Limit("c", upper=-0.5), start=0.1)
    with pytest.warns(RuntimeWarning, match=message) as caught:
        scheduled(fit, 40)
    assert len(caught) == 1


def old_task(paired):
    """Its batches differ by far more than the rise that is allowed."""

    def losses(x, _):
        frozen = 4.5 + 0.3 * torch.randn(())
        old = frozen + (x + 0.02 * torch.randn(20)).square().mean()
        new = (x - 0.5 + 0.5 * torch.randn(20)).square().mean()
        return {"new": new, "c": old - frozen if paired else old}

    return losses


@both_optimizers
def test_batches_too_noisy_to_tell_are_reported_and_the_remedy_works(kind):
    raw = Fit(old_task(False), Limit("c", upper=4.52), size=20, lr=0.01, kind=kind)
    with pytest.warns(RuntimeWarning, match="too noisy to tell.* from the frozen model") as caught:
        raw.run(100, decay=True)
    assert len(caught) == 1
    paired = Fit(old_task(True), Limit("c", upper=0.02), size=20, lr=0.01, kind=kind)
    assert 0.015 < paired.run(100, decay=True).square().mean() < 0.023


@both_optimizers
def test_a_resumed_run_knows_that_its_rate_is_running_out(kind):
    first, second = (Fit(on_the_sum, Limit("c", upper=-5.0), kind=kind) for _ in range(2))
    scheduled(first, 40, part=slice(32))
    torch.save(first.optimizer.state_dict(), file := io.BytesIO())
    second.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    second.x.data.copy_(first.x)
    with pytest.warns(RuntimeWarning, match="the learning rate is running out"):
        scheduled(second, 40, part=slice(32, None))
