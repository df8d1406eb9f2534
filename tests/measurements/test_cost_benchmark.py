"""The cost benchmark compares like with like."""

import json
import sys

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from benchmarks.cost import __main__ as cost
from benchmarks.cost._constraints import KINDS
from benchmarks.cost._methods import ADAM, BALANCER, FAMO, METHODS, OURS
from benchmarks.cost._models import Case, Cell
from benchmarks.cost._timing import time_training


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_the_projections_written_by_hand_are_those_of_the_constraints(kind):
    free, ours, by_hand = (Cell(Case("tiny", 2, kind)) for _ in range(3))
    METHODS[OURS][0](ours)
    by_hand.projection()
    free, ours, by_hand = (
        parameters_to_vector(c.model.parameters()) for c in (free, ours, by_hand)
    )
    torch.testing.assert_close(ours, by_hand, atol=1e-6, rtol=0)
    assert (ours - free).abs().max() > 1e-3


def test_a_run_is_timed_from_its_first_step(monkeypatch):
    pytest.importorskip("torchjd")
    steps = []
    monkeypatch.setitem(METHODS, OURS, [lambda _: lambda: steps.append(1)])
    found = time_training(Case("tiny", 2), steps=40)
    assert len(steps) == 40
    assert found.keys() == {ADAM, OURS, BALANCER, FAMO}


def test_a_resumed_benchmark_measures_only_what_is_missing(tmp_path, monkeypatch):
    measured = []

    def measure(case, _steps):
        measured.append(case.tasks)
        return dict.fromkeys([ADAM, OURS, BALANCER, FAMO], 1.0)

    monkeypatch.setattr(cost, "time_training", measure)
    monkeypatch.setattr(cost, "save_figure", lambda *_: None)
    common = [
        "cost",
        "--out",
        str(tmp_path),
        "--parts",
        "time",
        "--models",
        "cnn",
        "--kinds",
        "none",
    ]
    for more in (["--tasks", "10"], ["--resume"], ["--tasks", "3"]):
        monkeypatch.setattr(sys, "argv", common + more)
        cost.main()
    assert measured == [10, 3, 40, 3]
    assert [row["tasks"] for row in json.loads((tmp_path / "cost_time.json").read_text())] == [3]
