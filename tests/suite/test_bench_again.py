"""`bench` in a directory that has rows already, and on the user's own problems."""

import csv
import json
import sys
from importlib import metadata

import pytest
import torch

from torch_ampd import suite
from torch_ampd.suite._cli import main
from torch_ampd.suite._methods.builtin import METHODS
from torch_ampd.suite._reports import figures

OWN = """
import torch
from torch_ampd import suite

print("loading")
targets = torch.tensor([[3.0, 0.0], [0.0, 3.0]], dtype=torch.float64)
boxed = suite.Problem(
    "=boxed", lambda x: (x - targets).square().sum(1), 2, bounds=(0, 2), A_ub=[[1, 1]], b_ub=[2.5]
)
number = 3
"""


def bench(out, *problems, options=()):
    named = [part for name in problems for part in ("--problem", name)]
    return main(["bench", *named, "--starts", "3", "--out", str(out), *options])


def points(out):
    with (out / "points.csv").open(encoding="utf-8-sig", newline="") as file:
        return [[cell for cell in line if cell] for line in csv.reader(file)][1:]


@pytest.fixture
def trials(monkeypatch):
    """The problems that `adaptive` has run. It is the only method, and SPb1's first run is cut."""
    names, adaptive = [], METHODS["adaptive"]

    def method(trial):
        names.append(trial.problem.name)
        if names[-1] == "SPb1" and names.count("SPb1") == 1:
            raise KeyboardInterrupt
        return adaptive(trial)

    for name in list(METHODS):
        monkeypatch.delitem(METHODS, name)
    monkeypatch.setitem(METHODS, "adaptive", method)
    monkeypatch.setattr("torch_ampd.suite._running.runner.can_draw", lambda: False)
    return names


def test_rows_with_other_problems_or_settings_are_kept_whole(tmp_path, trials):
    bench(tmp_path, "BK1")
    rows, lines = suite.load_results(tmp_path), points(tmp_path)
    bench(tmp_path, "TRIDIA1")
    bench(tmp_path, "BK1", options=["--seed", "1"])
    bench(tmp_path, "TRIDIA1")
    found = suite.load_results(tmp_path)
    assert [(row.problem, row.seed) for row in found] == [("BK1", 0), ("TRIDIA1", 0), ("BK1", 1)]
    assert (found[:1], points(tmp_path)[:3], len(points(tmp_path))) == (rows, lines, 9)
    assert trials == ["BK1", "TRIDIA1", "BK1", "TRIDIA1"]


def test_an_interrupted_run_is_resumed(tmp_path, trials, capsys):
    assert bench(tmp_path, "BK1", "SPb1") == 130
    assert "To resume" in capsys.readouterr().err
    assert bench(tmp_path, "BK1", "SPb1", options=["--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert trials == ["BK1", "SPb1", "SPb1"]
    assert printed == json.loads((tmp_path / "results.json").read_text())
    assert printed["complete"]
    assert [row["converged"] for row in printed["results"]] == [3, 3]


@pytest.mark.parametrize("name", ["results.json", "points.csv"])
def test_a_damaged_file_is_refused_and_left_alone(tmp_path, trials, capsys, name):
    bench(tmp_path, "BK1")
    (tmp_path / name).write_bytes(cut := (tmp_path / name).read_bytes()[:-30])
    with pytest.raises(SystemExit):
        bench(tmp_path, "JOS1")
    assert "cannot be kept" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == cut


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    (path := tmp_path / "my_problems.py").write_text(OWN)
    return path


@pytest.mark.parametrize("form", ["{}:boxed", "{}", "my_problems:boxed"])
def test_the_users_own_problem_runs_with_bounds_and_inequalities(own, form, capsys, monkeypatch):
    monkeypatch.chdir(own.parent)
    assert bench(own.parent / "out", form.format(own), options=["--json", "--tol", "1e-6"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["results"]
    assert (row["problem"], row["method"], row["converged"]) == ("=boxed", "adaptive", 3)
    for *_, f1, f2 in points(own.parent / "out"):
        assert min(float(f1), float(f2)) >= 1 - 1e-9  # Without the bounds, either reaches 0.125.


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ("{}:number", [], "must name a suite.Problem, got 3. It defines boxed"),
        ("{}.missing.py:boxed", [], "could not be loaded: FileNotFoundError"),
        ("{}:boxed", ["--method", "alamo"], "alamo takes only equalities"),
    ],
)
def test_a_problem_that_cannot_be_run_is_refused(own, form, options, message, capsys):
    with pytest.raises(SystemExit):
        bench(own.parent / "out", form.format(own), options=options)
    assert message in capsys.readouterr().err


def test_starts_fill_the_bounds():
    problem = suite.Problem("far", lambda x: x, 2, bounds=([10, 0], [20, None]))
    low, high = problem.sample_starts(200).aminmax(dim=0)
    assert [*low.tolist(), *high.tolist()] == pytest.approx([10, 0, 20, 1], abs=0.3)


@pytest.mark.parametrize("name", ["BK1", "SPb1", "JOS1", "ill-conditioned"])
def test_the_true_front_is_drawn_behind_the_points(name):
    problem, figure = suite.get_problem(name), figures.new_figure()
    ends = problem.pareto_set
    assert suite.objective_gap(problem, torch.cat([ends, ends.mean(0)[None]])).abs().max() < 1e-6
    results = suite.run(problem, "adaptive", starts=2, progress=False)
    figures._front_panel(figure, (1, 1, 1), figures.Panel(problem, results))
    drawn = torch.tensor(figure.axes[0].lines[0].get_xydata())
    torch.testing.assert_close(drawn[[0, -1]], problem.values(ends))


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"torch-ampd {metadata.version('torch-ampd')}\n"
