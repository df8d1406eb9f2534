"""The rows of an output directory: which to keep, which to resume, and which are out of date."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torch_ampd.suite._problems.definition import Problem
from torch_ampd.suite._problems.files_read import file_digest
from torch_ampd.suite._reports.earlier import Earlier
from torch_ampd.suite._reports.files import front_path, write_results
from torch_ampd.suite._reports.provenance import (
    describes,
    files_changed,
    read_provenance,
    release,
    row_id,
    write_provenance,
)
from torch_ampd.suite._reports.results import Result, Summary
from torch_ampd.suite._running.job import Job, Row, Settings
from torch_ampd.suite._streams import tell


class _Instance(NamedTuple):
    """What tells one row's problem from another's. The seed fixes its random data."""

    name: str
    n: int
    m: int
    r: int
    seed: int


class _Key(NamedTuple):
    """A new row replaces the row that has the same key."""

    instance: _Instance
    method: str
    starts: int
    tol: float
    max_iter: int


class Ledger:
    """The rows that the files in `out` are to hold, in their order, while `jobs` are run.

    Making one moves the earlier rows of a problem that has changed into a subdirectory.

    Attributes:
        resumed: The rows that an interrupted run has finished already, by the job's index.
    """

    def __init__(
        self, jobs: Sequence[Job], settings: Settings, out: Path | None, earlier: Earlier
    ) -> None:
        self._out = out
        self._settings = settings
        self._keys = [_key_of_job(job, settings) for job in jobs]
        self._rows: dict[_Key, Row | None] = {}
        if out is not None and earlier.results:
            self._take_over(out, earlier, {job.problem.name: job.problem for job in jobs})
        for key in self._keys:
            self._rows.setdefault(key, None)
        self.resumed = self._resumable() if earlier.interrupted else {}

    def enter(self, index: int, row: Row, *, complete: bool) -> None:
        """Put in the row of the job with this index, and save all rows."""
        self._rows[self._keys[index]] = row
        self._save(complete=complete)

    def same_instance(self, index: int) -> list[Result]:
        """The results of every method on the problem of the job with this index."""
        instance = self._keys[index].instance
        return [row.result for key, row in self._rows.items() if row and key.instance == instance]

    def _take_over(self, out: Path, earlier: Earlier, problems: dict[str, Problem]) -> None:
        """Keep the earlier rows, other than those of another version of one of `problems`."""
        evidence = read_provenance(out)
        digest_of = cache(file_digest)
        outdated, edited, unchecked = [], [], []
        for result in earlier.results:
            summary, key = result.summary, _key(result.summary)
            provenance = evidence.get(row_id(summary))
            problem = problems.get(summary.problem)
            if problem and problem._origin is None and summary.seed != self._settings.seed:
                problem = None  # With another seed, a built-in problem is another problem.
            if provenance is None:
                if problem and key not in self._keys:
                    unchecked.append(result)
            elif problem is None:
                if files_changed(provenance, digest_of):
                    edited.append(result)
            elif files_changed(provenance, digest_of) or not describes(
                provenance, summary, problem
            ):
                outdated.append(result)
                continue
            self._rows[key] = Row(result, provenance)
        if unchecked:
            tell(
                f"Kept rows of {_names(unchecked)} that may be of another version of the problem: "
                "nothing records what they were computed from. Run them again to be sure."
            )
        if edited:
            tell(
                f"Kept rows of {_names(edited)}, whose files have changed since. "
                "Run them again to bring them up to date."
            )
        if outdated:
            self._set_aside(out, outdated)

    def _set_aside(self, out: Path, outdated: Sequence[Result]) -> None:
        candidates = (out / f"outdated-{number}" for number in itertools.count(1))
        directory = next(path for path in candidates if not path.exists())
        directory.mkdir()
        write_results(directory, outdated, complete=True)
        for result in outdated:
            figure = front_path(out, result.summary.problem)
            if figure.exists():
                figure.replace(directory / figure.name)
        self._save(complete=False)
        tell(
            f"Changed since the last run: {_names(outdated)}. "
            f"The earlier rows have moved to {directory}"
        )

    def _resumable(self) -> dict[int, Row]:
        finished = {index: row for index, key in enumerate(self._keys) if (row := self._rows[key])}
        # The methods of another release may give other results.
        resumed = {
            index: row
            for index, row in finished.items()
            if row.provenance and row.provenance.release == release() and len(row.result.kkt)
        }
        if doubtful := [row.result for index, row in finished.items() if index not in resumed]:
            tell(
                f"Running rows of {_names(doubtful)} again: their points are missing, or nothing "
                "shows that they are of this version of the problem and of torch-ampd."
            )
        if resumed:
            tell(f"Resuming, with {len(resumed)} of {len(self._keys)} rows finished.")
        return resumed

    def _save(self, *, complete: bool) -> None:
        if self._out is None:
            return
        rows = [row for row in self._rows.values() if row]
        if self._settings.keep:
            # This comes first, so that a row which an interrupt leaves half replaced is run again.
            evidence = {
                row_id(row.result.summary): row.provenance for row in rows if row.provenance
            }
            write_provenance(self._out, evidence)
        write_results(self._out, [row.result for row in rows], complete=complete)


def _names(results: Iterable[Result]) -> str:
    return ", ".join(dict.fromkeys(repr(result.summary.problem) for result in results))


def _key(row: Summary) -> _Key:
    instance = _Instance(row.problem, row.n, row.m, row.r, row.seed)
    return _Key(instance, row.method, row.starts, row.tol, row.max_iter)


def _key_of_job(job: Job, settings: Settings) -> _Key:
    problem = job.problem
    instance = _Instance(problem.name, problem.n, problem.m, problem.r, settings.seed)
    max_iter = settings.max_iter * job.cap_factor
    return _Key(instance, job.name, settings.starts, settings.tol, max_iter)
