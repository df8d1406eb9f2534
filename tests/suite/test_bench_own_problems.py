"""`bench` on users' files that change between runs, share a module's name, or print."""

import csv
import io
import json
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch
from pages import ROOT

from torch_ampd import suite
from torch_ampd.suite._cli import main
from torch_ampd.suite._methods.builtin import METHODS
from torch_ampd.suite._problems.from_file import load_problems
from torch_ampd.suite._running.job import Settings
from torch_ampd.suite._running.runner import plan, run_jobs

# On the Pareto set of `bowls`, the first objective lies between 0 and 8.
PREAMBLE = """
import os, sys, torch
from torch_ampd import suite

def bowls(x):
    return torch.stack([(x - 1).square().sum(), (x + 1).square().sum()])
"""


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_ampd.suite._running.runner.can_draw", lambda: False)


@pytest.fixture
def adaptive(monkeypatch):
    """Lists the problems that the method has `run`, and presses Ctrl-C once, at `stop_at`."""
    spy, solve = types.SimpleNamespace(run=[], stop_at=None), METHODS["adaptive"]

    def method(trial):
        if trial.problem.name == spy.stop_at:
            spy.stop_at = None
            raise KeyboardInterrupt
        spy.run.append(trial.problem.name)
        return solve(trial)

    monkeypatch.setitem(METHODS, "adaptive", method)
    return spy


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


def write_problems(path, objectives="bowls(x)", setup="", names=("one", "two"), options=""):
    lines = [f"{n} = suite.Problem({n!r}, lambda x: {objectives}, 2, {options})" for n in names]
    write(path, "\n".join([PREAMBLE, setup, *lines]))


def bench(*problems, method="adaptive", options=()):
    named = [part for problem in problems for part in ("--problem", problem)]
    return main(["bench", *named, "--method", method, "--starts", "2", "--out", "out", *options])


def offsets(directory="out"):
    """What was added to each problem's objectives, to the nearest hundred."""
    with open(f"{directory}/points.csv", encoding="utf-8-sig", newline="") as file:
        return {(line["problem"], round(float(line["f1"]), -2)) for line in csv.DictReader(file)}


@pytest.mark.parametrize("interrupted_before_the_edit", [True, False])
@pytest.mark.parametrize(
    ("expression", "file", "content"),
    [
        ("{}", None, None),
        ("__import__('helper').OFFSET", "helper.py", "OFFSET = {}"),
        ("float(open('data/offset.txt').read())", "data/offset.txt", "{}"),
        ("float(os.environ['OFFSET'])", None, None),
    ],
    ids=["source", "module", "data", "environment"],
)
def test_no_row_outlives_an_edit(
    expression, file, content, interrupted_before_the_edit, adaptive, monkeypatch, capsys
):
    def set_offset(offset):
        write_problems("mine.py", "bowls(x) + offset", f"offset = {expression.format(offset)}")
        monkeypatch.setenv("OFFSET", str(offset))
        if file:
            write(file, content.format(offset))

    set_offset(100)
    adaptive.stop_at = "two" if interrupted_before_the_edit else None
    bench("mine.py")
    before = suite.load_results("out"), offsets()
    set_offset(900)
    adaptive.run, adaptive.stop_at = [], "two"
    assert bench("mine.py") == 130
    assert offsets() == {("one", 900)}
    assert bench("mine.py") == 0
    assert offsets() == {("one", 900), ("two", 900)}
    assert adaptive.run == ["one", "two"]  # The last run resumed the unchanged problem.
    assert (suite.load_results("out/outdated-1"), offsets("out/outdated-1")) == before
    assert "outdated-1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("setup", "file", "content"),
    [
        ("from package.helper import edge", "package/helper.py", "edge = {}"),
        ("import numpy; edge = float(numpy.loadtxt('edge.txt'))", "edge.txt", "{}"),
    ],
)
def test_an_edit_counts_even_where_no_value_shows_it(setup, file, content, adaptive):
    write_problems("mine.py", "bowls(x) + (x[0] - edge).relu()", setup)
    write(file, content.format(50))
    adaptive.stop_at = "two"
    bench("mine.py")
    write(file, content.format(60))
    bench("mine.py")
    assert adaptive.run == ["one", "one", "two"]


