import math
import re

import pytest
import torch
from limited import Fit, both_optimizers, bowl
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter
from training import KINDS, build, train

from torch_ampd import Limit, TensorBoardLogger


def read(directory):
    events = EventAccumulator(str(directory)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("kind", KINDS)
def test_logs_the_diagnostics_of_every_nth_step(kind, tmp_path):
    model, optimizer = build(kind)
    with TensorBoardLogger(optimizer, tmp_path, every=3):
        train(model, optimizer, range(9))
    record = optimizer.diagnostics
    train(model, optimizer, range(9, 12))
    curves = read(tmp_path)
    assert all(list(curve) == [3, 6, 9] for curve in curves.values())
    last = {tag: curve[9] for tag, curve in curves.items()}
    assert last == pytest.approx(record.scalars())
    released = (
        {
            "kkt/residual": record.kkt,
            "kkt/feasibility": record.feasibility,
            "kkt/stationarity": record.stationarity,
            "schedule/alpha": record.alpha,
            "schedule/gamma": record.gamma,
            "schedule/theta": record.theta,
        }
        | {f"loss/{task}": record.losses[i].item() for i, task in enumerate("ab")}
        | {f"weights/{task}": record.weights[i].item() for i, task in enumerate("ab")}
    )
    assert {tag: last[tag] for tag in released} == pytest.approx(released)


def test_names_stay_text_and_skipped_steps_leave_no_mark(tmp_path):
    name = "../größe <b> $x$ {0}"
    model, optimizer = build("eager")
    with SummaryWriter(tmp_path) as writer:
        logger = TensorBoardLogger(optimizer, writer)
        train(
            model, optimizer, range(3), lambda x, i: {"a": x["a"], name: x["b"] if i != 1 else None}
        )
        with pytest.warns(RuntimeWarning):
            train(model, optimizer, [3], lambda x, _: {"a": x["a"] * math.nan})
        logger.close()
        writer.add_scalar("mine", 1.0)
    curves = read(tmp_path)
    assert list(curves[f"loss/{name}"]) == [1, 3]
    assert curves[f"weights/{name}"][2] == 0
    assert len(EventAccumulator(str(tmp_path)).Reload().Scalars("kkt/residual")) == 3
    assert "mine" in curves


def test_the_layout_has_one_chart_for_every_tag(tmp_path):
    names = ["gap (a+b) [", "g.p", "gap"]
    model, optimizer = build("eager", constraints=[Limit(name, upper=0.0) for name in names])

    def edit(losses, _):
        pair = torch.stack(list(losses.values()))
        return {"a*(": losses["a"], "b\\": losses["b"]} | dict.fromkeys(names, pair)

    with TensorBoardLogger(optimizer, tmp_path):
        train(model, optimizer, range(12), edit)
        optimizer.observe({"a*(": 1.0, "gap": [1.0, 2.0]})
        train(model, optimizer, [12], edit)
    [event] = EventAccumulator(str(tmp_path)).Reload().Tensors("custom_scalars__config__")
    layout = Layout.FromString(event.tensor_proto.string_val[0])
    charts = [chart for category in layout.category for chart in category.chart]
    titles = {
        tag: [c.title for c in charts if any(re.match(p, tag) for p in c.multiline.tag)]
        for tag in read(tmp_path)
    }
    assert {len(own) for own in titles.values()} == {1}
    assert {own[0] for own in titles.values()} == {chart.title for chart in charts}
    assert titles["limits/gap (a+b) [/1"] == ["gap (a+b) [: value"]
    assert (titles["observed/a*("], titles["held/a*("]) == (["Losses"], ["Weights"])
    assert layout.category[-1].title == "Schedule"
    together = [titles[tag] for tag in ("smoothed/gap", "sides/gap/upper", "observed/gap")]
    assert together == [["gap: smoothed value and sides"]] * 3


@both_optimizers
@pytest.mark.long(quick=1)
def test_a_limits_smoothed_curve_is_calmer_than_its_batches_and_ends_at_the_report(kind, tmp_path):
    torch.manual_seed(0)
    limit = Limit("c", upper=1.0)
    fit = Fit(lambda x, _: {"a": bowl(x), "c": x.mean() + torch.randn(()) / 5}, limit, kind=kind)
    with TensorBoardLogger(fit.ours, tmp_path):
        fit.run(300, decay=True)
    curves = {tag: torch.tensor(list(curve.values())) for tag, curve in read(tmp_path).items()}
    assert curves["smoothed/c"][-100:].std() < curves["limits/c"][-100:].std() / 3
    assert curves["smoothed/c"][-1] == pytest.approx(fit.ours.report().limits["c"].value)
    assert curves["sides/c/upper"].unique().tolist() == [1.0]
    assert "sides/c/lower" not in curves
    fit.ours.observe({"c": 3.0})
    assert fit.ours.diagnostics.limit_estimates["c"][0] == fit.ours.report().limits["c"].value > 2


@pytest.mark.parametrize("base", [object, SummaryWriter])
def test_a_writer_s_own_add_scalar_gets_every_number(base, tmp_path):
    seen = {}

    class Writer(base):
        def add_scalar(self, tag, value, step):
            seen[tag, step] = value

    model, optimizer = build("eager")
    writer = Writer() if base is object else Writer(tmp_path)
    with TensorBoardLogger(optimizer, writer, every=2):
        train(model, optimizer, range(2))
    if base is SummaryWriter:
        writer.close()
    assert seen == {(tag, 2): value for tag, value in optimizer.diagnostics.scalars().items()}


def test_bad_arguments(tmp_path):
    model, optimizer = build("eager")
    with pytest.raises(TypeError, match="got Adam"):
        TensorBoardLogger(torch.optim.Adam(model.parameters()), tmp_path)
    with pytest.raises(TypeError, match="path or a SummaryWriter"):
        TensorBoardLogger(optimizer, None)
    with pytest.raises(ValueError, match="every must be"):
        TensorBoardLogger(optimizer, tmp_path, every=0)
    assert not list(tmp_path.iterdir())
