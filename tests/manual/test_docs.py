import re
import subprocess
import sys

import pytest
import torch
from pages import ROOT, python_blocks, run_page

import torch_ampd
import torch_ampd.suite

README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]
# A page that downloads a model has a long test of its own.
DOWNLOADS = re.compile(r"from_pretrained\(|SentenceTransformer\(")
OFFLINE_PAGES = [
    page for page in PAGES if python_blocks(page) and not DOWNLOADS.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", OFFLINE_PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    defined = [v for name, v in run_page(page).items() if not name.startswith("__")]
    assert any("torch_ampd" in str(getattr(value, "__module__", "")) for value in defined)


def without_numbers(text):
    return re.sub(r"\d[\d.]*(e[+-]\d+)?| \(within tolerance\)", "", text).split()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.long(quick=1)
def test_the_readmes_model_meets_its_limit_and_prints_that_report(seed, capsys):
    torch.manual_seed(seed)
    names = run_page(README)
    (quoted,) = re.findall(r"^```text\n(.*?)^```", README.read_text(encoding="utf-8"), re.M | re.S)
    assert without_numbers(capsys.readouterr().out) == without_numbers(quoted)
    x = torch.randn(200_000, 4)
    score, amount = names["model"](x).unbind(1)
    assert 0.285 < (score > 0).float().mean() < 0.315
    assert ((score > 0) == (x[:, 0] > 0.5244)).float().mean() > 0.95  # The best 30% by x[:, 0].
    assert (amount - x[:, 1]).square().mean() < 0.01


def test_each_sentence_of_the_readmes_figures_stands_on_its_page():
    measured = README.read_text(encoding="utf-8").split("## Measured")[1].split("\n## ")[0]
    claims = re.findall(r"^- \*\*\[.*?\]\((.*?)\)\.\*\* (.*?)(?=^-|\Z)", measured, re.M | re.S)
    assert len(claims) == measured.count("\n- ") > 0
    for page, claim in claims:
        source = " ".join((ROOT / page).read_text(encoding="utf-8").split())
        for sentence in " ".join(claim.split()).split(". "):
            assert sentence in source


def test_the_manual_builds_and_covers_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "api/index.html").read_text(encoding="utf-8")
    for module in (torch_ampd, torch_ampd.suite):
        assert [n for n in module.__all__ if f'id="{module.__name__}.{n}"' not in reference] == []


def test_the_readme_links_to_every_page():
    links = set(re.findall(r"\]\((docs/[^)#]+)", README.read_text(encoding="utf-8")))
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
