"""Every experiment of arXiv 2511.02751, section 6: two result tables and four figures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch

from torch_ampd.suite._methods.alamo import alamo
from torch_ampd.suite._methods.builtin import METHODS
from torch_ampd.suite._methods.trial import Method
from torch_ampd.suite._problems.catalogue import get_problem
from torch_ampd.suite._reports.figures import (
    Panel,
    draw_example,
    draw_flow,
    draw_fronts,
    new_figure,
)
from torch_ampd.suite._reports.files import write_text
from torch_ampd.suite._reports.paper import ALAMO_TIGHT, PUBLISHED, comparison
from torch_ampd.suite._reports.results import Result
from torch_ampd.suite._reports.studies import study_example, study_flow
from torch_ampd.suite._running.job import Job, Settings
from torch_ampd.suite._running.runner import run_jobs

_TABLES = "tables.md"
# Each worker loads its own torch, and more workers would only wait for the longest row.
_MAX_WORKERS = 6
_EXAMPLES = ("Example1", "Example2", "Example3")
_EXAMPLE_ITERATIONS = 1000
# Without strong convexity the rate is 1/k and not 1/k², so the cap on iterations is higher.
_CONVEX_CAP_FACTOR = 5
_FRONT_PROBLEMS = ("BK1", "SPb1", "LTY1-100-20", "ZLT1-100-20")
# From this x₀ and v₀ the flow meets the discontinuity of its right-hand side, and slides along it.
_FLOW_X0 = [-6.0, 8.0]
_FLOW_V0 = [6.0, 6.0]
_FLOW_DURATION = 6.0
_FLOW_STEP_SIZES = (0.1, 0.01, 0.001)


def _jobs(seed: int) -> list[Job]:
    """Every row of the paper's tables, and `adaptive` on each of their problems."""
    methods: dict[str, Method] = {**METHODS, ALAMO_TIGHT: partial(alamo, inner_tol=1e-5)}
    problems = [get_problem(name, seed=seed) for name in PUBLISHED]
    return [
        Job(problem, name, methods[name], 1 if problem.mu else _CONVEX_CAP_FACTOR)
        for problem in problems
        for name in [*PUBLISHED[problem.name], "adaptive"]
    ]


def reproduce(settings: Settings) -> Iterator[Result]:
    """Check the settings now, and return an iterator that does the work and yields each row."""
    assert settings.out is not None
    new_figure()  # A missing matplotlib is named before any work is done.
    rows = run_jobs(_jobs(settings.seed), settings, min(torch.get_num_threads(), _MAX_WORKERS))
    return _experiments(rows, Path(settings.out), settings)


def _experiments(rows: Iterator[Result], out: Path, settings: Settings) -> Iterator[Result]:
    _draw_dynamics(out, settings)
    results: list[Result] = []
    for result in rows:
        results.append(result)
        write_text(out / _TABLES, comparison([result.summary for result in results]))
        yield result
    panels = [
        Panel(get_problem(name, seed=settings.seed), _published_methods(results, name))
        for name in _FRONT_PROBLEMS
    ]
    draw_fronts(out / "fronts.png", panels)


def _published_methods(results: Sequence[Result], problem: str) -> list[Result]:
    """The results of the paper's two methods on one problem."""
    by_method = {
        result.summary.method: result for result in results if result.summary.problem == problem
    }
    return [by_method["ampd-qp"], by_method["alamo"]]


def _draw_dynamics(out: Path, settings: Settings) -> None:
    """Draw the paper's three examples and the flow."""
    iterations = min(_EXAMPLE_ITERATIONS, settings.max_iter)
    with settings.bar(len(_EXAMPLES) + 1, "figure") as bar:
        bar.set_description("figures")
        for name in _EXAMPLES:
            study = study_example(get_problem(name), settings.starts, settings.seed, iterations)
            draw_example(out / f"{name.lower()}.png", study)
            bar.update()
        follow = partial(study_flow, get_problem("Example1"), _FLOW_X0, _FLOW_V0, _FLOW_DURATION)
        draw_flow(out / "flow.png", {size: follow(size) for size in _FLOW_STEP_SIZES})
