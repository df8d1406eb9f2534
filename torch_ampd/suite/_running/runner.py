"""Run methods on problems, saving each row as soon as it is finished."""

from __future__ import annotations

import os
import reprlib
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from torch_ampd._utils.checks import integer, number
from torch_ampd.suite._methods.alamo import alamo
from torch_ampd.suite._methods.builtin import METHODS, ampd_qp
from torch_ampd.suite._methods.trial import Method, Trial
from torch_ampd.suite._names import check_name, choose, for_path
from torch_ampd.suite._problems.catalogue import get_problem
from torch_ampd.suite._problems.definition import Problem, check_problem, check_seed
from torch_ampd.suite._reports.earlier import Earlier, read_earlier
from torch_ampd.suite._reports.figures import Panel, can_draw, draw_fronts
from torch_ampd.suite._reports.files import make_directory, prepare_directory, write_results
from torch_ampd.suite._reports.judge import judge
from torch_ampd.suite._reports.results import Result, Summary
from torch_ampd.suite._running.monitor import Monitor
from torch_ampd.suite._running.workers import in_workers

STARTS = 100
TOLERANCE = 1e-3
MAX_ITERATIONS = 20_000


class Job(NamedTuple):
    """One row of the table to be. Its cap is `cap_factor` times the shared one."""

    problem: Problem
    name: str
    method: Method
    cap_factor: int = 1


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all rows share. With `keep`, the rows that are in `out` already stay there."""

    starts: int = STARTS
    tol: float = TOLERANCE
    max_iter: int = MAX_ITERATIONS
    seed: int = 0
    out: str | os.PathLike[str] | None = None
    tensorboard: str | os.PathLike[str] | None = None
    progress: bool = True
    keep: bool = False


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
    progress: bool = True,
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
            front if matplotlib is installed.
        tensorboard: A directory for the curves of the mean KKT residual.
        progress: Whether to show a progress bar on standard error.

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
    built = [get_problem(p, seed=seed) if isinstance(p, str) else check_problem(p) for p in listed]
    if isinstance(methods, Mapping):
        named = [(check_name("method", label), _method(m)) for label, m in methods.items()]
    else:
        names = [_method_name(name) for name in _as_list("methods", methods, str)]
        named = [(name, METHODS[name]) for name in names]
    _require_distinct("problem", [problem.name for problem in built])
    _require_distinct("method", [name for name, _ in named])
    return [Job(problem, name, method) for problem in built for name, method in named]


def _as_list(name: str, items: Any, single: Any) -> list[Any]:
    if isinstance(items, single) or callable(items):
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
    # Each has its own file or directory, and some file systems ignore letter case.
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
    earlier = read_earlier(out) if out and settings.keep else Earlier([], False)
    return _rows(jobs, settings, out, logs, workers, earlier)


def _rows(
    jobs: Sequence[Job],
    settings: Settings,
    out: Path | None,
    logs: Path | None,
    workers: int,
    earlier: Earlier,
) -> Iterator[Result]:
    """A run that was interrupted is resumed. After a complete one, a row is run again."""
    keys = [_key_of_job(job, settings) for job in jobs]
    # What the files are to hold, in their order.
    rows: dict[tuple[Any, ...], Result | None] = {_key(r.summary): r for r in earlier.results}
    rows = rows | {key: rows.get(key) for key in keys}
    resumed = {i: r for i, key in enumerate(keys) if earlier.interrupted and (r := rows[key])}
    if resumed:
        print(f"Resuming, with {len(resumed)} of {len(jobs)} rows finished.", file=sys.stderr)
    done: dict[int, Result] = {}
    bar = tqdm(total=len(jobs), unit="row", leave=False, disable=not settings.progress)
    if workers > 1:
        finished = in_workers(partial(_run_job, settings, None, logs), jobs, workers)
    else:
        finished = (
            (i, resumed.get(i) or _run_job(settings, bar, logs, job)) for i, job in enumerate(jobs)
        )
    with bar, closing(finished):
        for index, result in finished:
            done[index] = rows[keys[index]] = result
            results = [row for row in rows.values() if row]
            if out is not None:
                write_results(out, results, complete=len(done) == len(jobs))
            bar.update()
            yield result
            problem, own = jobs[index].problem, _instance(result.summary)
            waiting = any(job.problem is problem and i not in done for i, job in enumerate(jobs))
            if out and can_draw() and not waiting:
                panel = Panel(problem, [row for row in results if _instance(row.summary) == own])
                draw_fronts(out / f"front-{for_path(problem.name)}.png", [panel])


def _instance(row: Summary) -> tuple[Any, ...]:
    """What tells a row's problem from another. The seed fixes its random data."""
    return row.problem, row.n, row.m, row.r, row.seed


def _key(row: Summary) -> tuple[Any, ...]:
    return *_instance(row), row.method, row.starts, row.tol, row.max_iter


def _key_of_job(job: Job, settings: Settings) -> tuple[Any, ...]:
    own, cap = job.problem, settings.max_iter * job.cap_factor
    return (
        own.name,
        own.n,
        own.m,
        own.r,
        settings.seed,
        job.name,
        settings.starts,
        settings.tol,
        cap,
    )


def _run_job(settings: Settings, bar: tqdm | None, logs: Path | None, job: Job) -> Result:
    if bar is not None:
        bar.set_postfix_str("", refresh=False)
        bar.set_description(f"{job.problem.name}, {job.name}")
    problem, starts, seed = job.problem, int(settings.starts), int(settings.seed)
    log_dir = None if logs is None else logs / for_path(problem.name) / for_path(job.name)
    with closing(Monitor(problem, starts, bar, log_dir)) as monitor:
        trial = Trial(
            problem=problem,
            x0=problem.sample_starts(starts, seed=seed),
            tol=float(settings.tol),
            max_iter=int(settings.max_iter) * job.cap_factor,
            seed=seed,
            report=monitor,
        )
        began = time.perf_counter()
        outcome = job.method(trial)
        seconds = time.perf_counter() - began - monitor.seconds
        result = judge(trial, job.name, outcome, starts, seconds)
        monitor.finish(int(result.iterations.max()), result.x, outcome.multipliers)
    return result
