"""The runner: users' problems and methods, honest summaries, files and logs."""

import csv
import json
import multiprocessing
import os
import time
from dataclasses import asdict, replace

import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_ampd.suite import Outcome, Problem, get_problem, load_results, run
from torch_ampd.suite._names import for_markdown
from torch_ampd.suite._running.runner import Settings, plan, run_jobs
from torch_ampd.suite._running.workers import in_workers

QUIET = {"starts": 4, "progress": False}

# What release 1.0 wrote. It must load in every later one.
VERSION_1 = """{"format_version": 1, "complete": true, "results": [{"problem": "BK1",
"method": "alamo", "n": 2, "m": 2, "r": 1, "starts": 4, "seed": 0, "tol": 0.001, "max_iter": 200,
"converged": 3, "mean_iterations": 160.0, "median_iterations": 161.5, "feasible": 4,
"mean_iterations_to_feasible": 150.0, "median_iterations_to_feasible": 151.0,
"mean_evaluations": null, "worst_kkt": 0.002, "seconds": 0.25}]}"""


def bowls(name="bowls", m=2, **options):
    centres = torch.eye(m, 5, dtype=torch.float64)
    options = {"A_eq": [[1] * 5], "b_eq": [1], "L": 2, "mu": 2, **options}
    return Problem(name, lambda x: (x - centres).square().sum(1), 5, **options)


def at_first_centre(trial):
    return Outcome(x=torch.eye(1, 5).expand(len(trial.x0), 5), iterations=1)


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("rows", [{}, {"A_eq": None, "b_eq": None}])
def test_own_problem_runs_through_every_method(rows):
    results = run(bowls(**rows), **QUIET)
    assert [r.summary.method for r in results] == ["ampd-qp", "alamo", "adaptive"]
    for result in results:  # The Pareto set is the segment between the first two unit vectors.
        assert result.converged.all()
        assert result.x[:, 2:].abs().max() < 1e-3 and result.x.min() > -1e-3


def test_own_method_is_judged_by_the_runner():
    def half_right(trial):
        x = trial.x0.numpy()
        x[:3] = [[1, 0, 0, 0, 0], [0.5, 0.5, 0, 0, 0], [0, 1, 0, 0, 0]]
        x[3] = [0, 0, 1, 0, 0]  # Feasible, at distance √1.5 from the Pareto set.
        return Outcome(x=x, iterations=[10, 20, 60, 5], evaluations=7)

    def lazy(trial):
        assert torch.equal(trial.x0, trial.problem.sample_starts(4))
        return Outcome(x=trial.x0, iterations=0)

    mine, idle, _ = run(bowls(), {"mine": half_right, "lazy": lazy, "ours": "adaptive"}, **QUIET)
    assert mine.kkt.tolist() == pytest.approx([0, 0, 0, 2 * 1.5**0.5], abs=1e-12)
    summary = mine.summary
    assert (summary.converged, summary.mean_iterations, summary.median_iterations) == (3, 30, 40)
    assert (summary.mean_evaluations, summary.feasible) == (7, None)
    assert idle.summary.converged == 0


def test_missing_multipliers_are_the_best_ones():
    problem = get_problem("ZLT1-100-20")
    (solved,) = run(problem, "adaptive", tol=1e-9, **QUIET)
    bare = Outcome(x=solved.x, iterations=1)
    wrong = replace(bare, multipliers=torch.zeros(4, 20))
    best, zero = run(problem, {"bare": lambda _: bare, "wrong": lambda _: wrong}, **QUIET)
    assert best.kkt.max() < 1e-9 and zero.kkt.min() > 0.1


@pytest.mark.parametrize("method", ["ampd-qp", "alamo"])
@pytest.mark.long(quick=1)
def test_capped_starts_are_never_averaged_in(method):
    (full,) = run("SPb1", method, starts=9, progress=False)
    cap = int(full.iterations.sort().values[2])
    (capped,) = run("SPb1", method, starts=9, max_iter=cap, progress=False)
    finished = full.iterations <= cap
    assert 0 < finished.sum() < 5 and torch.equal(capped.converged, finished)
    assert capped.summary.mean_iterations == full.iterations[finished].double().mean()
    assert capped.summary.median_iterations is None and capped.summary.worst_kkt > 1e-3


def test_files_hold_the_results(tmp_path):
    results = run(
        [bowls("one", 1), bowls("two"), bowls("four", 4)], "adaptive", out=tmp_path, **QUIET
    )
    assert load_results(tmp_path) == [result.summary for result in results]
    table, points = read_csv(tmp_path / "results.csv"), read_csv(tmp_path / "points.csv")
    for row, result in zip(table, results, strict=True):
        cells = {key: "" if v is None else str(v) for key, v in asdict(result.summary).items()}
        assert row == {"format_version": "1", **cells}
    assert [float(row["f2"]) for row in points[4:8]] == results[1].values[:, 1].tolist()
    assert (len(points), points[4]["f3"]) == (12, "")
    for name in ("one", "two", "four"):
        assert (tmp_path / f"front-{name}.png").read_bytes().startswith(b"\x89PNG")


