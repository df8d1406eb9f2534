"""Run methods on problems, saving each row as soon as it is finished."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torch_ampd._utils.checks import integer, number
from torch_ampd.suite._methods.alamo import alamo
from torch_ampd.suite._methods.builtin import METHODS, ampd_qp
from torch_ampd.suite._methods.trial import Method
from torch_ampd.suite._names import check_name, choose
from torch_ampd.suite._problems.catalogue import get_problem
from torch_ampd.suite._problems.definition import Problem, check_problem, check_seed
from torch_ampd.suite._reports.earlier import Earlier, read_earlier
from torch_ampd.suite._reports.figures import Panel, can_draw, draw_fronts
from torch_ampd.suite._reports.files import front_path, make_directory, prepare_directory
from torch_ampd.suite._reports.results import Result
from torch_ampd.suite._running.job import (
    MAX_ITERATIONS,
    STARTS,
    TOLERANCE,
    Job,
    Row,
    Settings,
    run_job,
)
from torch_ampd.suite._running.ledger import Ledger
from torch_ampd.suite._running.workers import in_workers


def run(
    problems: str | Problem | Iterable[str | Problem],
    methods: str | Iterable[str] | Mapping[str, str | Method] = tuple(METHODS),
    *,
    starts: int = STARTS,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITERATIONS,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """Run every method on every problem, from the same starts.

    Args:
        problems: Names from `problem_names()`, or problems of your own.
        methods: Names among `"ampd-qp"`, `"alamo"` and `"adaptive"`. To add your own, pass a dict
            from each row's label to such a name or to a function from a `Trial` to an `Outcome`.
        starts: The number of starting points, which advance as one batch.
        tol: The KKT residual to reach.
        max_iter: The cap on iterations from each start.
        seed: Fixes the starts, and the random data of problems given by name.
        out: A directory for JSON and CSV files, rewritten after every row, and for a PNG of each
            front if matplotlib is installed. They replace those of an earlier run.
        tensorboard: A directory for the curves of the mean KKT residual.
        progress: Whether to show a progress bar on standard error. Unset, only a terminal shows it.

    Returns:
        One result for each problem and method, with the methods varying fastest.
    """
    settings = Settings(
        starts=starts,
        tol=tol,
        max_iter=max_iter,
        seed=seed,
        out=out,
        tensorboard=tensorboard,
        progress=progress,
    )
    return list(run_jobs(plan(problems, methods, seed), settings))


def plan(problems: Any, methods: Any, seed: int) -> list[Job]:
    """Look up the names, and pair each problem with each method."""
    listed = _as_list("problems", problems, str | Problem)
    built = [
        get_problem(problem, seed=seed) if isinstance(problem, str) else check_problem(problem)
        for problem in listed
    ]
    if isinstance(methods, Mapping):
        named = [
            (check_name("method", label), _method(method)) for label, method in methods.items()
        ]
    else:
        names = [_method_name(name) for name in _as_list("methods", methods, str)]
        named = [(name, METHODS[name]) for name in names]
    _require_distinct("problem", [problem.name for problem in built])
    _require_distinct("method", [name for name, _ in named])
    return [Job(problem, name, method) for problem in built for name, method in named]


def _as_list(name: str, items: Any, item_type: Any) -> list[Any]:
    """Accept one item or several for the argument `name`."""
    if isinstance(items, item_type) or callable(items):
        return [items]
    if not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a name or a list, got {reprlib.repr(items)}.")
    return list(items)


def _method_name(name: Any) -> str:
    if callable(name):
        raise TypeError('A method of your own needs a label: pass methods={"label": function}.')
    return choose("method", name, METHODS)


def _method(method: Any) -> Method:
    return method if callable(method) else METHODS[_method_name(method)]


def _require_distinct(kind: str, names: Sequence[str]) -> None:
    if not names:
        raise ValueError(f"At least one {kind} is needed, got none.")
    # Each name gets a file or directory, and some file systems ignore letter case.
    lowercase = [name.lower() for name in names]
    for i, name in enumerate(names):
        if lowercase[i] in lowercase[:i]:
            raise ValueError(f"The {kind} {name!r} is given twice. Remove one or rename it.")


def require_fit(job: Job) -> None:
    """Refuse a problem that the method cannot take."""
    if job.method in (ampd_qp, alamo):
        job.problem._require_equalities(f"The method {job.name}")
    if job.method is ampd_qp:
        job.problem._require_L("The method ampd-qp")


def run_jobs(jobs: Sequence[Job], settings: Settings, workers: int = 1) -> Iterator[Result]:
    """Check everything now, and return an iterator that runs and saves one row at a time.

    With several `workers`, the jobs must pickle, and the rows arrive in any order.
    """
    number("tol", settings.tol, strict=True)
    integer("max_iter", settings.max_iter)
    check_seed(settings.seed)
    for job in jobs:
        job.problem._require_room(settings.starts)
        require_fit(job)
    out = None if settings.out is None else prepare_directory(settings.out)
    logs = None if settings.tensorboard is None else make_directory(settings.tensorboard)
    earlier = read_earlier(out) if out and settings.keep else Earlier([], interrupted=False)
    return _rows(jobs, settings, out, logs, workers, earlier)


def _rows(
    jobs: Sequence[Job],
    settings: Settings,
    out: Path | None,
    logs: Path | None,
    workers: int,
    earlier: Earlier,
) -> Iterator[Result]:
    """Yield and save each job's result, and draw a problem's front after its last job."""
    ledger = Ledger(jobs, settings, out, earlier)
    unfinished = set(range(len(jobs)))
    bar = settings.bar(len(jobs), "row")
    with bar, closing(_finish(jobs, settings, logs, workers, ledger.resumed, bar)) as finished:
        for index, row in finished:
            unfinished.remove(index)
            ledger.enter(index, row, complete=not unfinished)
            bar.update()
            yield row.result
            problem = jobs[index].problem
            was_last = all(jobs[other].problem is not problem for other in unfinished)
            if out and can_draw() and was_last:
                panel = Panel(problem, ledger.same_instance(index))
                draw_fronts(front_path(out, problem.name), [panel])


def _finish(
    jobs: Sequence[Job],
    settings: Settings,
    logs: Path | None,
    workers: int,
    resumed: Mapping[int, Row],
    bar: tqdm,
) -> Generator[tuple[int, Row], None, None]:
    """Yield each job's index and row, running the jobs that are not `resumed`."""
    if workers <= 1:
        for index, job in enumerate(jobs):
            yield index, resumed.get(index) or run_job(settings, bar, logs, job)
        return
    yield from resumed.items()
    indices = [index for index in range(len(jobs)) if index not in resumed]
    work = partial(run_job, settings, None, logs)
    with closing(in_workers(work, [jobs[index] for index in indices], workers)) as answers:
        for place, row in answers:
            yield indices[place], row
