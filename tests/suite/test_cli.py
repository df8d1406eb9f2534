"""The `torch-ampd` command."""

import json
import subprocess
import sys
from functools import partial

import pytest
from pages import ROOT

from torch_ampd.suite import _cli, load_results, problem_names
from torch_ampd.suite._cli import main
from torch_ampd.suite._methods.builtin import METHODS
from torch_ampd.suite._running import reproduce

QUICK = ["bench", "--problem", "BK1", "--starts", "3"]


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_list_names_everything(capsys):
    assert main(["list"]) == 0
    first_words = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line}
    assert {*problem_names(), "ampd-qp", "alamo", "adaptive"} <= first_words


def test_default_bench_runs_as_a_module_without_any_extra(tmp_path):
    script = (
        "import runpy, sys;"
        f"sys.path.insert(0, {str(ROOT)!r});"
        "sys.modules.update(dict.fromkeys(['matplotlib', 'sklearn', 'scipy', 'cvxpy']));"
        "runpy.run_module('torch_ampd', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script, "bench"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (out,) = (tmp_path / "results").iterdir()
    rows = load_results(out)
    assert done.stdout.count("100/100") == len(rows) == 9
    assert "torch-ampd[plot]" in done.stderr and "BK1, alamo" in done.stderr


def test_json_is_alone_on_standard_output(capsys, tmp_path):
    options = ["--problem", "spb1", "--method", "adaptive", "--tol", "1e-7", "--seed", "5"]
    assert main([*QUICK, *options, "--json", "--out", "here", "--tensorboard"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / "here/results.json").read_text())
    facts = [(r["problem"], r["method"], r["tol"], r["seed"]) for r in printed["results"]]
    assert facts == [("BK1", "adaptive", 1e-7, 5), ("SPb1", "adaptive", 1e-7, 5)]
    assert len(list(tmp_path.glob("here/front-*.png"))) == 2
    assert len(list(tmp_path.glob("here/tensorboard/*/adaptive/events.*"))) == 2


def test_default_directory_never_replaces_an_earlier_run(tmp_path, monkeypatch):
    monkeypatch.setattr(_cli.time, "strftime", lambda pattern: "now")
    for _ in range(2):
        main([*QUICK, "--method", "adaptive"])
    assert len(list(tmp_path.glob("results/*/results.json"))) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["bench", "--problem", "ZLT1"], "ZLT1-100-20, ZLT1-100-50"),
        (["bench", "--method", "adam"], "ampd-qp, alamo, adaptive"),
        (["bench", "--starts", "0"], "starts must be"),
        (["reproduce", "--starts", "1000000000"], "at most"),
        (["bench", "--tol", "nan"], "tol must be"),
        (["reproduce", "--seed", "-1"], "seed must be"),
        (["bench", "--out", "file"], "Cannot make the directory"),
        ([], "required"),
    ],
)
def test_bad_arguments_get_a_message_and_write_nothing(arguments, words, capsys, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit) as exit_info:
        main(arguments)
    out, err = capsys.readouterr()
    assert (exit_info.value.code, out) == (2, "") and words in err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(
    ("arguments", "module", "extra"),
    [
        (["reproduce"], "matplotlib.figure", "plot"),
        (["bench", "--problem", "logistic-digits"], "sklearn.datasets", "examples"),
    ],
)
def test_missing_extra_is_named_at_once(arguments, module, extra, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SystemExit):
        main(arguments)
    assert f"torch-ampd[{extra}]" in capsys.readouterr().err


def test_interrupt_keeps_finished_rows(capsys, monkeypatch):
    def interrupted(trial):
        raise KeyboardInterrupt

    monkeypatch.setitem(METHODS, "alamo", interrupted)
    assert (
        main([*QUICK, "--method", "adaptive", "--method", "alamo", "--out", "o", "--json"]) == 130
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["complete"] is False and len(printed["results"]) == 1
    assert [row.method for row in load_results("o")] == ["adaptive"]


@pytest.mark.long
def test_reproduce_writes_both_tables_and_all_figures(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(_cli, "Settings", partial(_cli.Settings, max_iter=8))
    monkeypatch.setattr(reproduce, "_FLOW_DURATION", 0.2)
    assert main(["reproduce", "--starts", "2", "--out", "o"]) == 0
    tables = (tmp_path / "o/tables.md").read_text()
    assert capsys.readouterr().out.strip() == tables.strip()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in tables.splitlines()]
    # The published count stands beside ours, and a capped run has no mean or median.
    assert ["ZLT1-500-50", "ampd-qp", "2,323", "0/2", "-", "-", "-", "-"] in rows
    assert ["SPb1", "alamo-1e-5", "87,500", "0/2", "-", "-", "-", "-"] in rows
    assert len(load_results("o")) == 7 * 4 + 4 * 3
    for name in ("example1", "example2", "example3", "fronts", "flow"):
        assert (tmp_path / f"o/{name}.png").read_bytes().startswith(b"\x89PNG")