def test_finished_rows_survive_a_failing_method(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run("BK1", {"ours": "adaptive", "mine": lambda _: 1 / 0}, out=tmp_path, **QUIET)
    assert [row.method for row in load_results(tmp_path)] == ["ours"]
    assert json.loads((tmp_path / "results.json").read_text())["complete"] is False


def test_worker_processes_give_the_same_rows_in_the_same_order(tmp_path):
    problems, methods = ["SPb1", "BK1"], ["alamo", "adaptive"]
    list(run_jobs(plan(problems, methods, 0), Settings(out=tmp_path, **QUIET), workers=2))
    expected = [replace(r.summary, seconds=0) for r in run(problems, methods, **QUIET)]
    assert [replace(row, seconds=0) for row in load_results(tmp_path)] == expected


def test_workers_neither_outlive_the_run_nor_hang_it():
    before = multiprocessing.active_children()
    answers = in_workers(time.sleep, [0, 3600], workers=2)
    assert next(answers) == (0, None)
    answers.close()
    with pytest.raises(ChildProcessError, match="ended early"):
        next(in_workers(os._exit, [1], workers=1))
    assert multiprocessing.active_children() == before


def test_names_stay_text_everywhere(tmp_path, monkeypatch):
    name, label, out = r"=1+1 $\nope$ ../é|<b>", "_$x^$/..", tmp_path / "out"
    texts, save = [], Figure.savefig

    def record(figure, path, **options):
        save(figure, path, **options)  # As mathtext, both names would raise here.
        texts.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", record)
    run(bowls(name), {label: at_first_centre}, out=out, tensorboard=out / "logs", **QUIET)
    assert name in texts and f"{label} (4/4 converged)" in texts
    assert load_results(out)[0].problem == name
    for file in ("results.csv", "points.csv"):
        assert read_csv(out / file)[0]["problem"] == f"'{name}"
    assert list(tmp_path.iterdir()) == [out] and len(list(out.glob("front-*.png"))) == 1
    assert len(list(out.glob("logs/*/*/events.*"))) == 1
    assert for_markdown("a|<b>*$") == r"a\|\<b\>\*\$"


def test_tensorboard_curves_end_at_the_result_and_change_nothing(tmp_path):
    plain = run("BK1", **QUIET)
    for before, result in zip(plain, run("BK1", tensorboard=tmp_path, **QUIET), strict=True):
        assert replace(result.summary, seconds=0) == replace(before.summary, seconds=0)
        log = EventAccumulator(str(tmp_path / "BK1" / result.summary.method)).Reload()
        assert set(log.Tags()["scalars"]) == {"kkt/residual", "kkt/feasibility", "kkt/stationarity"}
        curve = log.Scalars("kkt/residual")
        assert curve[-1].value == pytest.approx(float(result.kkt.mean()), rel=1e-6)
        assert result.summary.method == "adaptive" or curve[0].value > 1000 * curve[-1].value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_first_format_loads_however_it_was_saved(tmp_path, encoding):
    text = VERSION_1.replace('"n": 2', '"n": 2.0, "later": 1').replace("160.0", "160")
    (tmp_path / "saved.json").write_text(text, encoding=encoding, newline="\r\n")
    (row,) = load_results(tmp_path / "saved.json")
    assert asdict(row) == json.loads(VERSION_1)["results"][0]
    assert type(row.n) is int and type(row.mean_iterations) is float


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (VERSION_1.replace('version": 1', 'version": 2'), "Upgrade"),
        (VERSION_1.replace('"n": 2,', ""), 'row 1 lacks "n"'),
        (VERSION_1.replace('"n": 2', '"n": "two"'), '"n" must be int'),
        (VERSION_1.replace("0.25", "NaN"), '"seconds" must be float'),
        (VERSION_1[:100], "not JSON"),
        ("[]", "format_version"),
    ],
)
def test_unreadable_file_is_explained(tmp_path, text, words):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(ValueError, match=words):
        load_results(tmp_path)


def test_only_the_suites_own_files_are_replaced(tmp_path):
    for _ in range(2):
        run(bowls(), {"mine": at_first_centre}, out=tmp_path, **QUIET)
    (tmp_path / "results.csv").write_text("my,data\n")
    with pytest.raises(ValueError, match="would be replaced"):
        run("BK1", out=tmp_path, **QUIET)
    assert (tmp_path / "results.csv").read_text() == "my,data\n"


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"problems": []}, ValueError, "At least one problem"),
        ({"problems": ["BK1", "bk1"]}, ValueError, "given twice"),
        ({"problems": [3]}, TypeError, "must be a Problem"),
        ({"problems": ["BK1", bowls(L=None)]}, ValueError, "Pass L"),
        ({"methods": "newton"}, ValueError, "ampd-qp, alamo, adaptive"),
        ({"methods": at_first_centre}, TypeError, "needs a label"),
        ({"starts": 0}, ValueError, "starts must be"),
        ({"starts": 10**9}, ValueError, "at most 100,000"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"max_iter": 1.5}, TypeError, "max_iter must be"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"tensorboard": True}, TypeError, "path"),
    ],
)
def test_bad_run_is_refused_before_anything_is_written(tmp_path, arguments, kind, words):
    with pytest.raises(kind, match=words):
        run(**{"problems": "BK1", "out": tmp_path / "out", **arguments})
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.parametrize(
    ("method", "kind", "words"),
    [
        (lambda trial: trial.x0, TypeError, "must return Outcome"),
        (lambda trial: Outcome(x=trial.x0[0], iterations=1), ValueError, r"shape \(4, 2\)"),
        (lambda trial: Outcome(x=trial.x0, iterations=-1), ValueError, "whole numbers"),
    ],
)
def test_bad_outcome_is_explained(method, kind, words):
    with pytest.raises(kind, match=words):
        run("BK1", {"mine": method}, **QUIET)
