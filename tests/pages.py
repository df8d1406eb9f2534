"""Running the code of the README and the manual, from those files."""

import re
import types
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_page(page):
    """Run a page's Python blocks in order, and return the names that they define."""
    names = {"__name__": "__main__"}
    for i, block in enumerate(python_blocks(page), 1):
        exec(compile(block, f"{page.name}, block {i}", "exec"), names)
    return names


def page_names(page, directory):
    """What a page defines, as attributes, after a seeded run in a directory."""
    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        return types.SimpleNamespace(**run_page(page))