@pytest.mark.parametrize(
    ("objectives", "options"),
    [
        ("bowls(x) + (knob - x[0]).relu().square()", "start_range=(5, 6)"),  # Zero at the starts.
        ("bowls(x)", "A_eq=[[1, 0]], b_eq=[knob]"),
        ("bowls(x)", "A_eq=torch.tensor([[1, knob]]).to_sparse(), b_eq=[0]"),
        ("bowls(x)", "A_eq=__import__('scipy.sparse').sparse.csr_matrix([[1, knob]]), b_eq=[0]"),
        ("bowls(x)", "bounds=(-9, knob)"),
        ("bowls(x)", "L=knob"),
    ],
)
@pytest.mark.parametrize(
    ("knob", "expected"), [("2", ["one", "two"]), ("3", ["one", "one", "two"])]
)
@pytest.mark.long(quick=4)
def test_a_change_that_no_file_shows_is_found(
    objectives, options, knob, expected, adaptive, monkeypatch
):
    write_problems("mine.py", objectives, "knob = float(os.environ['KNOB'])", options=options)
    monkeypatch.setenv("KNOB", "2")
    adaptive.stop_at = "two"
    bench("mine.py")
    monkeypatch.setenv("KNOB", knob)
    bench("mine.py")
    assert adaptive.run == expected


def test_old_rows_of_other_methods_and_seeds_leave_and_other_problems_get_a_note(capsys):
    write_problems("mine.py")
    bench("mine.py", "BK1", method="alamo", options=["--seed", "1"])
    write_problems("mine.py", "bowls(x) + 900")
    bench("mine.py:one", "BK1")
    rows = [(row.problem, row.method) for row in suite.load_results("out")]
    assert rows == [("two", "alamo"), ("BK1", "alamo"), ("one", "adaptive"), ("BK1", "adaptive")]
    assert offsets("out/outdated-1") == {("one", 0)}
    assert "'two', whose files have changed" in capsys.readouterr().err


@pytest.mark.parametrize("loss", ["no record", "damaged record", "other release", "no points"])
def test_a_row_that_cannot_be_vouched_for_is_run_again(loss, adaptive, monkeypatch, capsys):
    bench("JOS1")
    adaptive.stop_at = "SPb1"
    bench("BK1", "SPb1")
    first = suite.load_results("out")[0]
    if loss == "no record":  # Releases up to 1.2 wrote the same three files, and no record.
        os.remove("out/.provenance.json")
    elif loss == "damaged record":
        write("out/.provenance.json", '{"row": 3}')
    elif loss == "other release":
        monkeypatch.setattr("torch_ampd.suite._running.ledger.release", lambda: "99")
    else:
        os.remove("out/points.csv")
    assert bench("BK1", "SPb1") == 0
    assert adaptive.run == ["JOS1", "BK1", "BK1", "SPb1"]
    assert "Running rows of 'BK1' again" in capsys.readouterr().err
    assert bench("TRIDIA1") == 0
    assert suite.load_results("out")[0] == first and len(suite.load_results("out")) == 4


def test_rows_from_python_are_never_taken_for_those_of_a_namesake(adaptive, capsys):
    namesake = suite.Problem("one", lambda x: [x @ x + 900, (x - 1) @ (x - 1)], 2)
    adaptive.stop_at = "BK1"
    with pytest.raises(KeyboardInterrupt):
        suite.run([namesake, "BK1"], ["alamo", "adaptive"], starts=2, out="out")
    write_problems("mine.py")
    bench("mine.py:one")
    assert adaptive.run == ["one", "one"]
    assert "Kept rows of 'one' that may be of another version" in capsys.readouterr().err


def test_results_that_another_tool_saved_again_are_kept_whole():
    bench("BK1")
    rows, lines = suite.load_results("out"), Path("out/points.csv").read_text("utf-8").splitlines()
    document = json.loads(Path("out/results.json").read_text())
    write("out/results.json", json.dumps(dict(reversed(document.items())), indent=2))
    reordered = [line.split(",")[:1] + line.split(",")[:0:-1] for line in lines]
    write("out/points.csv", "\n".join([*map(",".join, reordered), ",,,", " "]))
    bench("SPb1")
    assert suite.load_results("out")[:1] == rows
    assert Path("out/points.csv").read_text("utf-8").splitlines()[:3] == lines


def test_points_that_were_sorted_are_refused(capsys):
    bench("BK1")
    header, *lines = Path("out/points.csv").read_text("utf-8").splitlines()
    write("out/points.csv", "\n".join([header, *reversed(lines)]))
    with pytest.raises(SystemExit):
        bench("SPb1")
    assert "line 2 of points.csv is out of order" in capsys.readouterr().err


