"""One method on one problem: the work behind one row of the table."""

from __future__ import annotations

import os
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from torch_ampd.suite._methods.trial import Method, Trial
from torch_ampd.suite._names import for_path
from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._reports.judge import judge
from torch_ampd.suite._reports.provenance import Provenance, provenance_of
from torch_ampd.suite._reports.results import Result
from torch_ampd.suite._running.monitor import Monitor

#: The paper's number of starts and its tolerance on the KKT residual.
STARTS = 100
TOLERANCE = 1e-3
#: This is four times the paper's largest mean count for its own method.
MAX_ITERATIONS = 20_000


class Job(NamedTuple):
    """A method, under the label `name`, to be run on a problem.

    Its cap on iterations is `cap_factor` times that of the settings.
    """

    problem: Problem
    name: str
    method: Method
    cap_factor: int = 1


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all jobs share: the arguments of `run`, and whether to `keep` the rows in `out`."""

    starts: int = STARTS
    tol: float = TOLERANCE
    max_iter: int = MAX_ITERATIONS
    seed: int = 0
    out: str | os.PathLike[str] | None = None
    tensorboard: str | os.PathLike[str] | None = None
    progress: bool | None = None
    keep: bool = False

    def bar(self, total: int, unit: str) -> tqdm:
        """A progress bar. Unless `progress` is set, only a terminal shows it."""
        hidden = None if self.progress is None else not self.progress
        return tqdm(total=total, unit=unit, leave=False, disable=hidden)


class Row(NamedTuple):
    """A result, and the evidence of what it was computed from, if there is any."""

    result: Result
    provenance: Provenance | None


def run_job(settings: Settings, bar: tqdm | None, logs: Path | None, job: Job) -> Row:
    """Run and judge one job, with its TensorBoard curves under the directory `logs`."""
    if bar is not None:
        bar.set_postfix_str("", refresh=False)
        bar.set_description(f"{job.problem.name}, {job.name}")
    problem = job.problem
    starts = int(settings.starts)
    seed = int(settings.seed)
    log_dir = None if logs is None else logs / for_path(problem.name) / for_path(job.name)
    with closing(Monitor(problem, starts, bar, log_dir)) as monitor, problem._in_its_origin():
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
    return Row(result, provenance_of(problem, result) if settings.keep else None)
