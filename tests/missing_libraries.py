"""A pytest plugin, for scripts/test-torch.sh: skip what needs an optional library that is missing.

The ordinary run does not load it, so there a missing library fails.
"""

import importlib.util

import pytest

OPTIONAL = [
    "accelerate",
    "bitsandbytes",
    "cvxpylayers",
    "datasets",
    "huggingface_hub",
    "lightning",
    "peft",
    "schedulefree",
    "sentence_transformers",
    "tokenizers",
    "torchjd",
    "transformers",
    "trl",
]
MISSING = [name for name in OPTIONAL if importlib.util.find_spec(name) is None]


def skipped_if_missing(report):
    for name in MISSING:
        if report.failed and f"No module named '{name}'" in report.longreprtext:
            report.outcome = "skipped"
            report.longrepr = (report.fspath, 1, f"{name} is not installed")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return skipped_if_missing((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return skipped_if_missing((yield))