LAZY = """
def offset():
    import data
    return data.OFFSET
"""
ELSEWHERE = "sys.path.insert(0, os.path.join(os.path.dirname(__file__), 'lib'))"
CHDIR = "os.chdir(os.path.dirname(__file__))"
HELPERS = {
    "module": (["data.py"], "import data", "data.OFFSET"),
    "package": (["data/__init__.py", "data/part.py"], "import data.part", "data.part.OFFSET"),
    "namespace": (["data/part.py"], "import data.part", "data.part.OFFSET"),
    "lazy": (["data.py"], LAZY, "offset()"),
    "added path": (["lib/data.py"], ELSEWHERE + LAZY, "offset()"),
    "loaded already": (["csv.py"], "import csv", "csv.OFFSET"),
    "chdir": (["x.txt"], CHDIR, "int(open('x.txt').read()[-3:])"),
    "relative path": (["lib/data.py"], f"{CHDIR}; sys.path.append('lib'){LAZY}", "offset()"),
}


def write_two_projects(kind):
    files, setup, offset = HELPERS[kind]
    for name, value in (("a", 100), ("b", 900)):
        options = "pareto_set=[[1, 1], [-1, -1]]"
        write_problems(f"{name}/p.py", f"bowls(x) + {offset}", setup, [name], options)
        for file in files:
            write(f"{name}/{file}", f"OFFSET = {value}")


@pytest.mark.parametrize("kind", HELPERS)
def test_each_file_has_its_own_helper_and_the_caller_has_neither(kind, tmp_path):
    write_two_projects(kind)
    path = list(sys.path)
    assert bench("a/p.py", "b/p.py") == 0
    assert offsets() == {("a", 100), ("b", 900)}
    assert [p._true_front()[0, 0] for p in load_problems(["a/p.py", "b/p.py"])] == [100, 900]
    assert (sys.path, sys.modules["csv"], Path.cwd()) == (path, csv, tmp_path)
    assert not {"data", "data.part"} & set(sys.modules)


def test_a_file_neither_borrows_a_helper_nor_leaves_one_when_it_fails(capsys):
    write_two_projects("module")
    os.remove("b/data.py")
    with pytest.raises(SystemExit):
        bench("a/p.py", "b/p.py")
    assert "No module named 'data'" in capsys.readouterr().err
    write("a/p.py", "import data, sys; sys.exit(0)")
    with pytest.raises(SystemExit, match="2"):
        bench("a/p.py")
    assert "data" not in sys.modules


def test_a_worker_process_gives_each_problem_its_own_helper():
    write_two_projects("lazy")
    jobs = plan(load_problems(["a/p.py", "b/p.py"]), "adaptive", 0)
    list(run_jobs(jobs, Settings(starts=2, out="out"), workers=2))
    assert offsets() == {("a", 100), ("b", 900)}


NOISY = """
import atexit, ctypes, subprocess

def noise(when):
    print(when, "print")
    sys.__stdout__.write(f"{when} stream\\n")
    os.write(1, f"{when} descriptor\\n".encode())
    ctypes.CDLL(None).puts(f"{when} C".encode())
    subprocess.run(["echo", when, "child"], check=True)
    return 0

noise("loading")
atexit.register(noise, "exiting")
"""


def command(*arguments, **environment):
    return subprocess.run(
        [sys.executable, "-m", "torch_ampd", "bench", "--method=adaptive", "--out=out", *arguments],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        capture_output=True,
        check=True,
    )


@pytest.mark.skipif(os.name == "nt", reason="calls POSIX's C library")
def test_nothing_that_a_problem_prints_reaches_the_json():
    write_problems("MINE.PY", "bowls(x) + noise('running')", NOISY, ["one"])
    done = command("--problem=MINE.PY", "--starts=2", "--json")
    assert done.stdout == Path("out/results.json").read_bytes()
    for when in ("loading", "running", "exiting"):
        for way in ("print", "stream", "descriptor", "C", "child"):
            assert f"{when} {way}".encode() in done.stderr
    assert b"\r" not in done.stderr and b"one, adaptive: 2/2 converged\n" in done.stderr


def test_a_caller_gets_its_standard_output_back(capfd):
    write_problems("mine.py", "bowls(x) + 0 * os.write(1, b'noise')")
    bench("mine.py", options=["--json"])
    os.write(1, b"after")
    assert capfd.readouterr().out == Path("out/results.json").read_text() + "after"


@pytest.mark.long
def test_a_name_that_the_output_cannot_encode_is_escaped():
    write_problems("mine.py", names=["λ"])
    assert rb"\u03bb" in command("--problem=mine.py", PYTHONIOENCODING="cp1252").stdout


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_only_a_terminal_shows_the_bar_unasked(progress, terminal, shown, monkeypatch):
    stderr = io.StringIO()
    stderr.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stderr)
    options = {} if progress is None else {"progress": progress}
    (result,) = suite.run("BK1", "adaptive", starts=2, **options)
    assert torch.all(result.converged) and bool(stderr.getvalue()) == shown
