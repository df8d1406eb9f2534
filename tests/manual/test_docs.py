import re
import subprocess
import sys

import pytest
import torch
from pages import ROOT, python_blocks, run_page

import torch_ampd
import torch_ampd.suite

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A page that downloads a model has a long test of its own.
OFFLINE_PAGES = [
    page for page in PAGES if python_blocks(page) and "from_pretrained(" not in page.read_text()
]


@pytest.mark.parametrize("page", OFFLINE_PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    defined = [v for name, v in run_page(page).items() if not name.startswith("__")]
    assert any("torch_ampd" in str(getattr(value, "__module__", "")) for value in defined)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["AMPD", "Balancer"])
@pytest.mark.long(quick=2)
def test_the_readmes_model_approves_both_groups_alike(kind, seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (block,), names = python_blocks(PAGES[0]), {}
    torch.manual_seed(seed)
    exec(block.replace(", False\n", f", {kind == 'Balancer'}\n"), names)
    assert type(names["balancer"]).__name__ == kind
    x = torch.randn(200_000, 4)
    score, amount = names["model"](x).unbind(1)
    approved, group = (score > 0).float(), x[:, 0] > 0
    assert abs(approved[group].mean() - approved[~group].mean()) < 0.025
    assert ((score > 0) == (x[:, 0] + x[:, 1] > 0)).float().mean() > 0.74  # The best is 0.76.
    assert (amount - x[:, 2]).square().mean() < 0.05


def test_the_manual_builds_and_covers_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "api/index.html").read_text(encoding="utf-8")
    for module in (torch_ampd, torch_ampd.suite):
        assert [n for n in module.__all__ if f'id="{module.__name__}.{n}"' not in reference] == []


def test_the_readme_links_to_every_page():
    links = set(re.findall(r"\]\((docs/[^)#]+)", PAGES[0].read_text(encoding="utf-8")))
    assert all((ROOT / link).exists() for link in links)
    assert links >= {f"docs/{page.name}" for page in PAGES[1:]}


def test_every_row_of_the_compatibility_table_names_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    page = (ROOT / "docs/compatibility.md").read_text(encoding="utf-8")
    features = page.split("## Features")[1]
    rows = [line for line in features.splitlines() if line.startswith("| ")]
    rows = [row for row in rows if not row.startswith("| Feature |")]
    names = [row.split("|")[-2].strip(" `") for row in rows]
    assert names
    assert [name for name in names if f"def {name}(" not in tests] == []
