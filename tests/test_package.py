import ast
import graphlib
import pickle
import re
import subprocess
import sys

import pytest
from pages import FIXTURES, ROOT

import torch_ampd
import torch_ampd.suite


def test_import_loads_nothing_heavy_besides_torch():
    code = "import sys, torch; a = {*sys.modules}; import torch_ampd; print(*{*sys.modules} - a)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    packages = {name.partition(".")[0] for name in loaded.stdout.split()}
    assert packages - set(sys.stdlib_module_names) - {"torch", "numpy"} == {"torch_ampd"}


def test_imports_follow_the_layers_of_the_architecture_page():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = [line.split("|")[2] for line in page.splitlines() if line.startswith("| ")]
    depth = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    for path in (ROOT / "torch_ampd").rglob("*.py"):
        own = path.relative_to(ROOT / "torch_ampd").parts[0].removesuffix(".py")
        if not own.startswith("__"):
            source = path.read_text(encoding="utf-8")
            for name in re.findall(r"from torch_ampd(?:\.| import )(\w+)", source):
                assert depth[name] >= depth[own], f"{path.name} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path in (ROOT / "torch_ampd").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        tree = ast.parse(path.read_text(encoding="utf-8"))
        imports[name] = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    graph = {
        name: {
            full if (full := f"{node.module}.{alias.name}") in imports else node.module
            for node in nodes
            for alias in node.names
        }
        for name, nodes in imports.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(imports)


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpylayers.torch", None)
    with pytest.raises(ImportError, match=r'pip install "torch-ampd\[cvxpylayers\]"'):
        torch_ampd.project_onto_hull([[1] * 17], [0] * 17, backend="cvxpylayers")


def test_no_two_files_share_a_name():
    names = [path.name for path in (ROOT / "torch_ampd").rglob("*.py")]
    assert {name for name in names if names.count(name) > 1} == {"__init__.py"}


@pytest.mark.parametrize("package", [torch_ampd, torch_ampd.suite], ids=lambda own: own.__name__)
def test_a_pickle_names_no_private_module(package):
    classes = [own for name in package.__all__ if isinstance(own := getattr(package, name), type)]
    assert {own.__module__ for own in classes} == {package.__name__}
    assert pickle.loads(pickle.dumps(classes)) == classes


@pytest.mark.parametrize("release", ["1.0", "1.1"])
def test_results_that_a_release_pickled_still_open(release):
    """They are of |x|² and |x − 1|² from (2, −1), read in a process that has imported nothing."""
    code = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    old = (FIXTURES / f"pickles/results-{release}.pkl").read_bytes()
    new = subprocess.run([sys.executable, "-c", code], input=old, capture_output=True, check=True)
    solved, front, record = pickle.loads(new.stdout).values()
    assert solved.converged and solved.x.tolist() == pytest.approx([0.5, 0.5], abs=1e-4)
    assert front.nondominated().tolist() == [True] * 5 and front.hypervolume([2, 2]) > 2.5
    assert record.scalars()["loss/a"] == 5 and record.limits == {}
