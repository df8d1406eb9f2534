import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from training import KINDS, build, train

from torch_ampd import TensorBoardLogger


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
    assert {tag: curve[9] for tag, curve in curves.items()} == pytest.approx(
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


def test_bad_arguments(tmp_path):
    model, optimizer = build("eager")
    with pytest.raises(TypeError, match="got Adam"):
        TensorBoardLogger(torch.optim.Adam(model.parameters()), tmp_path)
    with pytest.raises(TypeError, match="path or a SummaryWriter"):
        TensorBoardLogger(optimizer, None)
    with pytest.raises(ValueError, match="every must be"):
        TensorBoardLogger(optimizer, tmp_path, every=0)
    assert not list(tmp_path.iterdir())
